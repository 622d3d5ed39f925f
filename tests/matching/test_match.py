"""`match`, judged by MAD-X."""

import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import Element, InputError, MatchError, Target, lattice_optics, match, read_lattice, rings
from mathieu_bridge.exporters import to_madx
from support import LATTICES, fodo

QUADRUPOLES = ["q1.k1", "q2.k1", "q3.k1"]
TUNES = [Target("tune_x", 15.19), Target("tune_y", 6.66)]


@pytest.fixture(scope="module")
def host():
    return read_lattice(LATTICES / "host.opa")


def in_madx(ring, **start):
    with to_madx(ring) as engine:
        table = engine.twiss(**start)
        return table.dframe(), table.summary


def test_tunes_and_a_beta(host):
    found = match(host, QUADRUPOLES, [*TUNES, Target("beta_x", 3.3, at=0.0)])
    table, summary = in_madx(found.lattice)
    assert (found.passed, summary.q1, summary.q2, table.betx.iloc[0]) == approx((True, 15.19, 6.66, 3.3))
    assert list(host.with_values(found.values)) == list(found.lattice)
    assert "15.19" in found._repr_html_()
    assert "15.19" in repr(found)


def test_spare_freedom_gives_the_least_relative_change(host):
    def size(found):
        return np.linalg.norm([each.after / each.before - 1 for each in found.varied])

    least = match(host, QUADRUPOLES, TUNES)
    beta = lattice_optics(least.lattice).curves.beta_x[0]
    for factor in (0.97, 1.03):
        assert size(least) < size(match(host, QUADRUPOLES, [*TUNES, Target("beta_x", factor * beta)]))


def test_an_inequality_holds_everywhere_and_binds_only_where_it_must():
    ring = fodo()
    peak = in_madx(ring)[0].bety.max()
    assert match(ring, "qd.k1", [Target("beta_y", highest=1.1 * peak, at="*")]).values == {"qd.k1": -2.2}
    wanted = [Target("beta_y", highest=0.97 * peak, at="*"), Target("tune_x", 2.2)]
    table, summary = in_madx(match(ring, "qf.k1, qd.k1, d.length", wanted, check=True).lattice)
    assert (table.bety.max(), summary.q1) == approx((0.97 * peak, 2.2), rel=1e-3)


def test_a_bound_is_kept_and_the_others_take_over(host):
    free = match(host, QUADRUPOLES, TUNES).varied[0]
    middle = (free.before + free.after) / 2
    held = (None, middle) if free.after > middle else (middle, None)
    found = match(host, QUADRUPOLES, TUNES, bounds={"q1.k1": held})
    assert (found.values["q1.k1"], in_madx(found.lattice)[1].q1) == approx((middle, 15.19))


def test_a_miss_names_the_target_and_the_bound():
    arguments = fodo(), ["qf.k1"], [Target("tune_x", 2.9)]
    found = match(*arguments, bounds={"qf.k1": (1, 1.9)})
    assert (found.passed, found.lattice["qf"].k1) == (False, approx(1.9))
    with pytest.raises(
        MatchError, match=r"tune_x is 2\.\d+, and misses 2\.9\. qf\.k1 is at its upper bound of 1\.9"
    ):
        match(*arguments, bounds={"qf.k1": (1, 1.9)}, check=True)


def test_a_line_from_start_values_with_a_place_inside_a_magnet():
    start = {"beta_x": 5, "alpha_x": -1, "beta_y": 3, "dispersion": 0.1}
    wanted = [Target("dispersion", 0.5, at="qd"), Target("beta_x", 3.0, at=1.2), Target("alpha_y", 0)]
    found = match(fodo()[:8], ["qf.k1", "qd.k1", "b.angle"], wanted, start=start, check=True)
    marked = found.lattice.inserted(Element("here", "marker"), 1.2)
    table, _ = in_madx(marked, betx=5, alfx=-1, bety=3, dx=0.1)
    assert (table.dx["qd"], table.betx["here"], table.alfy.iloc[-1]) == approx((0.5, 3, 0), abs=1e-6)


def test_figures_of_the_ring(host):
    emittance = 0.995 * lattice_optics(host).emittance
    wanted = [Target("chromaticity_x", 3), Target("chromaticity_y", 2), Target("emittance", emittance)]
    found = match(host, ["sf.k2", "sd.k2", *QUADRUPOLES], wanted, check=True)
    summary = in_madx(found.lattice)[1]
    assert (summary.dq1, summary.dq2) == approx((3, 2), abs=1e-4)
    assert lattice_optics(found.lattice).emittance == approx(emittance, rel=1e-6, abs=0)
    found = match(fodo(), "qd.k1", [Target("peak_fields.gradient", highest=10)], check=True)
    assert rings.ring_figures(found.lattice)["peak_fields"]["gradient"] == approx(10)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: match(fodo(), "qf.k1", [Target("tunex", 2)]), "Did you mean 'tune_x'"),
        (lambda: match(fodo(), "qf.k1", [Target("beta_x", 2, at=99.0)]), "from 0 to 42 m"),
        (lambda: match(fodo(), "qf.k1", TUNES, bounds={"qd.k1": (0, 1)}), "not varied"),
        (lambda: match(fodo(), "qf.k1", TUNES, bounds={"qf.k1": (2, 1)}), r"give \(lowest, highest\)"),
        (lambda: match(fodo(), "qf.k1", TUNES, start={"beta_x": 1}), "needs beta_x and beta_y"),
        (lambda: Target("emittance", 1e-9, at=0.0), "no value at a place"),
        (lambda: Target("tune_x"), "either a value, or lowest or highest"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
