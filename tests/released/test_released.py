"""What the manual of a release shows keeps working, and its stored files open. Records are never edited."""

import json
import shutil
from functools import partial

import pytest
from pytest import approx

from mathieu_bridge import InputError, read_lattice
from mathieu_bridge.cellfile.loading import load_tunnel
from mathieu_bridge.jobs.machine import search_in
from mathieu_bridge.machines import trials
from mathieu_bridge.physics.operation import USUAL_COUPLING, Operation
from mathieu_bridge.rings import Errors
from mathieu_bridge.studies.seed_setup import setup_of
from mathieu_bridge.studies.study_folder import load_study, open_study
from mathieu_bridge.support.workers import InThisProcess
from released import surface
from support import command

RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(surface.HERE.glob("*.json"))}
LATER_DEFAULTS = {
    ("survey", "--origin"): "None",
    ("upgrade", "--gap-m"): "0.12",
}
"""The defaults that have changed. CHANGELOG.md gives the step for each."""
FROM_OPERATION = {
    "--fill": Operation.fill,
    "--coupling": USUAL_COUPLING,
    "--lengthening": Operation.lengthening,
}
"""A command that has --operation takes these defaults from there."""
SEARCHED = ("c4469b7/tunnel-528m.toml", "c4469b7/achromat-288m.toml")
"""These cell files leave so much open that they take seconds to load."""


def recorded(section):
    """A test for each name in this section of each release, which gets the name and what was recorded."""
    cases = [
        pytest.param(name, old, id=f"{commit}-{name}", marks=[pytest.mark.long] if name in SEARCHED else [])
        for commit, release in RELEASES.items()
        for name, old in release[section].items()
    ]
    return pytest.mark.parametrize(("name", "old"), cases)


def check_old_calls_work(old, new, function=None):
    """The parameters that were shown keep their places, names and defaults, and no more are required."""
    defaults = {name: default for name, kind, default in new if kind != "VAR_KEYWORD"}
    positional = [name for name, kind, _ in new if kind.startswith("POSITIONAL")]
    assert positional[: len(old["places"])] == old["places"]
    assert set(old["names"]) <= set(defaults)
    for name, default in old["defaults"].items():
        assert (name, defaults[name]) == (name, LATER_DEFAULTS.get((function, name), default))
    assert list(defaults.values()).count("required") <= old["required"]


@pytest.fixture(scope="module")
def python_names():
    return surface.python_names()


@recorded("python")
def test_python_names(name, old, python_names):
    new = python_names[name]
    assert set(old.get("parents", ())) <= set(new.get("parents", ()))
    if "signature" in old:
        check_old_calls_work(old["signature"], new["parameters"], name)
    for member, signature in old.get("members", {}).items():
        assert member in new["members"]
        if signature:
            check_old_calls_work(signature, new["members"][member][1:])


@recorded("commands")
def test_commands_and_flags(name, old):
    new = surface.commands()[name]
    assert new["arguments"] == old["arguments"]
    for flag, option in old["options"].items():
        now = new["options"].pop(flag)
        if flag in FROM_OPERATION and "--operation" in new["options"]:
            now["default"] = repr(FROM_OPERATION[flag])
        assert set(option["choices"]) <= set(now["choices"])
        expected = {key: value for key, value in option.items() if key != "choices"}
        expected["required"] &= now["required"]  # an option may become optional
        if "default" in option:
            expected["default"] = LATER_DEFAULTS.get((name, flag), option["default"])
        assert {key: now[key] for key in expected} == expected, flag
    assert [flag for flag, option in new["options"].items() if option["required"]] == []


@pytest.mark.long
def test_json_keys_and_arrays(tmp_path):
    now = surface.output_keys(tmp_path)
    for release in RELEASES.values():
        missing = {name: set(keys) - set(now[name]) for name, keys in release["keys"].items()}
        assert {name: keys for name, keys in missing.items() if keys} == {}


@recorded("cell_files")
def test_cell_files_give_the_same_lattice(name, old):
    new = surface.figures(surface.CELL_FILES / name)
    assert (new["name"], new["counts"]) == (old["name"], old["counts"])
    if "unlisted" in name:  # its magnets are left to a search, within the one range of Jx
        assert new["lattice"][:3] == approx(old["lattice"][:3], rel=1e-9)
        assert new["emittance"] < 1.05 * old["emittance"]
        return
    # A file that leaves something to a search gets what that search finds on this processor. The achromat's
    # quadrupoles lie in a flat valley: in the release itself, a change in the last digit of a tune moves them
    # by 2e-3, and with them the natural chromaticity and m. The other two searches shape the bends as well.
    shapes_bends = "tunnel" in name
    searched = 2e-3 if "achromat" in name or shapes_bends else 1e-9
    # A tunnel's search promises its emittance. The harmonics that give it lie in a flat valley too.
    promised = 3 if "tunnel" in name else len(old["cell"])
    bends = searched if shapes_bends else 1e-9
    assert new["cell"][:promised][:6] == approx(old["cell"][:promised][:6], rel=bends)
    assert new["cell"][:promised] == approx(old["cell"][:promised], rel=searched)
    assert new["lattice"][:3] == approx(old["lattice"][:3], rel=1e-9)
    assert new["lattice"] == approx(old["lattice"], rel=searched)
    assert new["emittance"] == approx(old["emittance"], rel=bends, abs=0)


@pytest.mark.long
@pytest.mark.parametrize("release", ["c4469b7", "188e6ea"])
def test_a_stored_study_of_errors_opens_and_goes_on(tmp_path, release):
    folder = shutil.copytree(surface.HERE / "studies" / release, tmp_path / "study")
    stored = json.loads((folder / "ring.errors.json").read_bytes())
    ring = (folder / "seed_1.json").stat().st_mtime_ns
    words = "errors", surface.STEERABLE, "-o", folder, "--seeds", 2, "--turns", 20
    study = json.loads(command(*words, "--json").stdout)
    old, new = study["seeds"]
    assert ({key: old[key] for key in stored["seeds"][0]}, new["failure"]) == (stored["seeds"][0], None)
    assert (folder / "seed_1.json").stat().st_mtime_ns == ring
    assert not study["errors"]["random"]
    row = [line for line in command(*words).stdout.splitlines() if line.startswith("aperture y")][-1]
    assert [float(size) for size in row.split()[-3:]] == approx(
        [1e3 * new["figures"]["aperture_y"]] * 3, 0.01
    )


def test_a_stored_search_for_a_machine_keeps_its_rings_and_rates_them_anew(tmp_path, monkeypatch):
    folder = shutil.copytree(surface.HERE / "studies" / "188e6ea-machine", tmp_path / "front")
    (path,) = (folder / "finished").iterdir()
    stored = json.loads(path.read_bytes())
    tunnel, errors, _ = load_tunnel(folder / "tunnel.toml")
    search = partial(search_in, folder, pool=InThisProcess(), progress=print)
    assert search(trials.Task(tunnel, errors, 5e-3)).found_earlier(stored["job"]) is None

    monkeypatch.delattr(trials, "_linear_design")
    monkeypatch.delattr(trials, "_with_multipoles")
    going_on = search(trials.Task(tunnel, errors, 4e-3))
    going_on._try("first", [trials.Choice(4, (0.4, 0.125), None)])
    trial = search(going_on.task).store[stored["job"]]
    assert trial.emittance == approx(stored["emittance"], rel=1e-9)
    assert trial.design.errors.has_typical_multipoles
    assert 0 < trial.apertures.x < stored["apertures"][0]  # it now ends at the integers
    assert json.loads(path.read_bytes()) == stored


@pytest.mark.parametrize("release", ["c4469b7", "188e6ea"])
def test_a_stored_study_is_known_by_its_ring_and_can_be_compared(tmp_path, release):
    folder = shutil.copytree(surface.HERE / "studies" / release, tmp_path / "study")
    (stored,) = json.loads((folder / "ring.errors.json").read_bytes())["seeds"]
    assert load_study(folder).seeds[0].as_dict() == stored
    (folder / "ring.errors.json").unlink()  # as if it had been stopped
    ring = read_lattice(surface.STEERABLE)
    with pytest.raises(InputError, match="not mixed"):
        open_study(folder, setup_of(ring.with_values({"qf.k1": 1.0001 * ring["qf"].k1}), Errors(), 20, False))
    assert open_study(folder, setup_of(ring, Errors(), 20, False))[1]["1"].as_dict() == stored
