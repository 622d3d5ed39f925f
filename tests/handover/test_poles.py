"""Between the poles, Laplace's equation gives the fields back."""

import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import Element, Lattice, Line, load_design
from mathieu_bridge.rings import magnet_sheets
from support import SLS2

RADIUS = 0.01
BRHO = 10.0069227  # of 3 GeV


def log_integrals(points, starts, ends):
    """[point, panel]: ∫ ln|z − w| |dw| over straight panels."""
    lengths = np.abs(ends - starts)
    z = (points[:, None] - starts) / ((ends - starts) / lengths)
    y = np.abs(z.imag)

    def primitive(x):
        return x * np.log(np.hypot(x, y)) - x + y * np.arctan2(x, y)

    return primitive(z.real) - primitive(z.real - lengths)


def laplace_fields(contours):
    """By + iBx at the pole radius, order by order [T], from boundary elements on the poles alone."""
    starts, ends, potentials = [], [], []
    for _, pole in contours.groupby("pole"):
        z = (pole.x_m + 1j * pole.y_m).to_numpy() / RADIUS
        starts += list(z[:-1])
        ends += list(z[1:])
        potentials += [pole.potential_t_m.iloc[0] / RADIUS] * (len(z) - 1)
    starts, ends = np.array(starts), np.array(ends)
    charges = np.linalg.solve(log_integrals((starts + ends) / 2, starts, ends), potentials)
    inner = 0.5 * np.exp(2j * np.pi * np.arange(32) / 32)
    harmonics = np.fft.fft(log_integrals(inner, starts, ends) @ charges)[1:5] / 32
    n = np.arange(1, 5)
    return 2j * n * harmonics / 0.5**n


@pytest.mark.parametrize(
    "fields",
    [
        (1.2, 0, 0),
        (0, 0.6, 0),
        pytest.param((0, 0, -0.4), marks=pytest.mark.long),
        (0.8, -0.35, 0.1),
        pytest.param((-0.25, 0.55, 0.3), marks=pytest.mark.long),
        pytest.param((0.6, 0.1, -0.5), marks=pytest.mark.long),
        pytest.param((0.5, 0.2 + 0.3j, 0.1j), marks=pytest.mark.long),
    ],
)
def test_a_laplace_solution_gives_back_each_field(fields):
    """`fields` are the dipole, gradient and sextupole at the pole radius [T]."""
    k = np.array(fields, dtype=complex) / BRHO * [1, 1 / RADIUS, 2 / RADIUS**2]
    magnet = Element("m", "bend", 0.5, 0.5 * k[0].real, kn=(0, *k.real[1:]), ks=(0, *k.imag[1:]))
    contours = magnet_sheets(Lattice(Line("one", (magnet, Element("d", "drift", 1.0))), 3e9)).poles("m")
    assert np.hypot(contours.x_m, contours.y_m).min() == approx(RADIUS, rel=1e-9)
    weakest = min(abs(field) for field in fields if field)
    assert laplace_fields(contours) == approx([*fields, 0], abs=1e-3 * weakest)


@pytest.mark.long
def test_the_same_at_each_place_along_a_smooth_magnet():
    sheets = magnet_sheets(load_design(SLS2))
    sections = sheets.poles("sls2").groupby("s_m")
    assert len(sections) == 5
    for s, contours in sections:
        (here,) = sheets.profiles[sheets.profiles.s_m == s].itertuples()
        fields = [here.dipole_t, here.gradient_t_per_m * RADIUS, here.sextupole_t_per_m2 * RADIUS**2]
        assert laplace_fields(contours)[:3] == approx(fields, rel=1e-3)
