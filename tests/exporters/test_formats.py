import importlib
import importlib.util
import json
import re
from dataclasses import replace
from typing import get_args

import at
import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import (
    Element,
    FormatError,
    InputError,
    Lattice,
    Line,
    __version__,
    lattice_optics,
    load_design,
    read_lattice,
    slice_cell,
    solve,
)
from mathieu_bridge.exporters import export, to_pyat, write_lattice
from mathieu_bridge.lattice.element import Kind
from mathieu_bridge.lattice.names import madx_reserves
from mathieu_bridge.validation import convert
from mathieu_bridge.validation.compare.diagnosis import differences
from support import LATTICES, SLS2, call, fodo, madx, madx_summary, pyat_tunes, steerable, tuned

FORMATS = [
    "madx",
    "json",
    "mat",
    "m",
    "repr",
    "bmad",
    "opa",
    "elegant",
    *["xsuite"] * bool(importlib.util.find_spec("xtrack")),
]


@pytest.mark.parametrize("key", FORMATS)
def test_files_are_deterministic_and_record_their_cell(key, tmp_path):
    lattice = slice_cell(tuned(), 16, name="c")
    (first,), (second,) = (export(lattice, tmp_path / folder, [key]) for folder in "ab")
    data = first.path.read_bytes()
    assert data == second.path.read_bytes()
    assert not re.search(rb"Created on", data)
    assert f"mathieu-bridge {__version__}".encode() in data
    assert repr(tuned().k[1]).encode() in data


@pytest.mark.parametrize("key", ["madx", "json", "mat", "m"])
def test_full_precision(key, tmp_path):
    lattice = slice_cell(tuned(), 16, name="c").as_numbers()
    back = read_lattice(export(lattice, tmp_path, [key])[0].path)
    assert [(e.length, e.angle, e.normal(1), e.normal(2)) for e in back.line.elements] == [
        (e.length, e.angle, e.normal(1), e.normal(2)) for e in lattice.line.elements
    ]


def test_files_work_as_they_are(sls2_run):
    folder, _ = sls2_run
    with madx(f"{call(folder / 'sls2.madx')} use, sequence=sls2; twiss;") as engine:
        assert (engine.table.summ.q1[0], engine.table.twiss.summary.energy) == approx(
            (0.4508623826, 2.4), abs=2e-6
        )
    ring = at.load_lattice(folder / "sls2.json")
    assert (*ring.get_tune(), ring.energy / 1e9) == approx((0.4508623826, 0.35, 2.4), abs=2e-6)
    assert {e.NumIntSteps for e in ring if e.Length} == {4}


@pytest.mark.parametrize(
    "host",
    [
        "host: line=(one, two, -one);",
        "host: sequence, l=3*1.614; one, at=0.807; two, at=3*0.807; one, at=5*0.807; endsequence;",
    ],
)
def test_two_cells_in_a_madx_host(host, tmp_path):
    cells = {"one": tuned(), "two": tuned((0.45, 0.35), b=(-1.0,), energy=3e9)}
    calls = [
        call(export(slice_cell(cell, 128, name=name), tmp_path, ["madx"])[0].path)
        for name, cell in cells.items()
    ]
    with madx("beam, particle=proton, energy=7; b01: marker; s00: marker; l = 5;") as engine:
        before = set(engine.elements), dict(engine.globals)
        engine.input(" ".join(calls))
        assert {name[:3] for name in set(engine.elements) - before[0]} == {"one", "two"}
        own = {name: value for name, value in engine.globals.items() if not name.startswith(("one_", "two_"))}
        assert own == before[1]
        engine.input(f"{host} use, sequence=host; twiss;")
        assert (engine.table.twiss.summary.energy, engine.table.twiss.summary.particle) == (7, "PROTON")
        assert engine.table.summ.q2[0] == approx(3 * 0.35, abs=1e-6)
        engine.input("use, sequence=two; twiss;")
        assert (engine.table.twiss.summary.energy, engine.table.summ.alfa[0]) == approx(
            (3, solve(cells["two"]).momentum_compaction), rel=1e-4
        )


def test_the_json_file_is_what_pyat_would_save(tmp_path):
    ours = json.loads(write_lattice(steerable(), tmp_path / "a.json").path.read_bytes())
    to_pyat(steerable()).save(tmp_path / "b.json")
    del ours["properties"]["description"]
    assert ours == json.loads((tmp_path / "b.json").read_bytes())


def test_every_madx_word_is_known_as_reserved():
    with madx("") as engine:
        assert [word for word in (*engine.command, *engine.globals) if not madx_reserves(word)] == []


def test_a_lattice_may_be_named_like_an_attribute_of_beam_or_use(tmp_path):
    with madx("") as engine:
        words = {word for name in ("beam", "use") for word in engine.command[name].cmdpar}
        assert len(words) > 30
        for word in sorted(words):
            lattice = Lattice(Line(word, (Element("d", "drift", 1.5),)), 1e9)
            path = write_lattice(lattice, tmp_path / "a.madx").path
            name = re.search(r"(\S+): sequence", path.read_text())[1]
            assert engine.input(f"{call(path)} use, sequence={name}; twiss, betx=1, bety=1;"), word
            assert (engine.table.twiss.summary.energy, engine.table.twiss.s[-1]) == approx((1, 1.5)), word


def check_opa_limits(data):
    assert data.isascii()
    assert b"\t" not in data
    statements = re.sub(r"\{.*?\}", "", data.decode()).replace("\n", "").split(";")
    definitions = [[part.strip() for part in re.split("[:,]", s)] for s in statements if ":" in s]
    names = [name.lower() for name, *_ in definitions]
    assert len(set(names)) == len(names)
    for name, *words in definitions:
        assert len(name) <= 16
        assert not name.lower().startswith(("drift", "marker", "quadrupole", "bending"))
        for item in (word for word in words if "=" not in word):
            assert len(item) <= 16
            assert int(item.rpartition("*")[0] or 1) <= 255


def test_opa_limits(tmp_path):
    long, short = Element("a_name_of_16_chr", "drift", 0.1), Element("marker1", "drift", 0.2)
    cell = slice_cell(tuned(), 16, name="drift_with_a_very_long_name").line
    lattice = Lattice(Line("ring", (*[short] * 600, *[long] * 20, cell)), 2e9, notes=("a } energy = 9; {",))
    file = write_lattice(lattice, tmp_path / "a.opa")
    check_opa_limits(file.data)
    assert list(differences(read_lattice(file.path), lattice)) == []


def test_an_opa_ring_uses_nper(tmp_path):
    file = write_lattice(load_design(LATTICES / "ring96.toml").lattice, tmp_path / "a.opa")
    check_opa_limits(file.data)
    assert file.data.endswith(b"ring96 : ring96_cell, nper = 96;\n")


def test_what_opa_cannot_hold_is_refused_and_nothing_is_written(tmp_path):
    with pytest.raises(FormatError, match=r"6000 element definitions.*fewer slices"):
        export(slice_cell(tuned(), 6200), tmp_path / "out", ["madx", "opa"])
    assert not (tmp_path / "out").exists()


def test_a_blocked_target_writes_none_of_the_files(tmp_path):
    (tmp_path / "cell.opa").mkdir()
    with pytest.raises(InputError, match="is a folder"):
        export(slice_cell(tuned(), 16), tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["cell.opa"]


def test_notes_stay_comments(tmp_path):
    lattice = replace(fodo(), notes=("x\nqf: quadrupole, k1=9; stop; /* } ' \"",))
    for file in export(lattice, tmp_path, ["madx", "m", "opa"]):
        assert list(differences(read_lattice(file.path), lattice)) == []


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
    "corrector": {"length": 0.1, "hkick": 1e-4, "vkick": -2e-4},
    "solenoid": {"length": 0.3, "solenoid": 0.1},
    "rotation": {"tilt": 0.01},
    "cavity": {"length": 0.3, "voltage": 1e6, "harmonic": 30, "phase": 2.9},
    "thin_bend": {"angle": 0.02, "radiation_length": 0.1, "kn": (0, 0.02, 1)},
    "matrix": {"matrix": tuple((np.eye(6) + np.diag([0.05, 0, -0.01, 0, 0], -1)).ravel())},
    "energy_loss": {"energy_loss": 2e4},
    "wiggler": {"length": 0.3, "period": 0.05, "curvature": 0.3},
}
REFUSED = {
    "matrix": (".opa",),
    "energy_loss": (".madx", ".opa", ".lte", ".xsuite.json"),
}


@pytest.mark.parametrize("kind", get_args(Kind))
@pytest.mark.long
def test_every_kind_in_every_format(kind, tmp_path):
    """Fails for a new kind until it has an example, and every exporter writes it or refuses."""
    source = write_lattice(fodo(Element("x", kind, **EXAMPLES[kind])), tmp_path / "source.json").path
    for suffix in (".madx", ".opa", ".m", ".lte", *[".xsuite.json"] * ("xsuite" in FORMATS)):
        if suffix in REFUSED.get(kind, ()):
            with pytest.raises(FormatError, match="would change the optics"):
                convert(source, tmp_path / f"a{suffix}")
            continue
        report = convert(source, tmp_path / f"a{suffix}").report
        assert report.passed, (suffix, report.problems)
        moved = [row.label for row in report.against_source if row.changed and "tune" in row.key]
        assert not moved or (suffix == ".lte" and "ignores the coupling" in report.changes[0])


def test_elegant_files_in_an_outside_reader(tmp_path):
    lattice = fodo(Element("rf", "cavity", voltage=1e6, harmonic=30, phase=2.9), cells=40)
    path = write_lattice(lattice, tmp_path / "a.lte").path
    ring, optics = at.load_lattice(path, use="ring", energy=1.5e9), lattice_optics(lattice)
    assert pyat_tunes(ring) == approx((optics.tune_x, optics.tune_y), abs=1e-6)
    assert (ring[0].Voltage, ring[0].phase, ring.harmonic_number) == approx((1e6, np.degrees(2.9), 30))


def test_the_exported_set_is_current(sls2_run):
    """To renew it: mathieu-bridge export lattices/sls2.toml -o lattices/exported"""
    lattice = load_design(SLS2).lattice
    number = re.compile(r"-?\d[\d.]*(?:e[-+]?\d+)?")
    for name in ("sls2.madx", "sls2.json", "sls2.opa"):
        kept, fresh = LATTICES / "exported" / name, sls2_run[0] / name
        assert list(differences(read_lattice(kept), lattice)) == []
        # The last digits depend on the machine's linear algebra.
        if name.endswith(".json"):
            assert (
                json.loads(kept.read_text())["elements"][1].keys()
                == json.loads(fresh.read_text())["elements"][1].keys()
            )
        else:
            assert number.sub("0", kept.read_text()).split() == number.sub("0", fresh.read_text()).split()
        assert f"mathieu-bridge {__version__}" in kept.read_text()
    assert madx_summary(LATTICES / "exported" / "sls2.madx", "sls2")["q2"] == approx(0.35, abs=1e-7)


@pytest.mark.parametrize("key", FORMATS)
def test_only_our_own_files_are_replaced(key, tmp_path):
    (first,) = export(slice_cell(tuned(), 8), tmp_path, [key])
    (second,) = export(slice_cell(tuned(), 16), tmp_path, [key])
    assert first.path.read_bytes() == second.data != first.data
    first.path.write_text("my own ring")
    with pytest.raises(InputError, match="Move it"):
        export(slice_cell(tuned(), 16), tmp_path, [key])
    assert first.path.read_text() == "my own ring"
