"""No command replaces what it has read, an edited file that was not named, or a write-protected one."""

import stat
import sys

import pytest

from mathieu_bridge import InputError, read_lattice, rings
from mathieu_bridge.exporters import export, write_lattice
from mathieu_bridge.support.files import RECORD
from mathieu_bridge.validation import convert, write_retuned
from support import LATTICES, cell_file, command, fodo, needs, steerable


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def refused(folder, *words):
    before = snapshot(folder)
    output = command(*words, status=2).output
    assert snapshot(folder) == before
    return output


def edit(path):
    path.write_bytes(path.read_bytes() + b"\n! my own line\n")


@pytest.mark.parametrize(
    ("suffix", "statement"),
    [("madx", 'call, file="base.madx";'), ("bmad", "call, file = base.bmad"), ("lte", "#include: base.lte")],
)
def test_a_called_file_is_not_replaced(suffix, statement, tmp_path):
    if suffix == "bmad":
        needs("bmad")
    base = write_lattice(fodo(), tmp_path / f"base.{suffix}").path
    (top := tmp_path / f"top.{suffix}").write_text(statement + "\n")
    assert "is an input file" in refused(tmp_path, "convert", top, base, "--energy-gev", 2)
    assert "is an input file" in refused(
        tmp_path, "retune", top, "-o", base, "--tunes", 2.2, 3.3, "--energy-gev", 2
    )


def test_a_file_that_a_macro_calls_is_not_replaced(tmp_path):
    base = write_lattice(fodo(), tmp_path / "base.madx").path
    (top := tmp_path / "top.madx").write_text(
        f'load(name): macro = {{ call, file=name; }}; exec, load("{base}");'
    )
    assert "is an input file" in refused(tmp_path, "convert", top, base, "--run-programs")


@pytest.mark.long
def test_python_keeps_a_called_file_too(tmp_path):
    base = write_lattice(read_lattice(LATTICES / "host.opa"), tmp_path / "base.madx").path
    (top := tmp_path / "top.madx").write_text('call, file="base.madx";')
    with pytest.raises(InputError, match="is an input file"):
        convert(top, base)
    with pytest.raises(InputError, match="is an input file"):
        write_retuned(top, base, (15.18, 6.64))


def test_python_may_write_read_and_write_its_own_export(tmp_path):
    (file,) = export(fodo(), tmp_path, ["opa"])
    export(read_lattice(file, energy=2e9), tmp_path, ["opa"])
    assert read_lattice(file).energy == 2e9
    write_lattice(read_lattice(file, energy=3e9), file)
    assert read_lattice(file).energy == 3e9


def test_an_edited_run_file_is_kept(tmp_path):
    write_lattice(fodo(), tmp_path / "a.lte")
    write_lattice(read_lattice(LATTICES / "host.opa"), tmp_path / "a.lte")
    edit(tmp_path / "a.ele")
    assert "a.ele exists, and was edited" in refused(
        tmp_path, "convert", LATTICES / "host.opa", tmp_path / "a.lte"
    )


def test_an_export_is_replaced_until_it_is_edited(tmp_path):
    command("export", cell_file(tmp_path), "-o", tmp_path)
    first = (tmp_path / "demo.madx").read_bytes()
    command("export", cell_file(tmp_path), "-o", tmp_path, "--slices", 16)
    assert (tmp_path / "demo.madx").read_bytes() != first
    edit(tmp_path / "demo.madx")
    assert "demo.madx exists, and was edited" in refused(
        tmp_path, "export", tmp_path / "demo.toml", "-o", tmp_path
    )


@pytest.mark.long
def test_sheets_keep_a_users_table_and_an_edited_pole(tmp_path):
    (tmp_path / "magnets.csv").write_text("name,price\n")
    assert "magnets.csv exists" in refused(tmp_path, "sheets", LATTICES / "host.opa", "-o", tmp_path)
    command("sheets", LATTICES / "host.opa", "-o", tmp_path / "new")
    *_, other, pole = sorted((tmp_path / "new" / "poles").glob("*.csv"))
    edit(pole)
    command("sheets", write_lattice(fodo(), tmp_path / "fodo.opa").path, "-o", tmp_path / "new")
    assert (pole.exists(), other.exists()) == (True, False)


def test_a_replaced_file_keeps_its_mode_and_a_protected_one_stays(tmp_path):
    words = "twiss", LATTICES / "host.opa", "-o", (table := tmp_path / "a.csv")
    table.write_text("old")
    table.chmod(0o600)
    command(*words)
    assert (stat.S_IMODE(table.stat().st_mode), "BETX" in table.read_text().upper()) == (0o600, True)
    table.chmod(0o444)
    assert "write-protected" in refused(tmp_path, *words)


@pytest.mark.parametrize(
    "words",
    [
        "upgrade {host} -o /proc/out",
        "errors {host} -o /proc/out",
        "optimise {host} -o /proc/a.opa",
        "magnets {host} -o /proc/a.toml",
        "retune {host} --scan -o /proc/a.opa",
        "aperture {host} --plot /proc/a.png",
    ],
)
@pytest.mark.skipif(sys.platform != "linux", reason="not even root can write in /proc")
def test_a_search_tries_its_output_before_it_reads_its_input(words, tmp_path):
    assert "cannot be written" in refused(tmp_path, *words.format(host=tmp_path / "missing.opa").split())


def test_upgrade_finds_an_edited_ring_before_its_search(tmp_path, monkeypatch):
    monkeypatch.setattr(rings, "upgrade", lambda *_, **__: pytest.fail("the search began"), raising=False)
    (tmp_path / "host_upgraded.madx").write_text("! mine")
    assert "host_upgraded.madx exists" in refused(tmp_path, "upgrade", LATTICES / "host.opa", "-o", tmp_path)


def test_an_absurd_chromaticity_gets_a_message(tmp_path):
    words = "retune", LATTICES / "host.opa", "-o", tmp_path / "a.opa", "--chromaticity", "1e300", 1
    assert "give values within" in refused(tmp_path, *words)


@pytest.mark.long
def test_a_study_without_checksums_goes_on_and_an_edited_report_is_kept(tmp_path):
    ring = write_lattice(steerable(), tmp_path / "small.json").path
    words = (
        "errors",
        ring,
        "-o",
        tmp_path / "study",
        "--turns",
        10,
        "--workers",
        1,
        "--correct",
        "orbit",
        "--seeds",
    )
    command(*words, 1)
    (tmp_path / "study" / RECORD).unlink()
    command(*words, 2)
    edit(tmp_path / "study" / "small.errors.html")
    assert "small.errors.html exists" in refused(tmp_path, *words, 3)
