"""Exports in elegant, and against what OPA 4.2.4 computed from them.

Each stored result holds a digest of the file that OPA was given. If an export changes, run the new
file in OPA, and store its figures with the new digest.
"""

import hashlib
import json
import math
import re
from dataclasses import replace

import numpy as np
import pytest
from in_elegant import twiss
from pytest import approx

from mathieu_bridge import Element, Lattice, Line, PhysicsWarning, lattice_optics, load_design, read_lattice
from mathieu_bridge.codes.elegant.conventions import chromaticity
from mathieu_bridge.exporters import write_lattice
from mathieu_bridge.validation import convert
from support import CASES, LATTICES, SLS2, fodo

FOLDER = CASES / "elegant"
STORED = json.loads((FOLDER / "figures.json").read_text())
TWIN = Element("t", "bend", 0.05, 0.005, e1=0.02, e2=0.01)
MARKER = Element("m", "marker")
EXAMPLES = {
    "drift": {"length": 0.2, "aperture": (0.02, 0.01)},
    "marker": {},
    "monitor": {"length": 0.1},
    "bend": {
        "length": 0.3,
        "angle": 0.02,
        "kn": (0, 0.1, 3, 40),
        "e1": 0.03,
        "gap": 0.04,
        "fint1": 0.5,
        "fint2": 0.2,
    },
    "quadrupole": {"length": 0.2, "kn": (0, 0.2, 4), "ks": (0, 0.05)},
    "sextupole": {"length": 0.2, "kn": (0, 0, 5)},
    "octupole": {"length": 0.2, "kn": (0, 0, 0, 50)},
    "multipole": {"kn": (0, 0.02, 1, 6)},
    "solenoid": {"length": 0.3, "solenoid": 0.1},
    "rotation": {"tilt": 0.01},
    "cavity": {"length": 0.3, "voltage": 1e6, "harmonic": 30, "phase": 2.9},
    "thin_bend": {"angle": 0.02, "radiation_length": 0.1, "kn": (0, 0.02, 1)},
    "matrix": {"matrix": tuple((np.eye(6) + np.diag([0.05, 0, -0.01, 0, 0], -1)).ravel())},
}
ROLLED = {
    "bend": Element("x", "bend", 0.2, 0.03, (0, 0.1), e1=0.05, e2=0.02),
    "sextupole": Element("x", "sextupole", 0.2, kn=(0, 0, 10)),
}


def nested_twins():
    inner = Line("inner", (MARKER, TWIN))
    return fodo(TWIN, inner, inner, Line("empty", (MARKER,)), TWIN, TWIN)


def rings():
    found = {"host": read_lattice(LATTICES / "host.opa"), "sls2": load_design(SLS2).lattice}
    found |= {path.stem: read_lattice(path) for path in (*FOLDER.glob("*.opa"), *FOLDER.glob("*.madx"))}
    found |= {kind: fodo(Element("x", kind, **EXAMPLES[kind])) for kind in EXAMPLES}
    found["nested_twins"] = nested_twins()
    found["tiny_angle"] = fodo(Element("x", "bend", 0.2, 1e-12, (0, 0.1, 10)))
    found["rolled_drift"] = fodo(Element("x", "drift", 0.1, tilt=0.1, rectangle=(-0.01, 0.02, -0.01, 0.01)))
    for name, e in ROLLED.items():
        found |= {f"{name}_{roll}": fodo(replace(e, tilt=math.radians(roll))) for roll in (120, 180, 270)}
    return found


@pytest.fixture(scope="module")
def lattices():
    return rings()


def digest(data):
    """Of a file without its comments and its layout, and with its numbers rounded."""
    text = re.sub(r"!.*|\{.*\}|&", "", data.decode())
    text = re.sub(r"-?\d+\.\d+(?:e[-+]\d+)?|-?\de-\d+", lambda m: f"{round(float(m[0]), 9) + 0:.5g}", text)
    text = re.sub(r",\s*\w+=0(?=[,\s])", "", text)
    return hashlib.sha256("".join(text.split()).encode()).hexdigest()[:12]


@pytest.mark.parametrize("name", STORED)
def test_opa_found_our_optics(name, lattices, tmp_path):
    lattice = lattices[name.removesuffix(".opa")]
    stored = STORED[name]
    optics = lattice_optics(lattice)
    assert digest(write_lattice(lattice.as_numbers(), tmp_path / name).data) == stored["digest"]
    tunes_and_chromaticity = optics.tune_x, optics.tune_y, *optics.corrected("expanded")
    assert stored["tunes"] == approx(tunes_and_chromaticity[:2], abs=2e-6)
    assert stored["chromaticity"] == approx(tunes_and_chromaticity[2:], abs=1e-3)


@pytest.mark.parametrize("name", rings())
def test_elegant_finds_our_optics(name, lattices, tmp_path):
    lattice = replace(lattices[name], hamiltonian="exact")
    optics = lattice_optics(lattice)
    found = twiss(write_lattice(lattice, tmp_path / "a.lte").path, lattice.energy)
    tune_error, chromaticity_error = 2e-6, 1e-3
    if optics.coupled:  # elegant's twiss_output leaves the coupling out
        tune_error, chromaticity_error = 3e-4, 6e-3
    tunes = [optics.tune_x, optics.tune_y]
    if name == "thin_bend":  # elegant counts a turn in the negative drifts
        tunes[0] += 1
        chromaticity_error = 2e-2
    assert found.tunes == approx(tunes, abs=tune_error)
    assert found.chromaticity == approx(chromaticity(optics, 2), abs=chromaticity_error)


def test_a_line_with_one_bend_at_both_ends_can_be_repeated(tmp_path):
    lattice = Lattice(Line("ring", (TWIN, Element("d", "drift", 1.0), TWIN, MARKER)), 1e9)
    assert b"( t, d, t, m, between_bends )" in write_lattice(lattice, tmp_path / "a.lte").data


def test_apertures_and_displacements_are_written(tmp_path):
    shapes = {"aperture": (0.03, 0.02), "rectangle": (-0.01, 0.03, -0.01, 0.01)}
    magnet = Element("x", "quadrupole", 0.1, kn=(0, 0.1), misalignment=(1e-4, 2e-4, 3e-4, 0, 0, 0), **shapes)
    text = write_lattice(fodo(magnet), tmp_path / "a.lte").data.decode()
    assert "K1=0.1, DX=0.0001, DY=0.0002, DZ=0.0003\n" in text
    assert "x_ae: ECOL, X_MAX=0.03, Y_MAX=0.02" in text
    assert "x_ar: RCOL, X_MAX=0.02, Y_MAX=0.01, DX=0.0100999" in text


def test_a_vertical_bend_from_opa_to_opa_warns(tmp_path):
    with pytest.warns(PhysicsWarning, match="'v' keeps the roll of 90"):
        write_lattice(read_lattice(FOLDER / "vertical_bend.opa"), tmp_path / "a.opa")


def test_a_skew_sextupole_from_opa_to_opa_gets_a_roll_that_opa_stands(tmp_path):
    text = (FOLDER / "vertical_bend.opa").read_text().replace("bending, l = 0.2, t = 0.5", "sextupole, k = 5")
    (tmp_path / "a.opa").write_text(text)
    result = convert(tmp_path / "a.opa", tmp_path / "b.opa")
    assert result.report.passed
    assert re.search(rb"k = 5, rot = -(30|29\.99999)", result.written.data)


def test_a_tilted_and_displaced_bend_is_listed(tmp_path):
    bend = replace(TWIN, tilt=0.3, misalignment=(1e-4, 0, 0, 0, 0, 0))
    assert "another closed orbit" in write_lattice(fodo(bend), tmp_path / "a.lte").losses[0].text


def test_a_half_undulator_and_its_mirror_image_stay_undulators(tmp_path):
    source = tmp_path / "a.opa"
    source.write_text("energy = 3; u : undulator, l = 1, lamb = 0.02, bmax = 1, half; ring : u, -u;")
    text = write_lattice(read_lattice(source), tmp_path / "b.opa").data.decode()
    assert "ring : u, -u_2;" in text
    assert (text.count("undulator"), text.count("bending")) == (2, 0)
