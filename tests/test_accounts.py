"""Results as paragraphs and tables."""

from mathieu_bridge import Target, lattice_optics, match, read_lattice, rings
from mathieu_bridge.reports import blocks
from mathieu_bridge.reports.labels import LABELS, named, table_of
from mathieu_bridge.support.tables import Table
from support import ROOT


def test_a_match_shows_each_target_and_the_bound_in_its_way():
    ring = read_lattice(ROOT / "lattices/host.opa")
    k1 = ring["q1"].k1
    targets = [Target("tune_y", 6.66), Target("beta_y", highest=1000, at="*")]
    found = match(ring, ["q1.k1"], targets, bounds={"q1.k1": (k1 - 1e-5, k1 + 1e-5)})
    lines = [line.split() for line in repr(found).splitlines()]
    assert lines[0] == ["target", "wanted", "before", "after", "met"]
    missed = found.targets[0]
    assert lines[1] == ["tune_y", "6.66", f"{missed.before:.8g}", f"{missed.after:.8g}", "NO"]
    assert (lines[2][3:5], lines[2][-1]) == (["<=", "1000"], "yes")
    assert lines[5][-1] == found.varied[0].bound != ""
    assert str(found).endswith("\n".join(found.problems))
    assert found._repr_html_().count("font-weight: bold") == 1


def test_a_table_shows_each_figure_in_the_unit_of_its_label():
    old = {"emittance": 1.25e-10, "touschek_lifetime": 9000.0, "chromaticity_x": -1e-13, "jx": None}
    new = {"emittance": 4e-11, "energy_spread": 1.1e-3, "rf_voltage": 1.8e6}
    keys = ["emittance", *named("{} at 1 A", "touschek_lifetime"), "chromaticity_x", "jx", "energy_spread"]
    assert table_of({"old": old, "new": new}, keys, missing="-").rows == [
        ("emittance [pm]", "125", "40"),
        ("Touschek lifetime at 1 A [h]", "2.5", "-"),
        ("chromaticity x", "0.000", "-"),
        ("energy spread [%]", "-", "0.11"),
    ]


def test_every_unit_with_a_prefix_has_its_factor():
    unscaled = {label.unit for label in LABELS.values() if label.scale == 1}
    assert unscaled <= {"", "m", "1/m", "1/m^2", "1/m^3", "1/m^4", "T", "T/m", "photons/s/0.1 %"}


def test_a_narrow_table_cuts_no_number_and_takes_no_name_as_markup():
    numbers = ["-1.234567891e-11", "9.876543219e+100", "5.555555555e-05"]
    table = Table(("", "a", "b", "c"), [("[bold]q[/bold] :smile: \x1b[2J with a long name", *numbers)], [0])
    for width in range(20, 100, 7):
        text = table.as_text(width)
        assert (set(numbers) <= set(text.split()), "\x1b" in text) == (True, False)
        assert width < 40 or max(map(len, text.splitlines())) <= width
    assert table.as_text().splitlines()[1].startswith("[bold]q[/bold] :smile: ?[2J")
    assert "\x1b[1;31m" in table.as_text(coloured=True)


def test_jupyter_shows_every_table_of_a_result():
    ring = read_lattice(ROOT / "lattices/host.opa")
    optics = rings.ring_figures(ring), lattice_optics(ring), rings.magnet_list(ring)
    for result in (*optics, rings.inspect_ring(ring), rings.survey(ring), rings.magnet_sheets(ring)):
        tables = [block for block in blocks(result) if isinstance(block, Table)]
        assert result._repr_html_().count("<table>") == len(tables) > 0
