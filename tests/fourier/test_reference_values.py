"""Values for the SLS 2.0 example from direct integration of the equations of motion."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import InputError, UnstableError, solve
from support import PAPER_K, paper_cell, tuned


def to_its_digits(text):
    mantissa, _, exponent = text.partition("e")
    return approx(
        float(text), rel=0, abs=0.5001 * 10.0 ** (int(exponent or 0) - len(mantissa.partition(".")[2]))
    )


VALUES = {
    "tune_x": ("0.4500000000", "0.4508623826"),
    "tune_y": ("0.3500000000", "0.3500000000"),
    "natural_chromaticity_x": ("-1.8324732", "-1.8628588"),
    "natural_chromaticity_y": ("-0.6716334", "-0.6727454"),
    "i1": ("-4.212375e-6", "-4.824169e-6"),
    "i2": ("9.084174e-3", "9.084174e-3"),
    "i3": ("9.466009e-4", "9.466009e-4"),
    "i4": ("-7.466093e-3", "-7.449505e-3"),
    "i5": ("6.487766e-8", "6.492150e-8"),
    "jx": ("1.8218791", "1.8200531"),
    "F": ("0.6616648", "0.6627763"),
    "emittance": ("33.1353e-12", "33.1910e-12"),
}


@pytest.mark.parametrize("key", VALUES)
def test_both_models(key):
    for model, text in zip(("paper", "full"), VALUES[key], strict=True):
        assert getattr(solve(paper_cell(model)), key) == to_its_digits(text)


@pytest.mark.parametrize(
    ("model", "expected"),
    [("paper", "0.07276915 3.684935 1.837589e-3"), ("full", "0.07157541 3.684935 1.826837e-3")],
)
def test_functions_at_the_start(model, expected):
    f = solve(paper_cell(model)).functions(0.0)
    assert [f.beta_x, f.beta_y, f.dispersion] == [to_its_digits(text) for text in expected.split()]


def test_the_other_two_chromaticities():
    natural = solve(paper_cell("full")).natural
    assert natural["paper"] == (to_its_digits("-1.8601409"), to_its_digits("-0.6716334"))
    assert natural["expanded"] == (to_its_digits("-1.8610090"), to_its_digits("-0.6716334"))


def test_tunes_give_k():
    assert tuned(model="paper").k == approx(PAPER_K, abs=1e-12)
    assert tuned().k == (to_its_digits("0.0477854488"), to_its_digits("0.8551368119"))


@pytest.mark.parametrize(
    ("order", "peak", "g"),
    [(1, "1.72597", "0.99635"), (2, "1.13478", "0.72748"), (3, "1.0088", "0.6660"), (6, "0.9563", None)],
)
def test_smallest_sextupoles(order, peak, g):
    optics = solve(tuned(model="paper", sextupole_order=order))
    assert optics.max_m == to_its_digits(peak)
    assert optics.corrected() == approx((0, 0), abs=1e-12)
    assert g is None or to_its_digits(g) == optics.G


def test_first_order_sextupoles():
    assert tuned(model="paper").m == (to_its_digits("-0.5550534"), to_its_digits("-0.5854584"))


@pytest.mark.parametrize("b1", [-2.2, -1.6, -1.11, -0.4, 0.7])
def test_the_closed_form_for_p2_is_the_minimum(b1):
    cell = tuned(b=(b1,), sextupole_order=2, chromaticity=(0.3, -0.1))
    along = np.subtract((*tuned(b=(b1,), chromaticity=(0.3, -0.1)).m, 0), cell.m)  # keeps the chromaticity
    others = [solve(replace(cell, m=tuple(cell.m + t * along))).max_m for t in (-1, -1e-3, 1e-3, 1)]
    assert solve(cell).corrected() == approx((0.3, -0.1))
    assert min(others) > solve(cell).max_m


@pytest.mark.parametrize(
    ("k", "plane", "other"),
    [
        ((0.3, 0.8), "horizontal", None),
        ((-0.1, 0.3), "horizontal", "vertical"),
        ((0.1, 0.3), "vertical", "horizontal"),
    ],
)
def test_an_unstable_cell_names_its_plane(k, plane, other):
    with pytest.raises(UnstableError, match=plane) as caught:
        solve(replace(paper_cell("paper"), k=k))
    assert other is None or other not in str(caught.value)


def test_tunes_that_weak_focusing_overshoots_are_refused():
    with pytest.raises(UnstableError, match="weak focusing"):
        tuned((0.01, 0.01), angle=0.5)


@pytest.mark.parametrize(
    "change",
    [{"energy": 2.4}, {"length": float("nan")}, {"angle": 0}, {"k": ()}, {"b": (np.inf,)}, {"model": "x"}],
)
def test_a_cell_checks_its_numbers(change):
    with pytest.raises(InputError, match=next(iter(change))):
        replace(paper_cell("full"), **change)


def test_an_undamped_cell_has_no_emittance():
    for optics in (solve(tuned(b=(0.0,))), solve(tuned((0.15, 0.35)))):
        assert not 0 < optics.jx < 3
        assert optics.emittance is None
        assert optics.energy_spread is None
