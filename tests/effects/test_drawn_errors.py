"""Each kind of error, with its sign and size, against the same error in MAD-X's EALIGN and EFCOMP.

Statistics cannot show the sign of a symmetric error. So the seed's numbers are drawn here once more, in the
order that makes a seed the same machine in every release: girders, magnets, monitors.
"""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx
from scipy.stats import truncnorm

from mathieu_bridge import Element, Lattice, Line
from mathieu_bridge.lattice.girders import supports_of
from support import NO_ERRORS, converged_pyat, madx, pyat_track, with_errors

SEED = 3
ROW = (
    Element("q", "quadrupole", 0.3, kn=(0, 2.0)),
    Element("d", "drift", 0.2),
    Element("on_girder", "monitor"),
    Element("d", "drift", 0.2),
    Element("s", "sextupole", 0.2, kn=(0, 0, 60.0)),
    Element("long", "drift", 0.5),
    Element("between_girders", "monitor"),
    Element("long", "drift", 0.5),
    Element("b", "bend", 1.0, 0.1, (0, -0.5)),
)
IN_MADX = """
beam, particle=electron, energy=3;
row: sequence, l=2.9, refer=entry;
q: quadrupole, l=0.3, k1=2, at=0;
s: sextupole, l=0.2, k2=60, at=0.7;
b: sbend, l=1, angle=0.1, k1=-0.5, at=1.9;
endsequence;
"""
GIRDER_ENDS = np.array([[0.0, 0.9], [1.9, 2.9]])
MAGNETS = {
    "q": SimpleNamespace(girder=0, entrance=0.0, knl=np.array([0, 0.6, 0])),
    "s": SimpleNamespace(girder=0, entrance=0.7, knl=np.array([0, 0, 12.0])),
    "b": SimpleNamespace(girder=1, entrance=1.9, knl=np.array([0.1, -0.5, 0])),
}
START = {"x": 1e-3, "px": 0.0, "y": -7e-4, "py": 0.0}


def drawn(errors):
    """The seed's errors [m, rad, or relative]. Offsets end in an axis for x and y."""
    uniform = np.random.RandomState(SEED).uniform(size=2 * 5 + 3 * 6 + 4)
    girders, magnets, monitors = np.split(truncnorm.ppf(uniform, -errors.cutoff, errors.cutoff), [10, 28])
    girders = girders.reshape(2, 5)
    magnets = magnets.reshape(3, 6)
    return SimpleNamespace(
        girder_ends=errors.girder_offset * girders[:, :4].reshape(2, 2, 2),
        girder_rolls=errors.girder_roll * girders[:, 4],
        offsets=errors.magnet_offset * magnets[:, :2],
        rolls=errors.magnet_roll * magnets[:, 2],
        fields=magnets[:, 3:] * (errors.dipole, errors.gradient, errors.sextupole),
        monitors=errors.monitor_offset * monitors.reshape(2, 2).T,
    )


def as_built(errors, row=ROW):
    return with_errors(row, supports_of(row), errors, SEED)


def end_in_pyat(errors):
    ring = converged_pyat(Lattice(Line("row", tuple(as_built(errors).elements)), 3e9))
    return pyat_track(ring, np.array([[*START.values(), 0, 0]]).T, 1)[:4, 0]


def end_in_madx(engine, errors):
    numbers = drawn(errors)
    engine.use("row")
    for index, (name, magnet) in enumerate(MAGNETS.items()):
        first, last = numbers.girder_ends[magnet.girder]
        s_first, s_last = GIRDER_ENDS[magnet.girder]
        slope = (last - first) / (s_last - s_first)
        dx, dy = first + slope * (magnet.entrance - s_first) + numbers.offsets[index]
        roll = numbers.girder_rolls[magnet.girder] + numbers.rolls[index]
        dk0l, dk1l, dk2l = numbers.fields[index] * magnet.knl
        assert engine.input(
            f"select, flag=error, clear; select, flag=error, range={name};"
            f"ealign, dx={dx}, dy={dy}, dtheta={slope[0]}, dphi={slope[1]}, dpsi={roll};"
            f"efcomp, dkn={{{dk0l}, {dk1l}, {dk2l}}};"
        )
    table = engine.twiss(betx=1, bety=1, **START)
    return np.array([table[key][-1] for key in START])


@pytest.fixture(scope="module")
def engine():
    with madx(IN_MADX) as running:
        yield running


@pytest.mark.parametrize(
    "kind",
    ["magnet_offset", "magnet_roll", "girder_offset", "girder_roll", "dipole", "gradient", "sextupole"],
)
def test_each_error_deflects_the_beam_as_in_madx(kind, engine):
    errors = replace(NO_ERRORS, **{kind: 1e-4})
    ours = end_in_pyat(errors) - end_in_pyat(NO_ERRORS)
    theirs = end_in_madx(engine, errors) - end_in_madx(engine, NO_ERRORS)
    # MAD-X's maps end at the second order.
    assert ours == approx(theirs, rel=0, abs=5e-3 * np.abs(theirs).max())
    assert np.abs(theirs).max() > 1e-10


@pytest.mark.parametrize(("tilt", "inwards"), [(0.0, (-1, 0)), (np.pi / 2, (0, -1))])
def test_a_dipole_that_is_too_strong_bends_more(tilt, inwards):
    """By its relative error times its angle, towards the centre of its arc."""
    errors = replace(NO_ERRORS, dipole=1e-3)
    row = (*ROW[:-1], Element("b", "bend", 1.0, 0.1, tilt=tilt))
    ring = converged_pyat(Lattice(Line("row", tuple(as_built(errors, row).elements)), 3e9))
    _, px, _, py, _, _ = pyat_track(ring, np.zeros((6, 1)), 1)[:, 0]
    excess = drawn(errors).fields[-1, 0]
    assert (px, py) == approx(excess * np.sin(0.1) * np.array(inwards), rel=1e-4, abs=1e-12)


def test_a_monitor_has_its_own_offset_and_that_of_its_girder():
    errors = replace(NO_ERRORS, girder_offset=1e-4, monitor_offset=3e-5, magnet_offset=1e-3, cutoff=1.5)
    numbers = drawn(errors)
    (start, end), (next_start, _) = numbers.girder_ends
    on_girder = start + (end - start) * 0.5 / 0.9
    between_girders = (end + next_start) / 2
    zeros = as_built(errors).monitor_zeros.T
    assert zeros == approx(np.array([on_girder, between_girders]) + numbers.monitors)


def test_errors_add_to_what_the_lattice_already_has():
    errors = replace(NO_ERRORS, magnet_offset=1e-4, gradient=1e-3, sextupole=1e-2)
    numbers = drawn(errors)
    shifted = replace(ROW[0], kn=(0, 2.0, 0, 500.0), ks=(0, 0.1), misalignment=(1e-3, -2e-3, 0, 0, 0, 0))
    built = as_built(errors, (shifted, *ROW[1:])).elements[0]
    _, gradient, higher = numbers.fields[0]
    assert built.misalignment[:2] == approx(numbers.offsets[0] + (1e-3, -2e-3))
    assert (built.ks[1], built.kn[3]) == approx((0.1 * (1 + gradient), 500 * (1 + higher)), rel=1e-12)
