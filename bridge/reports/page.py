"""The report of `run`: one self-contained HTML page, and the same data as JSON."""

import base64
import json
from collections.abc import Mapping
from dataclasses import asdict
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from mathieu_bridge.validation.compare.reference import Reference, residuals
from mathieu_bridge.validation.compare.result import Report

from ..optics.inside import smooth_curves
from ..plots.aperture import plot_aperture
from ..plots.cell import comparison_figure, plot_fields
from ..plots.optics import plot_optics, shown_part
from ..plots.ring import plot_floor, plot_working_point
from ..plots.style import picture
from ..rings.design import Design, described
from ..rings.magnet_table import magnet_list
from ..rings.summary import cell_columns, cell_figures, ring_figures, what_was_built
from ..studies.aperture_results import Aperture
from . import blocks
from .rings import coefficients_text, designers_table, figures_table, magnets_table
from .validation import comparison_tables


def _engines_figure(design: Design, report: Report, reference: Reference) -> Figure:
    engines = {}
    for column, found in report._columns.items():
        if found.curves is not None:
            engines[column] = found.curves, residuals(found.curves, reference.curves_at)
    if reference.analytic:
        one_cell = reference.curves_at(np.linspace(0, design.cell.length, 400))
        return comparison_figure(one_cell, "analytic", engines)
    period, _ = shown_part(design.lattice)
    return comparison_figure(smooth_curves(design.lattice, (0.0, period)), "our optics", engines)


def _figures(design: Design, report: Report) -> dict[str, Figure]:
    figures = {"fields": plot_fields(design)}
    if report._reference is not None:
        figures["optics"] = _engines_figure(design, report, report._reference)
    if design.is_ring:
        figures["period"] = plot_optics(design)
        figures["floor"] = plot_floor(design)
        figures["tunes"] = plot_working_point(design)
    return figures


def _headline(figures: Mapping[str, Any], is_ring: bool) -> dict[str, str]:
    """The six figures with which the page opens, of the ring or of the lone cell."""
    emittance = figures["emittance"]
    peaks = figures["peak_fields"]
    return {
        "emittance [pm]": f"{1e12 * emittance:.4g}" if emittance else "undamped",
        "energy [GeV]": f"{figures['energy'] / 1e9:.4g}",
        "circumference [m]" if is_ring else "cell length [m]": f"{figures['length']:.6g}",
        "tunes x, y": f"{figures['tune_x']:.3f}, {figures['tune_y']:.3f}",
        "momentum compaction": f"{figures['momentum_compaction']:.2e}",
        "peak dipole [T], gradient [T/m]": f"{peaks['dipole']:.3g}, {peaks['gradient']:.3g}",
    }


def _number(value: float | None, form: str = ".8g") -> str:
    return "–" if value is None else format(value, form)


def rendered_page(template: str, figures: Mapping[str, Figure], **values: Any) -> bytes:
    """A page of this folder, filled in. All text is escaped, and the pictures are embedded."""

    def source_of(name: str) -> str:
        return files(__package__).joinpath(name).read_text(encoding="utf-8")

    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(source_of),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(number=_number, coefficients=coefficients_text)
    pictures = {key: base64.b64encode(picture(figure, "svg")).decode() for key, figure in figures.items()}
    page = environment.get_template(template).render(pictures=pictures, **values)
    return page.encode(errors="xmlcharrefreplace")


def json_bytes(data: Mapping[str, Any]) -> bytes:
    return (json.dumps(data, indent=1, allow_nan=False) + "\n").encode()


def report_files(
    design: Design, report: Report, source: str, aperture: Aperture | None = None
) -> tuple[bytes, bytes]:
    """The HTML page and the JSON. `source` names the cell file."""
    data: dict[str, Any] = report.as_dict() | {"source": source, "cell": cell_figures(design), "ring": None}
    columns = cell_columns(design)
    review = None
    magnets = magnet_list(design) if design.is_ring or design.magnets else None
    if design.is_ring:
        columns["the ring"] = data["ring"] = ring_figures(design)
        review = designers_table({design.name: data["ring"]})
    figures = _figures(design, report)
    if aperture:
        data["aperture"] = asdict(aperture)
        figures["aperture"] = plot_aperture(aperture)
    page = rendered_page(
        "page.html",
        figures,
        aperture_blocks=blocks(aperture) if aperture else None,
        **data,
        headline=_headline(data["ring"] or data["cell"], design.is_ring),
        described=described(design),
        built=what_was_built(design),
        review=review,
        magnets=magnets_table(magnets) if magnets else None,
        smooth=data["cell"].get("template", data["cell"]),
        comparison=comparison_tables(report),
        parameters=figures_table(columns, 8),
        reasons=list(dict.fromkeys(row.reason for row in report.rows)),
    )
    return page, json_bytes(data)
