"""Real machines through `convert`, against OPA's own results and pyAT's."""

import json
from importlib.resources import files

import at
import pytest
from pytest import approx

from mathieu_bridge import lattice_optics, read_lattice
from mathieu_bridge.exporters import write_lattice
from mathieu_bridge.validation import convert
from support import command, madx_summary, outside_rings, pyat_tunes

STABLE = [
    "bessy2_pg_bessyii",
    "diamond2_M-H6BA-15-1-1",
    "max4_octupoles",
    "sls2_dc12c",
    "sls_f6cwo_names2016",
    "super_alis",
    "tutorial_myring6c",
]


@pytest.mark.parametrize("name", STABLE)
@pytest.mark.long
def test_opa_rings(name, tmp_path):
    source = outside_rings() / f"{name}.opa"
    opa = json.loads((source.parent / "expected.json").read_text())[source.name]["opa"]
    # In Super-ALIS's 180° bends OPA loses an integer of tune, and its sums for the integrals are coarse.
    half_turn = name == "super_alis"
    expected = approx((opa["length_m"], opa["tune_x"] + half_turn, opa["tune_y"]), abs=1e-5)
    emittance = approx(opa["emittance_m"], rel=2e-3 if half_turn else 1e-3, abs=0)
    for suffix in (".madx", ".json"):
        assert convert(source, tmp_path / f"a{suffix}").report.passed
    summary, ring = madx_summary(tmp_path / "a.madx", opa["segment"]), at.load_lattice(tmp_path / "a.json")
    assert (summary["length"], summary["q1"], summary["q2"]) == expected
    assert (ring.circumference, *pyat_tunes(ring)) == expected
    assert lattice_optics(read_lattice(source)).emittance == emittance
    if opa["coupled"]:  # pyAT's integrals are for uncoupled rings; its envelope is not
        ring.append(
            at.RFCavity("rf", 0, 4 * ring.energy_loss, 128 * 299792458 / ring.circumference, 128, ring.energy)
        )
        modes = ring.enable_6d(copy=True).ohmi_envelope()[1]
        # The envelope lacks the damping at slanted pole faces, so it is taken with OPA's Jx.
        jx = 4 * modes.damping_rates[0] / modes.damping_rates.sum()
        assert modes.mode_emittances[0] * jx / opa["Jx"] == emittance
    else:
        assert ring.radiation_parameters().emittances[0] == emittance


def test_an_unstable_ring_converts_and_says_so(tmp_path):
    source = outside_rings() / "camd_unstable.opa"
    assert "is unstable: the vertical plane" in command("convert", source, tmp_path / "a.json").stdout
    assert at.load_lattice(tmp_path / "a.json").circumference == approx(55.2)
    assert "unstable" in command("optics", source, status=2).stderr


@pytest.mark.parametrize(
    "name", ["hmba.mat", "dba.mat", "soleil.m", "esrf.m", "thomx.m", "australian_synchrotron.m"]
)
@pytest.mark.long
def test_pyats_rings_keep_their_tunes(name, tmp_path):
    source = files("machine_data") / name
    ring = at.load_lattice(source)
    for e in ring:  # as shipped, some are integrated too coarsely for five digits of tune
        if hasattr(e, "NumIntSteps"):
            e.NumIntSteps = 100
    assert convert(source, tmp_path / "a.madx").report.passed
    write_lattice(read_lattice(tmp_path / "a.madx"), tmp_path / "b.opa")
    back = at.load_lattice(write_lattice(read_lattice(tmp_path / "b.opa"), tmp_path / "c.json").path)
    assert pyat_tunes(back) == approx(pyat_tunes(ring), abs=1e-6)
    assert (back.energy, back.circumference) == approx((ring.energy, ring.circumference))
