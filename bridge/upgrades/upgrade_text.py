"""An upgrade in words and as tables, for the terminal and the report."""

import math
from collections.abc import Mapping
from typing import Any

from ..physics.figures import designers_table
from ..rings.magnet_table import as_table, magnet_list
from ..studies.aperture_figures import OFF_MOMENTUM, RAYS, millimetres
from ..support.tables import Table
from ..support.text import counted_noun, some_of
from .upgraded import Upgraded

_SIDES = ("before", "after")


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


def verdict(done: Upgraded, on_aperture: str) -> list[str]:
    """Two sentences. A loss comes first."""
    return [_gain(done), on_aperture] if done.keeps_aperture else [on_aperture, _gain(done)]


def _aperture_rows(aperture: Mapping[str, Any]) -> list[tuple[str, ...]]:
    def in_x(side: str, delta: float) -> str:
        high, low = (aperture[side][key] for key, ray in RAYS.items() if ray.delta == delta and key != "y")
        return f"{millimetres(-low)} to {millimetres(high)}"

    rows = [
        ("aperture in x [mm]", *(in_x(side, 0.0) for side in _SIDES)),
        ("aperture in y [mm]", *(millimetres(aperture[side]["y"]) for side in _SIDES)),
    ]
    for delta in (-OFF_MOMENTUM, OFF_MOMENTUM):
        label = f"aperture in x at delta = {100 * delta:+g} % [mm]"
        rows.append((label, *(in_x(side, delta) for side in _SIDES)))
    return rows


def _current_rows(beams: Mapping[str, Any]) -> list[tuple[str, ...]]:
    def row(label: str, key: str, unit: float) -> tuple[str, ...]:
        return label, *(f"{beams[side][key] / unit:.4g}" for side in _SIDES)

    current = f"{1e3 * beams['after']['current']:g} mA"
    return [
        row(f"emittance with IBS at {current} [pm]", "emittance_x", 1e-12),
        row(f"Touschek lifetime at {current} [h]", "touschek_lifetime", 3600),
    ]


def key_figures(done: Upgraded, aperture: Mapping[str, Any], beams: Mapping[str, Any] | None) -> Table:
    """What a laboratory asks first. `aperture` and `beams` are the report's `aperture` and `with_current`."""
    rings = done.before, done.after
    rows = [
        ("emittance [pm]", *(f"{1e12 * (ring.emittance or math.nan):.5g}" for ring in rings)),
        *(_aperture_rows(aperture) if "before" in aperture else []),
        ("energy spread [%]", *(f"{100 * (ring.energy_spread or math.nan):.4g}" for ring in rings)),
        ("momentum compaction", *(f"{ring.momentum_compaction:.4g}" for ring in rings)),
        ("free length in a cell [m]", f"{done.old_gaps:.3g}", f"{done.new_gaps:.3g}"),
        ("shift on the floor, start held [mm]", "", f"{1e3 * done.survey_offset:.3g}"),
        *(_current_rows(beams) if beams else []),
    ]
    return Table(("", *_SIDES), rows)


def other_figures(done: Upgraded) -> Table:
    """The optics and the fields, without the rows of `key_figures`."""
    sides = done.as_dict()
    table = designers_table({side: sides[side] for side in _SIDES}, sides["hamiltonian"])
    rows = [
        (label.replace("peak", "cell's peak"), *values)
        for label, *values in table.rows
        if not label.startswith(("emittance", "energy spread", "momentum compaction"))
    ]
    return Table(table.headings, rows)


def new_magnets(done: Upgraded) -> Table | None:
    """Uniform magnets with their fields, or smooth ones with the series of each field."""
    magnets = done.design.magnets
    if magnets is None:
        return None
    if not magnets.is_smooth:
        return as_table(magnet_list(done.design))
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
