"""The result of the search for a machine, as paragraphs and a table."""

from ..machines.best import BestMachine
from ..rings.summary import what_was_built
from ..support.tables import Block, Table
from . import account


@account.register
def _machine(found: BestMachine) -> list[Block]:
    rows = []
    for path, design, emittance, apertures in found.front:
        optics = design.ring_optics
        assert optics is not None
        cells = str(getattr(design.ring, "cells_per_arc", ""))
        tunes = f"{optics.tune_x:.2f}, {optics.tune_y:.2f}"
        sizes = (f"{1e3 * size:.2f}" for size in (*apertures, apertures.held))
        rows.append((path.name, cells, tunes, f"{1e12 * emittance:.3g}", *sizes))
    headings = ("search's seeds", "cells", "tunes", "pm", "±x [mm]", "at -3 %", "at +3 %", "y", "keeps ±")
    return [found.summary, *what_was_built(found.design), Table(headings, rows)]
