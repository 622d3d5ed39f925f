"""The help is whole and grouped, and no option is ignored."""

import inspect

import pytest

from mathieu_bridge.cli import main
from support import LATTICES, SLS2, command

HOST = LATTICES / "host.opa"
MAGNETS = LATTICES / "magnets-288m.toml"
OPA = LATTICES / "exported" / "sls2.opa"


def test_each_command_is_in_one_group():
    assert sorted(name for names in main.sections.values() for name in names) == sorted(main.commands)


def test_the_help_has_whole_summaries_within_80_columns():
    text = command("--help").stdout
    assert max(map(len, text.splitlines())) <= 80
    expected = []
    for heading, names in main.sections.items():
        expected.append(f"{heading}:")
        for name in names:
            expected += [name, inspect.cleandoc(main.commands[name].help).split("\n\n")[0]]
    assert "".join(text.split()).endswith("".join(" ".join(expected).split()))


@pytest.mark.parametrize(
    ("words", "option"),
    [
        (["export", SLS2, "-o", "out", "--format", "madx", "opa"], "--hamiltonian exact"),
        (["run", SLS2, "-o", "out", "--format", "madx"], "--hamiltonian exact"),
        (["convert", HOST, "a.madx"], "--hamiltonian exact"),
        (["convert", HOST, "a.json", "--to", "xsuite"], "--hamiltonian expanded"),
        (["convert", HOST, "a.json", "--json"], "--all"),
        (["validate", SLS2, "--json"], "--all"),
        (["validate", SLS2, OPA], "--tracking"),
        (["run", SLS2, "-o", "out", "--format", "opa"], "--tracking"),
        (["optics", SLS2], "--force"),
        (["inspect", MAGNETS], "--force"),
        (["inspect", HOST, "--json"], "--all"),
        (["upgrade", HOST, "-o", "out", "--aperture-share", 0], "--octupole-per-m4 1e4"),
        (["upgrade", HOST, "-o", "out", "--aperture-share", 0, "--gaps", 0], "--workers 2"),
        (["aperture", MAGNETS], "--force"),
        (["lifetime", MAGNETS, "--current-ma", 100], "--force"),
        (["errors", MAGNETS, "-o", "out"], "--force"),
        (["errors", LATTICES / "steered.opa", "-o", "out"], "--multipole-radius-mm 8"),
        (["twiss", SLS2, "-o", "a.tfs"], "--force"),
        (["export", MAGNETS, "-o", "out"], "--slices 64"),
        (["run", MAGNETS, "-o", "out"], "--slices 64"),
        (["validate", MAGNETS], "--slices 64"),
    ],
)
def test_an_option_that_does_not_apply_is_refused(words, option, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert f"{option.split()[0]} does not apply" in command(*words, *option.split(), status=2).stderr
    assert list(tmp_path.iterdir()) == []


def test_one_pyat_file_is_enough_for_the_hamiltonian(tmp_path):
    command("export", SLS2, "-o", tmp_path, "--format", "madx", "m", "--hamiltonian", "exact")
    assert "BndMPoleSymplectic4E2Pass" in (tmp_path / "sls2.m").read_text()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([SLS2, "-o", "best.madx"], "the result is a cell file"),
        ([MAGNETS, "-o", "best.json", "--for", "aperture"], "the result is a cell file"),
        ([HOST, "-o", "best.toml", "--aperture-mm", 4], "is a lattice file"),
    ],
)
def test_optimise_tells_cell_files_from_lattice_files(words, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cause in " ".join(command("optimise", *words, status=2).stderr.split())
    assert list(tmp_path.iterdir()) == []
