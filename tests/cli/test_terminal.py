"""Output fits the terminal, and says what matters first."""

import re

import pytest

from mathieu_bridge.cli import terminal
from support import SLS2, cell_file, command


def test_the_default_table_is_short_and_fits_80_columns(sls2_run):
    output = sls2_run[1].stdout
    table = output[output.index("quantity") : output.index("rows are shown")].splitlines()
    assert output.index("PASS: 61 of 61") < output.index("quantity")
    assert sum(line.endswith(" pass") for line in table) == 12
    assert max(map(len, table)) <= 80
    assert not re.search(r"e-1[4-9]", output)


@pytest.mark.parametrize("width", [60, 80])
@pytest.mark.long
def test_all_rows_and_every_failure_fit_the_terminal(width, tmp_path, monkeypatch):
    cell = cell_file(tmp_path)
    command("export", cell, "-o", tmp_path)
    path = tmp_path / "demo.madx"
    path.write_text(path.read_text() + "demo_b07, k1=-1.7;")
    files = path, tmp_path / "demo.json", tmp_path / "demo.opa"
    monkeypatch.setenv("COLUMNS", str(width))
    short = command("validate", cell, *files, status=1).stdout
    everything = command("validate", cell, *files, "--all", status=1).stdout
    assert max(map(len, (short + everything).splitlines())) <= width
    assert short.count("FAIL (engine)") == everything.count("FAIL (engine)") > 5
    assert everything.count(" pass\n") > short.count(" pass\n")
    assert "OPA>pyAT" in everything


def test_rounding_noise_is_shown_as_zero():
    assert re.search(r"^chromaticity x, exact +0$", command("optics", SLS2).stdout, re.MULTILINE)


def test_a_long_list_of_renamed_elements_is_cut(tmp_path):
    names = [f"drift_{number}" for number in range(300)]
    definitions = "".join(f"{name} : drift, l = 1;" for name in names)
    (tmp_path / "a.opa").write_text(f"energy = 1; {definitions} line1 : {', '.join(names)};")
    assert "and 296 more" in command("convert", tmp_path / "a.opa", tmp_path / "a.madx").stdout


def test_long_work_gives_lines_in_a_pipe(tmp_path, monkeypatch):
    monkeypatch.setattr(terminal, "PROGRESS_INTERVAL", 0.01)
    assert re.search(r"^\[\d+ s\] pyAT: ", command("validate", cell_file(tmp_path)).stderr, re.MULTILINE)
