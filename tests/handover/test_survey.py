"""Floor coordinates against MAD-X's SURVEY, and source points and shifts against plain geometry."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
import tfs
from pytest import approx

from mathieu_bridge import Element, InputError, Lattice, Line, read_lattice
from mathieu_bridge.exporters import to_madx
from mathieu_bridge.plots import plot_survey
from mathieu_bridge.rings import survey
from support import LATTICES, command, madx

HOST = LATTICES / "host.opa"
COORDINATES = ("S", "X", "Y", "Z", "THETA", "PHI", "PSI")
WINDING = """
beam, particle=electron, energy=3;
d: drift, l=1.3;
flat: sbend, l=2, angle=0.9;
back: sbend, l=0.5, angle=-0.2;
up: sbend, l=1, angle=0.3, tilt=-pi/2;
down: rbend, l=1, angle=0.3, tilt=pi/2;
rolled: sbend, l=1.5, angle=-0.15, tilt=0.4;
thin: multipole, knl={0.05}, lrad=0.2, tilt=0.7;
turn: srotation, angle=0.11;
q: quadrupole, l=0.3, k1=1, tilt=0.3;
part: line=(d, flat, q, up, d, down, back, rolled, turn, thin, d);
winding: line=(12*part);
use, sequence=winding;
"""


def square(straights=(4.0, 4.0, 4.0, 4.0), radius=2.0):
    """Four quarter circles, each followed by a straight."""
    bend = Element("b", "bend", radius * math.pi / 2, math.pi / 2)
    row = [e for length in straights for e in (bend, Element("d", "drift", length))]
    return Lattice(Line("square", tuple(row)), 1e9)


def test_the_file_equals_madx_with_vertical_rolled_and_negative_bends(tmp_path):
    source = tmp_path / "winding.madx"
    source.write_text(WINDING)
    start = "--origin", 10, -2, 300, "--direction-deg", 400, 5, -20
    said = command("survey", source, "-o", tmp_path / "floor.tfs", *start, "--force").stdout
    assert "no closed ring" in said
    with madx(WINDING) as engine:
        angles = dict(zip(("theta0", "phi0", "psi0"), np.radians([400, 5, -20]).tolist(), strict=True))
        theirs = engine.survey(x0=10, y0=-2, z0=300, **angles).dframe().iloc[1:-1]
        engine.readtable(file=str(tmp_path / "floor.tfs"), table="ours")
        ours = {key: engine.table.ours[key.lower()] for key in COORDINATES}
    assert np.ptp(theirs.y) > 1
    assert np.ptp(theirs.theta) > math.tau
    for key in COORDINATES:
        assert ours[key] == approx(theirs[key.lower()].to_numpy(), abs=1e-9, rel=0), key


@pytest.mark.long
def test_a_ring_of_periods_equals_madx_and_closes():
    ring = read_lattice(HOST)
    found = survey(ring)
    with to_madx(ring.whole()) as engine:
        theirs = engine.survey().dframe()
    thick = found.table[found.table.L > 0]
    for key in ("X", "Z", "THETA"):
        nearest = np.abs(theirs.s.to_numpy()[:, None] - thick.S.to_numpy()).argmin(axis=0)
        assert thick[key].to_numpy() == approx(theirs[key.lower()].to_numpy()[nearest], abs=1e-9, rel=0)
    assert found.closure < 1e-9


def test_it_says_by_how_much_a_ring_stays_open():
    assert survey(square((4.0, 4.003, 4.0, 4.0))).closure == approx(0.003)
    overbent = Lattice(Line("over", (square().line, Element("k", "thin_bend", angle=2e-4))), 1e9)
    assert survey(overbent).closure_angle == approx(2e-4)


def test_source_points_lie_in_the_middle_of_straights_and_bends():
    found = survey(square())
    bend, straight = found.sources[["X", "Z", "THETA"]].to_numpy()[:2]
    assert bend == approx((math.sqrt(2) - 2, math.sqrt(2), -math.pi / 4))
    assert straight == approx((-4, 2, -math.pi / 2))
    assert found.table.SOURCE.tolist()[:4] == ["bend_1", "straight_1", "bend_2", "straight_2"]


def test_a_bend_without_a_field_holds_an_undulators_place():
    ring = square()
    row = [replace(e, kind="bend") for e in ring.line.elements]
    assert survey(Lattice(Line("held", tuple(row)), 1e9)).sources.equals(survey(ring).sources)


def poles(periods):
    """0.1 m each. At a period's start and in its middle the orbit has its largest slope."""
    up, down = (Element(name, "bend", 0.05, angle) for name, angle in (("up", 0.02), ("down", -0.02)))
    return [down, up] * periods


@pytest.mark.parametrize("start", [0, 7])
def test_a_wiggler_of_bends_is_one_source_on_the_axis_of_its_straight(start):
    """With `start` = 7 the ring begins among the poles."""
    end, gap = Element("end", "bend", 0.1, 0.01), Element("d", "drift", 1.4)
    bend, _, *rest = square().line.elements
    row = [bend, gap, end, *poles(10), replace(end, angle=-0.01), gap, *rest]
    found = survey(Lattice(Line("wiggling", (*row[start:], *row[:start])), 1e9)).sources
    assert found.KIND.value_counts().to_dict() == {"bend": 4, "straight": 4, "wiggler": 1}
    (wiggler,) = found[found.KIND == "wiggler"].itertuples()
    straights = found[found.KIND == "straight"]
    assert approx(1.2) == wiggler.L
    assert straights.L.tolist() == approx([4] * 4)
    assert np.diff(straights.THETA) == approx([-math.pi / 2] * 3)
    assert approx(straights.THETA.iloc[0]) == wiggler.THETA


@pytest.mark.parametrize("bends", [poles(2), [*poles(5), Element("b", "bend", 0.05, -0.001)]])
def test_a_chicane_and_a_row_that_turns_the_beam_are_no_wigglers(bends):
    gap = Element("d", "drift", 1.0)
    assert "wiggler" not in survey(Lattice(Line("row", (gap, *bends, gap)), 1e9)).sources.KIND.tolist()


def test_a_floor_plan_needs_no_energy(tmp_path):
    source = tmp_path / "bare.madx"
    source.write_text("b: sbend, l=1, angle=pi/2; d: drift, l=3; ring: line=(4*(b, d));")
    assert "energy" not in command("survey", source, "-o", tmp_path / "floor.tfs").stderr
    assert "no beam energy" in command("sheets", source, "-o", tmp_path / "sheets").stderr


def test_a_format_that_holds_no_energy_needs_none(tmp_path):
    source = tmp_path / "bare.lte"
    source.write_text("b: sben, l=1, angle=1.5707963267949\nd: drif, l=3\nring: line=(4*b, d)\n")
    assert "7 m long" in command("survey", source, "-o", tmp_path / "floor.tfs").stdout


def test_both_halves_of_a_vertical_chicane_are_sources():
    up, down = (Element("v", "bend", 1.0, angle, tilt=math.pi / 2) for angle in (0.1, -0.1))
    gap = Element("d", "drift", 0.5)
    row = (*square().line.elements, up, gap, down, gap)
    assert (survey(Lattice(Line("chicane", row), 1e9)).sources.KIND == "bend").sum() == 6


def test_a_bends_source_is_at_its_strongest_field_also_in_its_mirror_image():
    weak, strong = Element("b1", "bend", 1.0, 0.1), Element("b2", "bend", 0.2, 0.1)
    gap = Element("d", "drift", 0.5)
    found = survey(Lattice(Line("pair", (weak, strong, gap, strong, weak, gap)), 1e9))
    assert found.sources.S.tolist() == approx([1.1, 1.8])


def test_shifts_against_a_ring_with_a_larger_radius():
    """Each straight moves outwards by the change of radius."""
    shifts = survey(square(radius=2.01), (5, 1, 7), (0.3, 0, 0), against=square()).shifts
    assert shifts[["SHIFT", "ACROSS", "ALONG", "TURN"]].to_numpy() == approx(
        np.tile([0.01, 0.01, 0, 0], (4, 1))
    )
    assert shifts.SHIFT_FROM_START.iloc[1] == approx(0.02)


def test_a_straight_that_turns():
    row = list(square().line.elements)
    row[0] = replace(row[0], angle=math.pi / 2 - 1e-3)
    row[2] = replace(row[2], angle=math.pi / 2 + 1e-3)
    shifts = survey(Lattice(Line("turned", tuple(row)), 1e9), against=square()).shifts
    assert shifts.TURN_FROM_START.tolist() == approx([1e-3, 0, 0, 0], abs=1e-12)
    assert shifts.TURN[0] - shifts.TURN[1] == approx(1e-3)


def test_straights_are_paired_when_the_rings_start_elsewhere_or_one_has_fewer():
    shifts = survey(square((6, 3, 6, 3)), against=square((3, 6, 3, 6))).shifts
    assert shifts.SHIFT.max() < 1e-12
    row = list(square().line.elements)
    row[3] = Element("q", "quadrupole", 4.0, kn=(0, 0.01))
    shifts = survey(square(), against=Lattice(Line("filled", tuple(row)), 1e9)).shifts
    assert shifts.NAME.tolist() == ["straight_1", "straight_3", "straight_4"]
    assert shifts.SHIFT.max() < 1e-12


def test_a_straight_that_a_quadrupole_parts_counts_as_one():
    first, *others, _ = square((9, 9, 9, 9)).line.elements
    long, short = Element("d", "drift", 6.0), Element("d", "drift", 2.5)
    row = short, first, *others, long, Element("q", "quadrupole", 0.5, kn=(0, 0.01))
    shifts = survey(Lattice(Line("parted", row), 1e9), against=square((9, 9, 9, 9))).shifts
    assert shifts.NAME.tolist() == ["straight_5+straight_1", "straight_2", "straight_3", "straight_4"]
    assert shifts.SHIFT.max() < 1e-12


def test_the_plot_has_a_bends_outline_to_scale():
    (ax,) = plot_survey(survey(square())).axes
    (outline,) = ax.patches
    x, y = outline.get_xy().T
    assert abs(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2 == approx(math.pi * 0.5, rel=0.01)
    assert ax.get_aspect() == 1


def test_the_plot_of_a_ring_without_straights_has_a_whole_bend():
    half = (
        Element("q", "quadrupole", 9.0, kn=(0, 0.01)),
        Element("d", "drift", 0.5),
        Element("b", "bend", 2.0, math.pi),
    )
    (ax,) = plot_survey(survey(Lattice(Line("racetrack", half), 1e9, 2))).axes
    assert ax.get_title().endswith("from s = 0.000 to 11.500 m")


def test_a_ring_that_turns_the_other_way_is_mirrored():
    row = [replace(e, angle=-e.angle) for e in square(radius=2.01).line.elements]
    shifts = survey(square(), against=Lattice(Line("mirrored", tuple(row)), 1e9)).shifts
    assert shifts.ACROSS.tolist() == approx([-0.01] * 4)


def test_the_command_writes_sources_and_json(tmp_path):
    files = "-o", tmp_path / "a.csv", "--sources", tmp_path / "sources.tfs"
    data = json.loads(command("survey", HOST, *files, "--against", HOST, "--json").stdout)
    assert len(data["shifts"]) == 8
    assert tfs.read(tmp_path / "sources.tfs").X.tolist() == approx([each["x"] for each in data["sources"]])


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--origin", "nan", 0, 0], "three finite numbers"),
        (["--straight-m", 0], "above 0"),
        (["--against", HOST, "--straight-m", 9], "no straight to compare"),
        (["--plot", "a.jpg"], "extension"),
        (["--sources", "a.tfs"], "its own file"),
        (["--against-segment", "ring"], "does not apply"),
    ],
)
def test_bad_input_writes_nothing(words, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cause in command("survey", HOST, "-o", "a.tfs", *words, status=2).stderr
    assert list(tmp_path.iterdir()) == []


def test_an_origin_needs_three_numbers():
    with pytest.raises(InputError, match="origin"):
        survey(square(), (1, 2))
