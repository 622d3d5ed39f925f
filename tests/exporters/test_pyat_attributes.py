"""Whatever a pyAT element or ring carries is written as data, or listed as lost. pyAT loads each file."""

import json
import math

import at
import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import read_lattice
from mathieu_bridge.exporters import to_pyat, write_lattice
from support import CASES, command, pyat_tunes

SOURCE = CASES / "at" / "list_attribute.json"
ALL = ".json .repr .mat .m"
# Each attribute, with the formats that must keep it.
ATTRIBUTES = {
    "Plain": ('QF (arc 2) 5" 100% µ', ALL),
    "Empty": ("", ALL),
    "Flag": (True, ALL),
    "Infinite": (-math.inf, ALL),
    "Table": ([[1.5, 2], [3, 1e-20]], ALL),
    "Long": (list(range(1500)), ALL),
    "Record": ({"unit": "A", "limits": [1, 2]}, ALL),
    "Comma": ("arc 2, left", ".json .repr .mat"),
    "Lines": ("one\ntwo", ".json .repr .mat"),
    "Folder": ("C:\\new\\", ".json .repr .mat"),
    "Open": ("a (b", ".json .repr .mat"),
    "Quoted": ("'a'", ".json .repr .mat"),
    "Curly": ("a’+str(1)+’b", ".json .repr .mat"),
    "Word": ("placeholder", ".json .repr .mat"),
    "AByPass": (1, ".json .repr .mat"),
    "Supplies": (["PS1", "PS22"], ".json .repr .mat"),
    "Nested": ({"a": {"b": 1}}, ".json .repr .mat"),
    "Null": (None, ".json .repr"),
    "Ragged": ([[1], [2, None]], ".json .repr"),
    "Serial": (2**60 + 1, ".json .repr"),
    "OddKeys": ({"a b": 1}, ".json .repr"),
    "NoKeys": ({}, ".json .repr"),
    "two words": (1, ".json .repr"),
    "a=1, b": (1, ".json .repr"),
    "_own": (1, ".json .repr"),
    "lambda": (1, ALL),
    "copy": (1, ""),
}


def source_with(folder, of_element, of_ring=()):
    content = json.loads(SOURCE.read_text())
    content["elements"][0].update(of_element)
    content["properties"].update(of_ring)
    path = folder / "source.json"
    path.write_text(json.dumps(content))
    return path


def plain(value):
    """MATLAB's arrays and cells as Python's lists."""
    if isinstance(value, np.ndarray):
        return value.item() if value.size == 1 else plain(value.tolist())
    if isinstance(value, list):
        return [plain(entry) for entry in value]
    if isinstance(value, dict):
        return {key: plain(entry) for key, entry in value.items()}
    return value


@pytest.mark.parametrize("suffix", ALL.split())
@pytest.mark.parametrize("owner", ["element", "ring"])
def test_each_attribute_is_kept_or_listed_as_lost(owner, suffix, tmp_path):
    values = {name: value for name, (value, _) in ATTRIBUTES.items()}
    if owner == "ring":
        del values["copy"], values["_own"]
        source = source_with(tmp_path, {}, values)
    else:
        source = source_with(tmp_path, values)
    written = write_lattice(read_lattice(source), tmp_path / f"out{suffix}")
    ring = at.load_lattice(written.path)
    found = vars(ring if owner == "ring" else ring[0])
    lost = {name for name in values if any(repr(name) in loss.text for loss in written.losses)}
    kept = {name: value for name, value in values.items() if suffix in ATTRIBUTES[name][1].split()}
    assert {name: plain(found[name]) for name in values if name in found} == kept
    assert lost == set(values) - set(kept)
    assert pyat_tunes(ring) == approx([4.148056, 3.192874], abs=1e-6)

    again = read_lattice(written.path)
    for other in ALL.split():
        assert len(at.load_lattice(write_lattice(again, tmp_path / f"again{other}").path)) == len(ring)


def test_an_m_file_has_matlabs_quotes_and_we_read_them(tmp_path):
    text = "arc's 2\" QF"
    written = write_lattice(read_lattice(source_with(tmp_path, {"Device": text})), tmp_path / "out.m")
    assert "'Device', 'arc''s 2\" QF'" in written.path.read_text()
    assert to_pyat(read_lattice(written.path))[0].Device == text


@pytest.mark.parametrize(("literal", "text"), [("\"a''s\"", "a''s"), ("'a, (b'", "a, (b")])
def test_the_texts_of_other_writers_of_m_files_are_read(literal, text, tmp_path):
    path = write_lattice(read_lattice(source_with(tmp_path, {"Device": "x"})), tmp_path / "out.m").path
    path.write_text(path.read_text().replace("'x'", literal))
    assert to_pyat(read_lattice(path))[0].Device == text


def test_convert_says_what_is_lost(tmp_path):
    assert "not kept: the attribute 'Supplies'" in command("convert", SOURCE, tmp_path / "out.m").stdout
