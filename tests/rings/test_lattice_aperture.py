"""`optimise --for aperture` on a lattice file."""

import at
import pytest
from in_engines import pyat_reach
from pytest import approx

from mathieu_bridge import InputError, load_design, read_lattice
from mathieu_bridge.design import Limits
from mathieu_bridge.exporters import to_pyat, write_lattice
from mathieu_bridge.rings import optimise_aperture
from support import LATTICES, call, command, madx

HOST = LATTICES / "host.opa"
SEARCH = "--for", "aperture", "--evaluations", 72, "--workers", 1


@pytest.fixture
def spoilt(tmp_path):
    """The small host with poor harmonic sextupoles in its straights."""
    harmonic = "sa : sextupole, k = 12;\nsb : sextupole, k = 9;\nout  :"
    text = HOST.read_text().replace("out  :", harmonic).replace("q2, d2, q3,", "q2, sa, d2, q3, sb,")
    path = tmp_path / "spoilt.opa"
    path.write_text(text)
    return path


def sextupoles(ring):
    return {e.FamName: e.PolynomB[2] for e in ring if len(getattr(e, "PolynomB", ())) > 2 and e.PolynomB[2]}


@pytest.mark.long
def test_a_wider_ring_comes_back_in_its_own_format(spoilt, tmp_path):
    source = write_lattice(read_lattice(spoilt), tmp_path / "mine.json").path
    search = "--for", "aperture", "--evaluations", 600, "--workers", 1
    result = command("optimise", source, "-o", tmp_path / "wide.json", *search)
    assert "change of K2 or K3" in result.stdout
    before, after = at.load_lattice(source), at.load_lattice(tmp_path / "wide.json")
    assert after.get_chrom() == approx(before.get_chrom(), abs=1e-4)
    assert [e.FamName for e in after] == [e.FamName for e in before]
    assert max(map(abs, sextupoles(after).values())) <= max(map(abs, sextupoles(before).values())) + 1e-9
    rings = before, after, to_pyat(read_lattice(HOST))
    old, new, unspoilt = (pyat_reach(ring, 0.02, turns=200).mean() for ring in rings)
    assert old < 0.2 * unspoilt
    assert new > 0.7 * unspoilt


def test_only_the_named_families_change_and_within_the_given_limit(spoilt):
    ring = read_lattice(spoilt)
    wider = optimise_aperture(
        ring, families=["sa", "sb"], limits=Limits(sextupole=5), evaluations=48, workers=1
    )
    before, after = sextupoles(to_pyat(ring)), sextupoles(to_pyat(wider))
    assert {name for name in before if after.get(name) != before[name]} == {"sa", "sb"}
    assert abs(after["sa"]) <= 5 * (0.2 + 0.25) / 2 + 1e-9  # it is spread over half of each neighbour


@pytest.mark.long
def test_a_madx_file_keeps_its_chromaticity_there(spoilt, tmp_path):
    source = write_lattice(read_lattice(spoilt), tmp_path / "mine.madx")
    command("optimise", source.path, "-o", tmp_path / "wide.madx", *SEARCH)
    found = []
    for path in (source.path, tmp_path / "wide.madx"):
        with madx(f"{call(path)} use, sequence={source.name}; twiss;") as engine:
            found.append([engine.table.summ[key][0] for key in ("q1", "q2", "dq1", "dq2")])
    assert found[1] == approx(found[0], abs=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--families", "qf"), "no sextupoles and no octupoles"),
        (("--families", "sf,sd"), "too few families"),
        (("--sextupole-per-m3", 1e-3), "cannot keep the chromaticity"),
        (("--sextupole-order", 4), "it is for a cell file"),
    ],
)
def test_what_cannot_work_is_refused(options, words, tmp_path):
    result = command("optimise", HOST, "-o", tmp_path / "wide.opa", *SEARCH, *options, status=2)
    assert words in result.stderr
    assert not list(tmp_path.iterdir())


def test_a_design_has_no_families(tmp_path):
    with pytest.raises(InputError, match="for a lattice"):
        optimise_aperture(load_design(LATTICES / "ring96.toml"), families=["sf"], workers=1)
    options = *SEARCH, "--families", "sf"
    result = command("optimise", LATTICES / "ring96.toml", "-o", tmp_path / "a.toml", *options, status=2)
    assert "--families does not apply" in result.stderr
