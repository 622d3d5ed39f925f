"""Programs and cell files written for a release keep working. Its record is never edited."""

import json

import pytest
from pytest import approx

from released import surface

RELEASE = json.loads((surface.HERE / "c33482c.json").read_text())
POSITIONAL = "POSITIONAL_OR_KEYWORD"


def check_old_calls_work(old, new):
    """Old parameters keep their name, place and default, and new ones are optional."""
    current = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        assert name in current
        new_place, new_kind, new_default = current.pop(name)
        if kind == POSITIONAL:
            assert (name, new_place, new_kind) == (name, place, kind)
        if default != "required":
            assert (name, new_default) == (name, default)
    assert [name for name, (_, _, default) in current.items() if default == "required"] == []


@pytest.fixture(scope="module")
def python_names():
    return surface.python_names()


@pytest.mark.parametrize("name", RELEASE["python"])
def test_python_names(name, python_names):
    old, new = RELEASE["python"][name], python_names[name]
    assert set(old.get("parents", ())) <= set(new.get("parents", ()))
    if "parameters" in old:
        check_old_calls_work(old["parameters"], new["parameters"])
    for member, parameters in old.get("members", {}).items():
        assert member in new["members"]
        if parameters is not None:
            check_old_calls_work(parameters, new["members"][member])


@pytest.mark.parametrize("name", RELEASE["commands"])
def test_commands_and_flags(name):
    old, new = RELEASE["commands"][name], surface.commands()[name]
    assert new["arguments"] == old["arguments"]
    for flag, option in old["options"].items():
        now = new["options"].pop(flag)
        assert set(option["choices"]) <= set(now["choices"])
        assert now | {"choices": None} == option | {"choices": None}, flag
    assert [flag for flag, option in new["options"].items() if option["required"]] == []


def test_json_keys_and_arrays(tmp_path):
    now = surface.output_keys(tmp_path)
    missing = {name: set(keys) - set(now[name]) for name, keys in RELEASE["keys"].items()}
    assert {name: keys for name, keys in missing.items() if keys} == {}


@pytest.mark.parametrize("name", RELEASE["cell_files"])
def test_cell_files_give_the_same_lattice(name):
    old, new = RELEASE["cell_files"][name], surface.figures(surface.CELL_FILES / name)
    assert (new["name"], new["counts"]) == (old["name"], old["counts"])
    # An achromat's search for its quadrupoles ends in a flat valley. In the release itself, a change in the
    # last digit of a tune moves them by 2e-3, and with them the natural chromaticity and m.
    searched = 2e-3 if "achromat" in name else 1e-9
    assert new["cell"][:6] == approx(old["cell"][:6], rel=1e-9)
    assert new["cell"] == approx(old["cell"], rel=searched)
    assert new["lattice"][:3] == approx(old["lattice"][:3], rel=1e-9)
    assert new["lattice"] == approx(old["lattice"], rel=searched)
    assert new["emittance"] == approx(old["emittance"], rel=1e-9, abs=0)
