"""What optics do not show: walls, the planes of correctors and monitors, and the radiation switch."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from mathieu_bridge import Element, read_lattice
from mathieu_bridge.codes.table import FORMATS
from mathieu_bridge.exporters import madx as madx_writer, to_madx, write_lattice
from mathieu_bridge.lattice.losses import texts_of
from mathieu_bridge.tracking import track
from mathieu_bridge.validation import convert
from support import CASES, fodo, needs, steerable

TILTED = CASES / "madx/aperture_tilted.madx"
FORMAT_KEYS = ["madx", "json", "opa", "elegant", "bmad", "xsuite"]


def target(folder, key):
    if key == "xsuite":
        pytest.importorskip("xtrack")
    elif key in ("elegant", "bmad"):
        needs(key)
    return folder / f"result{FORMATS[key].suffixes[0]}"


def edge(lattice):
    """The largest start in x [mm] that survives 20 turns."""
    starts = np.zeros((6, 60))
    starts[0] = 0.25e-3 * np.arange(1, 61)
    return 0.25 * np.argmax(np.isnan(track(lattice, starts, 20)[0]))


@pytest.mark.parametrize("key", FORMAT_KEYS)
def test_the_walls_of_a_rolled_magnet_stay_where_they_are(tmp_path, key):
    done = convert(TILTED, target(tmp_path, key))
    assert done.report.passed
    assert sum("particles as expected" in note for note in done.report.notes) == 2
    assert (
        edge(read_lattice(done.written.path, energy=2e9))
        == edge(read_lattice(TILTED))
        == pytest.approx(2.6, abs=0.2)
    )


def test_walls_that_a_code_takes_otherwise_than_we_meant_fail(tmp_path, monkeypatch):
    right = madx_writer._aperture
    monkeypatch.setattr(madx_writer, "_aperture", lambda e: [text for text in right(e) if "tilt" not in text])
    slit = Element("slit", "marker", aperture=(0.02, 0.003), wall_place=(0, 0, math.pi / 5, False))
    write_lattice(fodo(slit), tmp_path / "a.json")
    problems = convert(tmp_path / "a.json", tmp_path / "b.madx").report.problems
    assert any("In the result" in text and "fare otherwise in MAD-X" in text for text in problems)
    assert any("another shape or place" in text for text in problems)


@pytest.mark.parametrize("key", FORMAT_KEYS)
def test_each_corrector_keeps_its_plane(tmp_path, key):
    done = convert(CASES / "madx/one_plane_correctors.madx", target(tmp_path, key))
    row = read_lattice(done.written.path, energy=1e9).whole().line.elements
    expected = {"x": 32, "y": 32} if key == "opa" else {"x": 16, "y": 16, "xy": 16}
    assert Counter(e.planes for e in row if e.kind == "corrector") == expected
    assert done.report.passed


def test_madx_has_the_classes_and_opa_lists_what_it_lacks(tmp_path):
    devices = [Element(f"m{planes}", "monitor", planes=planes) for planes in "xy"]
    ring = fodo(
        *devices, Element("v", "corrector", vkick=1e-5, planes="y"), Element("inj", "corrector", planes="")
    )
    with to_madx(ring) as engine:
        classes = [engine.elements[name].base_type.name for name in ("mx", "my", "v", "inj")]
        assert (classes, engine.elements.v.kick) == (["hmonitor", "vmonitor", "vkicker", "tkicker"], 1e-5)
    lost = " ".join(texts_of(write_lattice(ring, tmp_path / "a.opa").losses, "planes"))
    assert "monitor of one plane" in lost
    assert "no orbit corrector" in lost


@pytest.mark.parametrize("key", FORMAT_KEYS)
@pytest.mark.parametrize("is_on", [False, True])
def test_the_radiation_switch_is_carried_or_listed(tmp_path, key, is_on):
    written = write_lattice(replace(steerable(), radiates=is_on), target(tmp_path, key))
    is_listed = any("switch for the radiation" in loss.text for loss in written.losses)
    assert is_listed == (is_on and key == "opa")
    if is_on or key != "elegant":  # whose magnets radiate wherever the RF is phased for it
        assert read_lattice(written.path, energy=1.5e9).radiates == (is_on and key != "opa")
