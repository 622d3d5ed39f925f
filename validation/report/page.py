"""The report of `run`: one self-contained HTML page, and the same data as JSON."""

import base64
import json
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from mathieu_bridge.cellfile.design import Design, arcs_in
from mathieu_bridge.design.magnets import PEAK_UNITS
from mathieu_bridge.lattice.slicing import cell_line
from mathieu_bridge.physics.beam_parameters import UNITS
from mathieu_bridge.plots.cell import fields_figure, optics_figure
from mathieu_bridge.plots.ring import floor_figure, working_point_figure
from mathieu_bridge.plots.style import picture
from mathieu_bridge.rings.summary import cell_summary, ring_summary

from ..compare.reference import residuals
from ..compare.result import Report


def _figures(design: Design, report: Report, data: dict[str, Any]) -> dict[str, Figure]:
    figures = {
        "fields": fields_figure(design.cell, cell_line(design.cell, design.slices, design.method, "cell"))
    }
    if reference := report._reference:
        engines = {
            column: (found.curves, residuals(found.curves, reference.curves_at))
            for column, found in report._columns.items()
            if found.curves is not None
        }
        if reference.analytic:
            shown, label = reference.curves_at(np.linspace(0, design.cell.length, 400)), "analytic"
        else:
            whole = reference.sliced_curves
            shown, label = whole.where(whole.s <= whole.s[-1] / arcs_in(design) + 1e-9), "matrix optics"
        figures["optics"] = optics_figure(shown, label, engines)
    if ring := data["ring"]:
        figures["floor"] = floor_figure(design.lattice)
        figures["tunes"] = working_point_figure((ring["tune_x"], ring["tune_y"]))
    return figures


def report_files(design: Design, report: Report, source: str) -> tuple[bytes, bytes]:
    """The HTML page and the JSON. `source` names the cell file."""
    data = report.as_dict() | {"source": source, "cell": cell_summary(design), "ring": ring_summary(design)}
    pictures = {
        key: base64.b64encode(picture(figure, "svg")).decode()
        for key, figure in _figures(design, report, data).items()
    }
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["number"] = lambda value, form=".8g": "–" if value is None else format(value, form)
    template = environment.from_string(files(__package__).joinpath("page.html").read_text(encoding="utf-8"))
    reasons = list(dict.fromkeys(row.reason for row in report.rows))
    page = template.render(data, pictures=pictures, reasons=reasons, units=UNITS, peak_units=PEAK_UNITS)
    return page.encode(errors="xmlcharrefreplace"), (
        json.dumps(data, indent=1, allow_nan=False) + "\n"
    ).encode()
