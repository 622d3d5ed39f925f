"""`inspect` and `upgrade`. What they claim is measured in pyAT and MAD-X, on the written files."""

import json
import math
import warnings
from dataclasses import replace

import at
import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import Element, InputError, Lattice, Line, lattice_optics, load_design, read_lattice
from mathieu_bridge.design import Limits, peak_fields
from mathieu_bridge.exporters import to_madx, to_pyat, write_lattice
from mathieu_bridge.lattice.cutting import cut_at
from mathieu_bridge.rings import NoUpgradeError, inspect_ring, upgrade
from support import (
    CASES,
    LATTICES,
    call,
    command,
    converged_pyat,
    madx,
    pyat_track,
    pyat_tunes,
    without_origins,
)

HOST = LATTICES / "host.opa"
LINEAR = {"harmonics": 4, "gaps": 0, "aperture_share": 0}
LINEAR_OPTIONS = "--gaps", 0, "--aperture-share", 0
"""The quick search: no gaps, and no regard to the aperture."""


def flat_host(change=lambda e, index: [e]):
    """The small host as one whole row, in which each element has a name of its own."""
    host = without_origins(read_lattice(HOST)).whole()
    row = [new for index, e in enumerate(host.line.elements) for new in change(e, index)]
    return replace(
        host, line=Line("ring", tuple(replace(e, name=f"{e.name}_{n}") for n, e in enumerate(row)))
    )


def in_pyat(ring):
    ring = ring.disable_6d(copy=True)
    figures = ring.radiation_parameters()
    return pyat_tunes(ring), ring.get_chrom(), figures.emittances[0], figures.alphac


@pytest.mark.long
def test_the_gapless_upgrade_of_the_small_host_in_both_engines(tmp_path):
    options = *LINEAR_OPTIONS, "--compaction-share", 0.5, "--jx", 1, 2.2
    data = json.loads(command("upgrade", HOST, "-o", tmp_path, *options, "--json").stdout)
    assert data["passed"]
    assert {path.name.removeprefix("host_upgraded") for path in tmp_path.glob("[!.]*")} == {
        *(".opa", ".madx", ".json", ".toml", ".report.html", ".report.json")
    }
    tunes, chromaticity, emittance, compaction = in_pyat(to_pyat(read_lattice(HOST)))
    new = in_pyat(at.load_lattice(tmp_path / "host_upgraded.json"))
    assert new[0] == approx(tunes, abs=1e-6)
    assert new[1] == approx(chromaticity, abs=1e-3)
    assert new[2] < 0.8 * emittance
    assert new[3] / compaction > 0.5

    def betas(engine):
        table = engine.twiss()
        chosen = np.char.startswith(table.name, "q2")
        return np.array([table.betx[chosen], table.bety[chosen], table.s[chosen]])

    script = f"{call(tmp_path / 'host_upgraded.madx')} use, sequence=host_upgraded;"
    with to_madx(read_lattice(HOST)) as old, madx(script) as now:
        assert betas(now) == approx(betas(old), rel=1e-8)

    cell = load_design(tmp_path / "host_upgraded.toml")
    old_peaks = data["upgrade"]["before"]["peak_fields"]
    assert all(value <= old_peaks[key] for key, value in vars(peak_fields(cell.cell)).items())
    assert lattice_optics(cell).tune_x == approx(data["upgrade"]["replaced"]["tune_x"], abs=1e-9)
    page = (tmp_path / "host_upgraded.report.html").read_text()
    assert "has no gaps" in page
    assert "The dynamic aperture in x goes from" in page

    for side, path in (("before", HOST), ("after", tmp_path / "host_upgraded.json")):
        ring = converged_pyat(read_lattice(path), 1)
        particles = np.zeros((6, 2))
        particles[0] = data["aperture"][side]["x_high"] * np.array([0.9, 1.3])
        assert np.isfinite(pyat_track(ring, particles, 1000)[0]).tolist() == [True, False]


def test_cells_are_found_by_their_fields():
    """Names differ, sextupoles differ a little, and some cells have a monitor."""

    def untidy(e, index):
        if e.name == "d2" and index % 3 == 0:
            half = replace(e, length=e.length / 2)
            return [half, Element("bpm", "monitor"), half]
        return [replace(e, kn=(0, 0, e.kn[2] * (1 + index % 5 / 100)))] if e.name == "sd" else [e]

    host = flat_host(untidy)
    found = inspect_ring(host)
    assert (found.periodicity, found.unit_cells[0].count) == (8, 24)
    assert ("q1_*", 16) in [(family.name, family.magnets) for family in found.families["strength"]]
    done = upgrade(host, **LINEAR)

    def monitors(lattice):
        ring = to_pyat(lattice)
        return {
            e.FamName: s for e, s in zip(ring, ring.get_s_pos(at.All), strict=False) if "bpm" in e.FamName
        }

    assert monitors(done.lattice) == approx(monitors(host), abs=1e-8)
    assert to_pyat(done.lattice).get_chrom() == approx(to_pyat(host).get_chrom(), abs=1e-3)


def test_a_cell_across_the_start_of_the_ring_that_begins_inside_a_magnet():
    host = without_origins(read_lattice(HOST))
    row = list(host.line.elements)
    for index in reversed(range(len(row) - 1)):  # the two halves of each bend become one magnet
        if row[index].name == row[index + 1].name == "b":
            row[index : index + 2] = [replace(row[index], length=1.1, angle=2 * row[index].angle)]
    row = cut_at(row, [8.5])
    start = next(index for index, e in enumerate(row) if e.name.endswith("_b"))
    turned = Lattice(Line("turned", (*row[start:], *row[:start])), host.energy, host.periods)
    done = upgrade(turned, **LINEAR)
    assert done.replaced.count == 24
    assert (done.lattice.length, done.lattice.angle) == approx((host.length, math.tau), rel=1e-12)
    assert pyat_tunes(to_pyat(done.lattice)) == approx(pyat_tunes(to_pyat(host)), abs=1e-6)
    assert max(done.beta_beat) < 1e-6


@pytest.mark.parametrize("bends", ["BndMPoleSymplectic4Pass", "ExactSectorBendPass"])
@pytest.mark.long
def test_a_pyat_host_comes_back_with_its_attributes_apertures_and_rf(bends, tmp_path, monkeypatch):
    def with_chamber(e, index):
        return [replace(e, aperture=(0.02, 0.01))] if e.name == "d1" else [e]

    host = flat_host(with_chamber)
    loss = lattice_optics(host).energy_loss
    cavity = Element("rf", "cavity", voltage=3 * loss, harmonic=240, phase=math.pi - math.asin(1 / 3))
    ring = to_pyat(replace(host, line=Line("ring", (*host.line.items, cavity))))
    for e in ring:
        e.Device = f"SR/{e.FamName}"
        if e.FamName.startswith("dstr"):
            e.RApertures = [-0.05, 0.05, -0.05, 0.05]
        if isinstance(e, at.Dipole):
            e.PassMethod = bends
    ring.enable_6d()
    ring.save(tmp_path / "mine.mat")
    command(
        "upgrade",
        tmp_path / "mine.mat",
        "-o",
        tmp_path,
        "--harmonics",
        4,
        "--slices",
        24,
        "--format",
        "mat",
        "opa",
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        before, after = (at.load_lattice(tmp_path / name) for name in ("mine.mat", "mine_upgraded.mat"))
    assert after.is_6d
    originals = {e.FamName: e for e in before}
    kept = [e for e in after if not e.FamName.startswith(("mathieu", "rf"))]
    assert len(kept) > 200
    for e in kept:
        np.testing.assert_equal(vars(e), vars(originals[e.FamName]))
    assert {tuple(e.EApertures) for e in after if e.FamName.startswith("mathieu_m1b")} == {(0.02, 0.01)}
    # With pyAT's own small steps, rounding in the exact bends shows in the chromaticity.
    with monkeypatch.context() as patch:
        patch.setattr(at.DConstant, "XYStep", 1e-5)  # `get_chrom` takes it as an argument, and ignores it
        old, new = (each.disable_6d(copy=True).get_chrom(DPStep=1e-4) for each in (before, after))
    assert new == approx(old, abs=5e-3)
    # The new loss needs another RF phase, with which the beam arrives on time.
    assert abs(after.find_orbit6()[0][5]) < 0.1 * abs(after.get_rf_timelag() - before.get_rf_timelag())


@pytest.mark.long
def test_a_madx_host_keeps_its_own_chromaticity(tmp_path):
    source = write_lattice(read_lattice(HOST), tmp_path / "mine.madx")
    data = json.loads(command("upgrade", source.path, "-o", tmp_path, "--harmonics", 4, "--json").stdout)
    found = []
    for path, name in ((source.path, source.name), (tmp_path / "mine_upgraded.madx", "mine_upgraded")):
        with madx(f"{call(path)} use, sequence={name}; twiss;") as engine:
            found.append([engine.table.summ[key][0] for key in ("q1", "q2", "dq1", "dq2")])
    assert found[1] == approx(found[0], abs=1e-4)
    assert data["own_code"]["after"]["tune_x"] == approx(found[1][0])


@pytest.mark.long
def test_limits_from_options_and_from_a_table(tmp_path):
    (tmp_path / "limits.toml").write_text(
        "[limits]\ngradient_t_per_m = 19\njx = [1, 2.1]\npole_tip_t = 1.5\n"
    )
    options = ["--limits", tmp_path / "limits.toml", "--dipole-t", 1.2, "--weighted-pole-tip-t", 1.5]
    result = command("upgrade", HOST, "-o", tmp_path, *options, *LINEAR_OPTIONS, "--format", "opa", "--json")
    after = json.loads(result.stdout)["upgrade"]["after"]
    assert json.loads(result.stdout)["upgrade"]["limits"]["dipole"] == 1.2
    assert after["peak_fields"]["gradient"] <= 19
    assert 1 < after["jx"] < 2.1


@pytest.mark.long
def test_no_gain_and_no_cell_give_no_files(tmp_path):
    options = "--jx", 0.5, 0.8, "--harmonics", 4, *LINEAR_OPTIONS
    result = command("upgrade", HOST, "-o", tmp_path / "out", *options, status=2)
    assert "Nothing is gained" in result.stderr or "found no Mathieu cell" in result.stderr
    assert not (tmp_path / "out").exists()
    uneven = flat_host(lambda e, index: [replace(e, length=e.length + 1e-5 * index) if e.length else e])
    with pytest.raises(NoUpgradeError, match="no repeated, mirror-symmetric unit cell"):
        upgrade(uneven)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"unit_cell": 7}, "has 3 unit cells and stretches"),
        ({"segment": "half"}, "is no unit cell"),
        ({"slices": 47}, "even number"),
        ({"unit_cell": 1, "segment": "unit"}, "not both"),
        ({"gaps": 2, "magnets": 4}, "either `magnets=` or `gaps=`"),
        ({"gaps": -1}, "-1 gaps"),
        ({"gap": 1.05}, "do not fit into a cell of 2.2 m"),
        ({"aperture_share": math.nan}, "share of the aperture"),
        ({"floor_shift": -1e-3}, "shift on the floor"),
        ({"copy": 25}, "24 times"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(InputError, match=words):
        upgrade(read_lattice(HOST), **options)


def test_a_bad_limit():
    with pytest.raises(InputError, match="dipole = -1"):
        Limits(dipole=-1)


@pytest.mark.long
def test_inspect_lists_classes_and_the_option_that_selects_a_cell(tmp_path):
    host = CASES / "madx" / "unique_names.madx"
    data = json.loads(command("inspect", host, "--json", "--plot", tmp_path / "cells.png").stdout)
    assert {"qv", "rev"} <= {family["name"] for family in data["families"]["class"]}
    assert (tmp_path / "cells.png").stat().st_size > 10_000
    cell = data["unit_cells"][0]
    assert cell["options"] in command("inspect", host).stdout
    done = command(
        "splice", host, host.with_suffix(".toml"), "-o", tmp_path, *cell["options"].split(), "--fit", "--json"
    )
    assert json.loads(done.stdout)["splice"]["ranges"] == cell["count"] == 6


def test_gaps_that_leave_the_bends_too_little_room():
    with pytest.raises(NoUpgradeError, match="no field to spare"):
        upgrade(read_lattice(HOST), gap=0.6)
