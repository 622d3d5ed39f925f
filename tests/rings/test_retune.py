"""`retune`: the engines judge the working point, and the iron must stay."""

import re
import tomllib
import warnings
from dataclasses import replace

import at
import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import (
    InputError,
    Line,
    MatchError,
    PhysicsWarning,
    lattice_optics,
    load_design,
    read_lattice,
    rings,
)
from mathieu_bridge.achromats import building
from mathieu_bridge.design.limits import lattice_peaks
from mathieu_bridge.exporters import to_pyat, write_lattice
from mathieu_bridge.lattice.element import Element
from mathieu_bridge.reports import blocks
from mathieu_bridge.studies.aperture_figures import aperture_figures
from mathieu_bridge.studies.aperture_score import with_gradient_errors
from mathieu_bridge.support.keys import keys_of
from support import CASES, LATTICES, call, command, fodo, madx, madx_summary

HOST = LATTICES / "host.opa"
MAGNETS = LATTICES / "magnets-288m.toml"


def iron(lattice):
    return [(e.length, e.angle) for e in lattice.whole().line.elements if e.length]


def in_pyat(lattice):
    """The tunes, and β and the dispersion at the start."""
    ring = to_pyat(lattice.whole()).disable_6d(copy=True)
    start, _, along = at.get_optics(ring, refpts=at.All, method=at.linopt2)
    return along.mu[-1] / (2 * np.pi), start.beta, start.dispersion[0]


@pytest.mark.parametrize(
    ("path", "tunes"),
    [
        (MAGNETS, (55.63, 16.27)),
        pytest.param(CASES / "unequal_straights.toml", (44.23, 17.31), marks=pytest.mark.long),
    ],
)
def test_a_cell_file_keeps_its_iron_and_loads_without_a_search(path, tunes, tmp_path, monkeypatch):
    old = load_design(path)
    output = command("retune", path, "--tunes", *tunes, "-o", tmp_path / "new.toml").output
    assert "sextupole fields in its cells' bends" in output
    for search in ("_refitted", "_searched", "_scaled"):
        monkeypatch.delattr(building, search)
    building.build_achromat.cache_clear()
    new = load_design(tmp_path / "new.toml")
    assert iron(new.lattice) == iron(old.lattice)
    file = write_lattice(new, tmp_path / "new.madx")
    with madx(f"{call(file.path)} use, sequence={file.name}; twiss;") as engine:
        summary = engine.table.summ[0]
        start = engine.table.twiss[0]
        assert (summary.q1, summary.q2) == approx(tunes, abs=1e-6)
        assert (summary.dq1, summary.dq2) == approx((1, 1), abs=2e-3)
        assert start.dx == approx(0, abs=1e-7)
        assert (start.betx, start.bety) == approx(old.ring.beta or old.ring.straights[0].beta, rel=0.02)


@pytest.mark.long
def test_the_files_own_code_meets_the_targets(tmp_path):
    """A corrector's orbit in the sextupoles moves the tunes whenever the chromaticity is set."""
    host = read_lattice(HOST).whole()
    kick = Element("steer", "corrector", hkick=3e-4)
    kicked = replace(host, line=replace(host.line, items=(kick, *host.line.items)))
    assert in_pyat(rings.retune(kicked, (15.18, 6.64), (2, 2)).ring)[0] == approx((15.18, 6.64), abs=2e-5)
    source = write_lattice(kicked, tmp_path / "old.madx")
    command("retune", source.path, "--tunes", 15.18, 6.64, "-o", tmp_path / "new.madx")
    old, new = (madx_summary(tmp_path / name, source.name) for name in ("old.madx", "new.madx"))
    assert (new["q1"], new["q2"]) == approx((15.18, 6.64), abs=1e-6)
    assert (new["dq1"], new["dq2"]) == approx((old["dq1"], old["dq2"]), abs=2e-3)


def test_the_dispersion_and_beta_in_the_straights_stay():
    host = read_lattice(HOST)
    done = rings.retune(host, (15.2, 6.7))
    moved = done.ring
    _, old_beta, old_dispersion = in_pyat(host)
    tunes, beta, dispersion = in_pyat(moved)
    assert tunes == approx((15.2, 6.7), abs=1e-4)
    assert dispersion == approx(old_dispersion, abs=2e-5)
    # β could be held to 2 %, but only with q1 changed by a fifth.
    assert beta == approx(old_beta, rel=0.04)
    assert abs(done.largest_change[1]) < 0.03
    assert iron(moved) == iron(host)


def test_a_straight_ends_at_a_sextupole_as_it_does_in_a_comparison():
    """One stands 0.25 m inside the first end of the 3 m straight, whose middle is the ring's start."""
    host = read_lattice(HOST)
    *arc, drift = host.line.elements
    sextupole = Element("sh", "multipole", kn=(0, 0, 1.0))
    row = (*arc, Element("near", "drift", 0.25), sextupole, Element("far", "drift", drift.length - 0.25))
    ring = replace(host, line=Line("ring", row))
    (straight,) = rings.retune(ring, (15.2, 6.7)).straights_before
    assert (straight.s, straight.length) == approx((0.125, 2.75))
    assert straight.s == approx(rings.compare_rings([ring, ring]).rings[0].sources[0].s)
    _, at_start, _ = in_pyat(ring)
    assert (straight.beta_x, straight.beta_y) == approx(at_start + 0.125**2 / at_start, rel=1e-6)


def test_only_the_named_families_change():
    host = read_lattice(HOST)
    done = rings.retune(host, (15.17, 6.63), (2, 3), tune_families="q2,q3", chromatic_families=["sf", "sd"])
    pairs = zip(host.line.elements, done.ring.line.elements, strict=True)
    assert {old.name.lower() for old, new in pairs if old != new} == {"q2", "q3", "sf", "sd"}
    ring = to_pyat(done.ring).disable_6d(copy=True)
    assert ring.get_chrom()[:2] == approx((2, 3), abs=5e-3)


@pytest.mark.long
def test_a_limit_that_binds_is_kept():
    design = load_design(MAGNETS)
    free = lattice_peaks(rings.retune(design, chromaticity=(8, 8)).ring.lattice, design.limits).sextupole
    own = lattice_peaks(design.lattice, design.limits).sextupole
    limit = own + 0.1 * (free - own)
    assert limit < free - 1
    held = replace(design, limits=replace(design.limits, sextupole=limit))
    done = rings.retune(held, chromaticity=(8, 8)).ring
    assert lattice_peaks(done.lattice, design.limits).sextupole <= limit
    assert done.ring_optics.corrected() == approx((8, 8), abs=1e-6)
    with pytest.raises(MatchError, match=r"within the design's .*sextupole_per_m3") as failure:
        rings.retune(held, chromaticity=(300, 300))
    factors = dict(re.findall(r"(\w+) ([\d.]+) times as high", str(failure.value)))
    names = {key.name: name for name, key in keys_of(held.limits).items()}
    raised = {names[key]: float(factor) * getattr(held.limits, names[key]) for key, factor in factors.items()}
    reached = rings.retune(replace(held, limits=replace(held.limits, **raised)), chromaticity=(300, 300)).ring
    assert reached.ring_optics.corrected() == approx((300, 300), abs=1e-6)


def test_equal_cells_need_their_families_named():
    design = load_design(LATTICES / "ring96.toml", slices=16)
    with pytest.raises(InputError, match=r"straight quadrupoles.*it has k0, k1"):
        rings.retune(design, (43.3, 33.68))
    moved = rings.retune(design, (43.3, 33.68), tune_families=["k*"]).ring
    assert in_pyat(moved.lattice)[0] == approx((43.3, 33.68), abs=1e-3)
    assert iron(moved.lattice) == iron(design.lattice)


def test_a_ring_without_sextupoles_says_that_its_chromaticity_moves():
    ring = fodo()
    tunes = in_pyat(ring)[0] + 0.01
    with pytest.warns(PhysicsWarning, match="moves with the tunes"):
        rings.retune(ring, tunes)
    with pytest.raises(InputError, match="two sextupole families"):
        rings.retune(ring, chromaticity=(1, 1))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("", "Give --tunes, --chromaticity or --scan"),
        ("--tunes 15.5 6.6", "on the resonance 15.5"),
        ("--tunes 15.3 6.7", "Qx + Qy = 22"),
        ("--tunes 0.2 0.6", "integer parts"),
        ("--tunes nan 6.6", "two finite numbers"),
        ("--tunes 15.2 6.6 --tune-families q2", "two quadrupole families"),
        ("--tunes 15.2 6.6 --tune-families q2,qq", "no quadrupole family 'qq'"),
        ("--tunes 45.2 6.6 --tune-families q2,q3", "cannot be reached with q2, q3"),
        ("--tunes 15.2 6.6 --workers 2", "--workers does not apply"),
        ("--chromaticity 1 1 --tune-families q2,q3", "--tune-families does not apply"),
        ("--scan --points 4", "an odd number"),
    ],
)
def test_a_refusal_names_its_cause_and_writes_nothing(words, cause, tmp_path):
    output = command("retune", HOST, *words.split(), "-o", tmp_path / "new.opa", status=2).output
    assert cause in " ".join(output.split())
    assert list(tmp_path.iterdir()) == []


def edited_tune(tune_x):
    tables = tomllib.loads(MAGNETS.read_text(encoding="utf-8"))
    tables["achromat"]["tunes"][0] = tune_x
    return tables


def test_an_edit_of_the_tunes_keeps_the_iron():
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The saved magnets")
        saved = load_design(edited_tune(55.61))
    with pytest.warns(PhysicsWarning, match=r"new currents.*moves by 1\.\d %"):
        moved = load_design(edited_tune(55.63))
    assert iron(moved.lattice) == iron(saved.lattice)
    assert in_pyat(moved.lattice)[0] == approx((55.63, 16.27), abs=1e-3)


@pytest.mark.long
def test_an_edit_beyond_the_currents_warns_of_new_bends():
    with pytest.warns(PhysicsWarning, match=r"tunes 55\.61 and 16\.27.*bends are redesigned.*retune"):
        assert load_design(edited_tune(55.8)).ring_optics.tune_x == approx(55.8)


def test_a_family_can_be_named_as_it_is_printed():
    host = read_lattice(HOST)
    same_name = host.line.rebuilt(lambda e: [replace(e, name="s") if e.normal(2) else e])
    ring = replace(host, line=same_name)
    printed = [change.family for change in rings.retune(ring, chromaticity=(2, 2)).changes]
    assert printed == ["s (1)", "s (2)", "s (3)", "s (4)"]
    done = rings.retune(ring, chromaticity=(2, 2), chromatic_families="S (3),s (4)")
    assert [change.family for change in done.changes] == printed[2:]
    assert to_pyat(done.ring).disable_6d(copy=True).get_chrom()[:2] == approx((2, 2), abs=5e-3)


def test_the_errors_for_a_ring_without_periods_make_beta_beat_and_keep_the_tunes():
    host = read_lattice(HOST)
    tunes, beta, _ = in_pyat(host)
    new_tunes, new_beta, _ = in_pyat(with_gradient_errors(host))
    assert new_tunes == approx(tunes, abs=5e-4)
    assert 0.003 < np.abs(new_beta / beta - 1).max() < 0.1


@pytest.mark.long
def test_the_scan_on_a_cluster_writes_the_best_point(tmp_path, cluster):
    words = f"--scan --tunes 15.25 6.6 --span 0.1 --points 3 --scheduler {cluster.scheduler_address}".split()
    output = command("retune", HOST, *words, "-o", tmp_path / "best.json").output
    rows = [line.split()[1:] for line in output.splitlines() if line.startswith("Qy ")]
    assert rows[-1] == ["6.5000", "-", "-", "-"]
    scores = {
        (x, float(row[0])): float(score)
        for row in rows
        for x, score in zip((15.15, 15.25, 15.35), row[1:], strict=True)
        if score != "-"
    }
    tunes = tuple(in_pyat(read_lattice(tmp_path / "best.json"))[0].round(4))
    assert "is {:.4f}, {:.4f}".format(*tunes) in " ".join(output.split())
    assert scores[tunes] > np.median(list(scores.values()))
    assert (tmp_path / "best.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.long
def test_a_scan_tracks_the_ring_before_as_it_does_the_best():
    scan = rings.scan_tunes(read_lattice(HOST), span=0.02, points=3, workers=1)
    assert scan.aperture_before == aperture_figures(read_lattice(HOST), in_pyat=True)
    assert f"{1e3 * scan.finalists[scan.present]:.2f}" in blocks(scan)[2].as_html()


def test_two_weak_neighbours_are_not_changed_much_for_a_small_gain():
    ring = read_lattice(LATTICES / "host.opa")
    first = ring["q1"][0]
    halves = [
        replace(first, name=f"q1{side}", length=first.length / 2, kn=(0, factor * first.k1), origin=None)
        for side, factor in (("a", 0.99), ("b", 1.01))
    ]
    ring = replace(ring, line=ring.line.rebuilt(lambda e: halves if e.name == first.name else [e]))
    optics = lattice_optics(ring)
    done = rings.retune(ring, (optics.tune_x + 0.05, optics.tune_y - 0.03))
    relative = {each.family: each.step / each.before for each in done.changes}
    assert done.largest_change == max(relative.items(), key=lambda pair: abs(pair[1]))
    assert [relative["q1a"], relative["q1b"]] == approx([0, 0], abs=0.003)
