"""Each format is damaged in its own text, as a person or a tool would do it."""

import json
import math
import re
from dataclasses import replace

import at
import pytest

from mathieu_bridge import Line, load_design
from mathieu_bridge.exporters import write_lattice
from mathieu_bridge.validation import validate
from support import call, cell_file, command, madx

NUMBER = r"(-?\d[\d.]*(?:e[-+]?\d+)?)"
PLACES = {
    "madx": {
        "sextupole": r"knl=\{0.0, 0.0, ",
        "angle": "angle=",
        "gradient": "k1=",
        "energy": "energy=",
        "all": "(?:l=|angle=|k1=|0.0, 0.0, )",
    },
    "opa": {
        "sextupole": "sextupole, k = ",
        "angle": " t = ",
        "gradient": r"\d, k = ",
        "energy": "\nenergy = ",
        "all": " [ltk] = ",
    },
    "json": {
        "sextupole": r'"PolynomB": \[0.0, 0.0, ',
        "angle": '"BendingAngle": ',
        "gradient": r'(?:"K": |"PolynomB": \[0.0, (?!0.0,))',
        "energy": '"energy": ',
        "all": r'(?:"Length": |"BendingAngle": |"K": |"PolynomB": \[0.0, (?:0.0, )?)',
    },
    "xsuite.json": {
        "sextupole": r'"knl": \[\s*0.0,\s*0.0,\s*',
        "angle": '"angle": ',
        "gradient": '"k1": ',
        "energy": r'"(?:p0c|gamma0)": \[\s*',
        "all": '"(?:angle|k1|length)": ',
    },
}
EDGES = {
    "madx": ("demo_b03: sbend,", "demo_b03: sbend, e1=0.001,"),
    "opa": ("demo_b03 : bending,", "demo_b03 : bending, t1 = 0.05,"),
    "json": ('"EntranceAngle": 0.0', '"EntranceAngle": 0.001'),
    "xsuite.json": ('"edge_entry_model"', '"edge_entry_angle": 0.001, "edge_entry_model"'),
}
SLIPS = {
    "factor 2": ("sextupole", lambda v: 2 * v, r"k2l of demo_s\d+.* twice too large"),
    "sign": ("sextupole", lambda v: -v, r"k2l of demo_s\d+.* opposite sign"),
    "degrees": ("angle", math.degrees, r"angle of demo_b\d+.* in degrees"),
    "radians": ("angle", math.radians, r"angle of demo_b\d+.* in radians"),
    "energy": ("energy", lambda v: v * 1.25, r"energy is (3|2\.9999\d*) GeV, expected 2.4 GeV"),
    "rounded": ("all", lambda v: round(v, 6), "rounded to six decimals"),
    "gradients": ("gradient", lambda v: v * 1.0001, r"k1 of demo_b\d+.* scaled by 1.0001"),
    "edge": (None, None, r"edge angle e1 of demo_b\d+.* stray edge angle"),
}


def exported(folder, suffix):
    if suffix == "xsuite.json":
        pytest.importorskip("xtrack", reason='needs the extra: pip install ".[xsuite]"')
    cell = cell_file(folder)
    command("export", cell, "-o", folder, "--numbers", "--format", suffix.partition(".")[0])
    return cell, folder / f"demo.{suffix}"


@pytest.mark.parametrize("slip", SLIPS)
@pytest.mark.parametrize("suffix", [*PLACES, "mat", "m"])
@pytest.mark.long
def test_each_slip_in_each_format(suffix, slip, tmp_path):
    base = suffix if suffix in PLACES else "json"
    cell, path = exported(tmp_path, base)
    place, change, finding = SLIPS[slip]
    text = path.read_text()
    if place:
        damaged = re.sub(f"({PLACES[base][place]}){NUMBER}", lambda m: m[1] + repr(change(float(m[2]))), text)
    else:
        damaged = text.replace(*EDGES[base])
    assert damaged != text
    path.write_text(damaged)
    if suffix != base:
        ring, path = at.load_lattice(path), path.with_suffix(f".{suffix}")
        del ring.description
        ring.save(path)
    report = json.loads(command("validate", cell, path, "--json", "--no-tracking", status=1).stdout)
    assert re.search(finding, " ".join(report["problems"])), report["problems"]
    if slip != "rounded" and not (slip == "energy" and suffix == "xsuite.json"):  # the engines see it too
        assert any(row["verdict"] != "pass" for row in report["rows"])


def test_one_edited_element_is_named(tmp_path):
    cell, path = exported(tmp_path, "madx")
    path.write_text(path.read_text() + "demo_b07, k1=-1.5;")
    assert re.search(
        r"k1 of demo_b07 differs \(demo_b07 has -1.5, expected",
        command("validate", cell, path, status=1).stdout,
    )


def test_a_missing_element_is_found(tmp_path):
    cell, path = exported(tmp_path, "opa")
    path.write_text(path.read_text().replace(" demo_s05,", "", 1))
    assert "in place of demo_s05" in command("validate", cell, path, status=1).stdout


def test_files_saved_again_by_other_tools_pass(tmp_path):
    cell, path = exported(tmp_path, "madx")
    with madx(f'{call(path)} save, sequence=demo, beam, file="{(tmp_path / "saved.madx").as_posix()}";'):
        pass
    ring = at.load_lattice(exported(tmp_path, "json")[1])
    ring.save(tmp_path / "saved.mat")
    halves = [part for e in ring for part in ([*e.divide([0.5, 0.5]), at.Marker("m")] if e.Length else [e])]
    at.Lattice(halves, energy=ring.energy, periodicity=1).save(tmp_path / "halves.json")
    files = [tmp_path / name for name in ("saved.madx", "saved.mat", "halves.json")]
    assert "PASS" in command("validate", cell, *files).stdout


def test_files_with_another_number_of_slices_are_judged_as_such(tmp_path):
    cell = cell_file(tmp_path)
    command("export", cell, "-o", tmp_path, "--slices", 45, "--format", "json")
    assert "have 45 slices" in command("validate", cell, tmp_path / "demo.json").stdout


@pytest.mark.parametrize(
    ("edit", "finding"),
    [
        (("electron", "proton"), "the proton beam"),
        (("beam, sequence=demo,", "four: line=(4*demo); beam, sequence=four,"), "4 times as long"),
    ],
)
def test_another_beam_or_a_whole_ring(edit, finding, tmp_path):
    cell, path = exported(tmp_path, "madx")
    text = path.read_text().replace(*edit)
    path.write_text(text + "use, sequence=four;" * ("four" in text))
    assert finding in command("validate", cell, path, "--no-tracking", status=1).stdout


@pytest.mark.parametrize("suffix", [".json", ".madx"])
@pytest.mark.long
def test_a_fault_in_one_late_period_of_a_ring_is_seen_by_the_engine(suffix, tmp_path):
    design = load_design(
        cell_file(tmp_path, ("angle_deg = 3.75\n", ""), ("= 32", "= 16"), extra="[ring]\ncells = 96\n")
    )
    row = list(design.lattice.line.elements)
    row[-3] = replace(row[-3], name="odd", kn=(0, 1.01 * row[-3].normal(1)))
    path = write_lattice(replace(design.lattice, line=Line("demo", tuple(row))), tmp_path / f"a{suffix}").path
    report = validate(design, path, tracking=False)
    assert "engine" in next(row.verdict for row in report.rows if row.key == "tune_x")
