"""An upgrade in words and as a table, for the terminal and the report."""

import math

from ...physics.figures import designers_table
from ...support.tables import Table
from ...support.text import some_of
from .upgrade import Upgraded


def verdict(done: Upgraded) -> str:
    before, after = (optics.emittance or math.nan for optics in (done.before, done.after))
    old = done.replaced
    return (
        f"The emittance goes from {before * 1e12:.4g} to {after * 1e12:.4g} pm, {1 - after / before:.0%} "
        f"lower, with {old.count} new cells of {old.length:.6g} m and {math.degrees(old.angle):.6g}°."
    )


def side_by_side(done: Upgraded) -> Table:
    sides = done.as_dict()
    table = designers_table({side: sides[side] for side in ("before", "after")}, sides["hamiltonian"])
    rows = [(label.replace("peak", "cell's peak"), *values) for label, *values in table.rows]
    return Table(table.headings, rows)


def _gaps(done: Upgraded) -> str:
    magnets = done.design.magnets
    free = f"{done.old_gaps:.3g} m free for coils, monitors and flanges"
    if magnets:
        return (
            f"The new cell has {magnets.count} magnets with gaps of {magnets.count * magnets.gap:.3g} m in "
            f"all. The host's had {free}."
        )
    return (
        f"The new cell has no gaps: magnets fill its whole length. The host's had {free}, so a cell that "
        "can be built (--magnets) will gain less."
    )


def remarks(done: Upgraded) -> list[str]:
    old = done.replaced
    said = [
        f"The first new cell begins at s = {old.starts[0]:.6g} m, in {old.begins_at}. Outside the new "
        f"cells, β changes by {max(done.beta_beat):.1e} at most.",
        f"The new cell bends in other places, so the rest of the ring shifts on the floor by up to "
        f"{done.survey_offset * 1e3:.3g} mm.",
        _gaps(done),
    ]
    if done.removed:
        said.append(f"These multipoles went with the old cells: {some_of(done.removed, 8)}.")
    return said
