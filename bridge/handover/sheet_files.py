"""Magnet sheets as CSV, and pole contours as DXF."""

import io
import re
from typing import Any

from ..support.text import spreadsheet_text
from .sheets import MagnetSheets


def as_csv(table: Any) -> bytes:
    """A data frame as a CSV file, whose names stay text in a spreadsheet."""
    names = {key: table[key].map(spreadsheet_text) for key in ("name", "element") if key in table}
    text: str = table.assign(**names).to_csv(index=False, lineterminator="\n", float_format="%.12g")
    return text.encode(errors="replace")


def file_stem(number: int, name: str) -> str:
    """The name of a kind's files: safe on any system, and distinct where capitals do not count."""
    return f"{number:02}_{re.sub(r'[^A-Za-z0-9]+', '_', name)[:40]}".rstrip("_")


def _dxf_text(text: str) -> str:
    """In DXF, %, ^ and a backslash begin codes, and a line break ends the value."""
    text = re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", text)
    return text.translate({ord("%"): "%%%", ord("^"): "^ ", ord("\\"): "\\U+005C"})


def as_dxf(sheets: MagnetSheets, name: str) -> bytes:
    """A kind's poles as a drawing in mm, with the orbit at the origin and a layer for each section."""
    from ezdxf import units
    from ezdxf.filemanagement import new

    drawing = new("R2010", units=units.MM)
    space = drawing.modelspace()
    radius = 1e3 * sheets.pole_radius
    for layer in ("POLE_RADIUS", "NOTES"):
        drawing.layers.add(layer, color=8)
    space.add_circle((0, 0), radius, dxfattribs={"layer": "POLE_RADIUS"})
    title = space.add_text(_dxf_text(f"{name}: ideal poles [mm]"), height=radius / 4)
    title.set_placement((-5 * radius, 5.5 * radius))
    title.dxf.layer = "NOTES"
    for number, section in enumerate(sheets._sections(name), 1):
        layer = f"SECTION_{number}_AT_{1e3 * section.s:.0f}_MM"
        drawing.layers.add(layer, color=number)
        for pole in section.poles:
            points = [(z.real, z.imag) for z in (1e3 * pole.points).tolist()]
            space.add_lwpolyline(points, dxfattribs={"layer": layer})
    drawing.set_modelspace_vport(12 * radius)
    text = io.StringIO()
    drawing.write(text)
    return drawing.encode(text.getvalue())
