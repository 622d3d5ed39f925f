"""An inspected, an upgraded and a spliced ring, as paragraphs and tables."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..comparison.results import BRIGHTNESS_UNIT
from ..physics.undulator import USUAL_UNIT
from ..rings.magnet_table import magnet_list
from ..studies.aperture_figures import OFF_MOMENTUM, millimetres
from ..studies.light import current_text
from ..support.tables import Block, Table
from ..support.text import counted_noun, some_of
from ..upgrades.inspection import Inspection, MagnetGroup
from ..upgrades.splice import Spliced
from ..upgrades.unit_cells import UnitCell
from ..upgrades.upgraded import Upgraded
from . import account
from .labels import label_of, named, table_of
from .rings import PEAKS, figures_table, magnets_table, peaks_text, review_keys, scalars, series_lines

_SIDES = ("before", "after")
_OF_A_SPLICE = (
    *("emittance", "tune_x", "tune_y", "chromaticity_x", "chromaticity_y"),
    *("momentum_compaction", "jx", "energy_loss"),
)


def _periods_text(found: Inspection) -> str:
    ring = found.lattice
    text = (
        f"{ring.name}: {ring.length:.7g} m at {ring.energy / 1e9:g} GeV, in "
        f"{counted_noun(found.periodicity, 'period')}"
    )
    if found.rough_periodicity > found.periodicity:
        text += f", or {found.rough_periodicity} nearly equal ones"
    if found.unit_cells:
        return f"{text}."
    if found.stretches:
        return f"{text}. It has no unit cell, but it repeats mirror-symmetric stretches."
    return f"{text}. {found.no_optics or 'It has no repeated, mirror-symmetric unit cell.'}"


def _families_table(families: Sequence[MagnetGroup]) -> Table:
    def text(value: float | None, unit: float = 1.0) -> str:
        return "differs" if value is None else f"{value * unit:.5g}" if value else ""

    rows = [
        (f.name, f.kind, str(f.magnets), text(f.length), text(f.angle, 180 / math.pi), text(f.k1), text(f.k2))
        for f in families
    ]
    return Table(
        ("family", "kind", "count", "l [m]", "angle [deg]", "K1", "K2"), rows
    ).without_empty_columns()


def _cells_table(cells: Sequence[UnitCell], first_number: int, title: str) -> Table:
    columns = {}
    for number, cell in enumerate(cells, first_number):
        advance = cell._symmetric.figures
        columns[f"--unit-cell {number}"] = {
            "copies": cell.count,
            "first_start": cell.starts[0],
            "begins_at": cell.begins_at,
            "length": label_of("length").text(cell.length, 6),
            "angle": cell.angle,
            "straight_in_cell": None if cell.optics else cell._straight,
            "tunes": f"{advance.tune_x:.4f}, {advance.tune_y:.4f}",
            "emittance": (cell.optics.emittance or "undamped") if cell.optics else None,
            "share of the ring's I5": f"{cell.share:.0%}",
            **{
                f"peak_{key}": getattr(cell.peak_fields, key)
                for key in ("dipole", "gradient", "sextupole", "pole_tip", "pole_field")
            },
        }
    return table_of(columns, next(iter(columns.values()), ()), "selected by", title=title)


@account.register
def _inspection(found: Inspection) -> list[Block]:
    """A grouping of the magnets that says nothing new is left out."""
    segments = [
        (name, str(copies), f"{length:.6g}", f"{round(math.degrees(angle), 9):z.6g}")
        for name, copies, length, angle in found.segments
    ]
    shown: list[Block] = [
        _periods_text(found),
        _cells_table(found.unit_cells, 1, "Unit cells"),
        _cells_table(found.stretches, len(found.unit_cells) + 1, "Symmetric stretches"),
        Table(("segment", "copies", "length [m]", "angle [deg]"), segments, title="Segments"),
    ]
    groupings: list[set[frozenset[str]]] = []
    for key, title in (("name", "name"), ("class", "MAD-X class"), ("strength", "equal strengths")):
        families = found.families[key]
        grouping = {frozenset(family.names) for family in families}
        if any(family.magnets > 1 for family in families) and grouping not in groupings:
            shown.append(replace(_families_table(families), title=f"Families by {title}"))
            groupings.append(grouping)
    return shown


def _gain(done: Upgraded) -> str:
    before = done.before.emittance or math.nan
    after = done.after.emittance or math.nan
    gain = 1 - after / before
    old = done.replaced
    return (
        f"The emittance goes from {before * 1e12:.4g} to {after * 1e12:.4g} pm, "
        f"{gain:.{0 if gain > 0.1 else 1}%} lower, with {counted_noun(old.count, 'new cell')} of "
        f"{old.length:.6g} m and {math.degrees(old.angle):.6g}°."
    )


def _light(done: Upgraded) -> str:
    light = done.light
    changes = [
        f"from {before / USUAL_UNIT:.2e} to {after / USUAL_UNIT:.2e} ({after / before - 1:+.1%}) "
        f"at {energy / 1e3:.3g} keV"
        for energy, before, after in zip(
            light["photon_energies"], light["before"], light["after"], strict=True
        )
    ]
    return f"The brightness goes {', and '.join(changes)}."


def upgrade_verdict(done: Upgraded, on_aperture: str) -> list[str]:
    """Sentences on the light, the emittance and the aperture, which comes first if it is not kept."""
    beam = f"{current_text(done.light['current'])} and εy = {1e12 * done.light['emittance_y']:.3g} pm"
    gains = [_light(done), f"That is in {BRIGHTNESS_UNIT}, {beam}.", _gain(done)]
    return [*gains, on_aperture] if done.keeps_aperture else [on_aperture, *gains]


def moved_sources(done: Upgraded) -> Table:
    """The sources in bends that change. Those that change alike share a row."""
    rows: dict[tuple[str, ...], list[str]] = {}
    for name, _, moved, before, after in done.sources:
        if abs(moved) > 1e-6 or not math.isclose(before, after, rel_tol=1e-6):
            rows.setdefault((f"{1e3 * moved:+z.0f}", f"{before:.3f}", f"{after:.3f}"), []).append(name)
    return Table(
        ("sources in bends", "count", "moved along the beam [mm]", "field before [T]", "after"),
        [(some_of(names, 3), str(len(names)), *change) for change, names in rows.items()],
    )


def new_magnets(done: Upgraded) -> Table | None:
    """Uniform magnets with their fields, or smooth ones with the series of each field."""
    magnets = done.design.magnets
    if magnets is None:
        return None
    if not magnets.is_smooth:
        return magnets_table(magnet_list(done.design))
    rows = []
    for number, magnet in enumerate(magnets.half, 1):
        for label, terms in zip(
            ("h [1/m]", "K1 [1/m^2]", "K2 [1/m^3]", "K3 [1/m^4]"), magnet.series.T, strict=True
        ):
            rows.append(
                (str(number), f"{1e3 * magnet.length:.1f}", label, "  ".join(f"{term:.5g}" for term in terms))
            )
    return Table(("magnet", "l [mm]", "field", "mean and cosine terms"), rows)


def _gaps(done: Upgraded) -> str:
    magnets = done.design.magnets
    if not magnets:
        return "The new cell has no gaps: magnets fill its whole length, so one that can be built gains less."
    kind = "smooth" if magnets.is_smooth else "uniform"
    middle = magnets.gaps[0] + magnets.straight
    straight = f" The one in its middle is the host's straight of {middle:.4g} m, with the same optics."
    return (
        f"The new cell has {counted_noun(magnets.count, f'{kind} magnet')}, and behind each a gap of "
        f"{1e3 * magnets.gaps[0]:.4g} mm.{straight if magnets.straight else ''}"
    )


def remarks(done: Upgraded) -> list[str]:
    old = done.replaced
    said = [
        f"The first new cell begins at s = {old.starts[0]:.6g} m, in {old.begins_at}. Outside the new "
        f"cells, β changes by {max(done.beta_beat):.1e} at most.",
        _gaps(done),
    ]
    if done.moved:
        moves = [f"{move.name} by {1e3 * move.distance:+.0f} mm" for move in done.moved]
        said.append(f"These monitors and correctors were moved into the gaps: {some_of(moves, 12)}.")
    if done.copies:
        said.append(
            f"The new cells have {len(done.copies)} settings of their sextupoles and octupoles, since the "
            "host's differ. The lattice files hold each; the cell file holds what they share."
        )
    if done.changes:
        changes = [f"{name} by {change:+.4g}" for name, change in done.changes.items()]
        said.append(f"The K2 or K3 of the host's own families was changed: {some_of(changes, 12)}.")
    if done.removed:
        said.append(f"These multipoles went with the old cells: {some_of(done.removed, 8)}.")
    if not done._stands_alone:
        said.append("The new cell has no periodic optics of its own, so there is no cell file for it.")
    return said


def _aperture_texts(rays: Mapping[str, float]) -> dict[str, str]:
    """The range in x at each momentum and the reach in y, by the headings of their rows."""

    def in_x(ending: str) -> str:
        return f"{millimetres(-rays[f'x_low{ending}'])} to {millimetres(rays[f'x_high{ending}'])}"

    return {
        "aperture in x [mm]": in_x(""),
        "aperture in y [mm]": millimetres(rays["y"]),
        f"aperture in x at delta = {-100 * OFF_MOMENTUM:+g} % [mm]": in_x("_below"),
        f"aperture in x at delta = {100 * OFF_MOMENTUM:+g} % [mm]": in_x("_above"),
    }


def upgrade_tables(done: Upgraded, data: Mapping[str, Any]) -> list[Table]:
    """The key figures, the other optics and fields, and the figures in the host's own code.

    `data` is the report's. What it lacks of "aperture", "with_current" and "own_code" is left out.
    """
    summary = done.as_dict()
    before, after = (scalars(summary[side]) for side in _SIDES)
    sides = {"before": before, "after": after}
    before["free_length_in_cell"] = done.old_gaps
    after.update(free_length_in_cell=done.new_gaps, floor_shift=done.survey_offset)
    rays = {side: _aperture_texts(data["aperture"][side]) for side in _SIDES if side in data["aperture"]}
    beams = data.get("with_current") or {}
    for side, figures in sides.items():
        figures.update(rays.get(side, {}))
        figures.update({key: beams[side][key] for key in ("emittance_x", "touschek_lifetime") if beams})
    current = f"{1e3 * beams['after']['current']:g} mA" if beams else ""
    first = [
        *("emittance", *rays.get("after", ()), "energy_spread", "momentum_compaction", "free_length_in_cell"),
        *named("{}, start held", "floor_shift"),
        *named(f"emittance with IBS at {current}", "emittance_x"),
        *named(f"{{}} at {current}", "touschek_lifetime"),
    ]
    others = review_keys(
        summary["hamiltonian"], ("emittance", "energy_spread", "momentum_compaction", *PEAKS)
    )
    tables = [table_of(sides, first), table_of(sides, others + named("cell's {}", *PEAKS))]
    if own := data.get("own_code"):
        keys = [(key, label_of(key).in_si()) for key in own["before"] if key in own["after"]]
        tables.append(table_of({side: own[side] for side in _SIDES}, keys, f"in {own['code']}", digits=7))
    return tables


def upgrade_blocks(done: Upgraded, data: Mapping[str, Any]) -> list[Block]:
    return [
        *upgrade_verdict(done, data["aperture"]["verdict"]),
        *upgrade_tables(done, data),
        moved_sources(done),
        *remarks(done),
    ]


@account.register
def _upgraded(done: Upgraded) -> list[Block]:
    change = done.aperture
    aperture = change._asdict() | {"verdict": change.verdict} if change else {"verdict": ""}
    return upgrade_blocks(done, {"aperture": aperture})


@account.register
def _spliced(done: Spliced) -> list[Block]:
    summary = done.as_dict()
    cell = summary["cell"]
    shown: list[Block] = [
        f"Replaced {done.ranges} ranges, each by {done.cells} x ({cell['length']:.7g} m, "
        f"{math.degrees(cell['angle']):.7g} deg, {cell['energy'] / 1e9:g} GeV) with cell tunes "
        f"{cell['tune_x']:.4f} and {cell['tune_y']:.4f}.",
        *series_lines(cell),
        peaks_text(summary["peak_fields"]),
        figures_table({side: {key: summary[side][key] for key in _OF_A_SPLICE} for side in _SIDES}, 6),
    ]
    if done.before.emittance and done.after.emittance:
        change = 100 * (done.after.emittance / done.before.emittance - 1)
        verdict = "lower" if change < 0 else "higher: these cells are no gain"
        shown.append(f"The emittance is {abs(change):.1f} % {verdict}.")
    beat_x, beat_y = done.beta_beat
    return [
        *shown,
        f"Beta beat outside the new cells: {100 * beat_x:.3g} % in x, {100 * beat_y:.3g} % in y.",
        f"Survey: the end of a range moves by {done.range_offset * 1e3:.4g} mm, "
        f"and kept elements by up to {done.survey_offset * 1e3:.4g} mm.",
        *(f"Changed {family} by {step:+.6g}." for family, step in done.changes.items()),
        f"Gone with the range: {some_of(done.removed, 8)}." if done.removed else "",
    ]
