"""Optics, designs and lists of magnets, as tables."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ..design.limits import PeakFields
from ..lattice.model import Lattice
from ..optics.linear import lattice_optics
from ..physics.beam_parameters import Optics
from ..physics.figures import PEAK_UNITS, Figures
from ..rings.design import Design, described, one_cell
from ..rings.magnet_table import MagnetList
from ..support.tables import Block, Table
from . import account
from .labels import Label, label_of, named, table_of

Columns = Mapping[str, Mapping[str, Any]]
"""Sets of figures, by their headings."""
PEAKS = [f"peak_{key}" for key in PEAK_UNITS]
_MAGNET_HEADINGS = (
    *("family", "count", "l [mm]", "angle [deg]", "B [T]", "G [T/m]", "mu [1/m^3]", "K3/6 [1/m^4]"),
    *("tip [T]", "weighted", "|B| [T]"),
)


def coefficients_text(values: Sequence[float]) -> str:
    """A series such as b, k or m, with rounding errors shown as 0."""
    return "[" + ", ".join(f"{round(value, 13):z.10g}" for value in values) + "]"


def series_lines(figures: Mapping[str, Any]) -> list[str]:
    """A line for each of the series b, k and m that the figures hold."""
    return [f"{key} = {coefficients_text(figures[key])}" for key in "bkm" if key in figures]


def peaks_text(peaks: Mapping[str, float]) -> str:
    listed = (f"{key.replace('_', ' ')} {value:.4g} {PEAK_UNITS[key]}" for key, value in peaks.items())
    return f"Peak fields: {', '.join(listed)}."


def scalars(figures: Mapping[str, Any]) -> dict[str, Any]:
    """The figures that are no lists or dictionaries, and then the peak fields as "peak_dipole" and so on."""
    plain = {key: value for key, value in figures.items() if not isinstance(value, dict | list | None)}
    return plain | {f"peak_{key}": value for key, value in figures.get("peak_fields", {}).items()}


def figures_table(columns: Columns, digits: int = 10) -> Table:
    """All the figures in SI units, under the names that they have in JSON."""
    texts: dict[str, dict[str, str]] = {heading: {} for heading in columns}
    labels = {}
    for heading, figures in columns.items():
        for key, value in scalars(figures).items():
            name = key.replace("_expanded", ", expanded").replace("_", " ")
            if "chromaticity" in key and "code" not in figures and not key.endswith("expanded"):
                name += ", exact"
            labels[key] = label_of(key, name).in_si()
            texts[heading][key] = labels[key].text(value, 5 if key in PEAKS else digits)
    return table_of(texts, labels.items())


def figure_blocks(columns: Columns) -> list[Block]:
    """Sets of figures side by side, and then any series among them."""
    return [figures_table(columns), *(line for each in columns.values() for line in series_lines(each))]


def review_keys(hamiltonian: str = "exact", left_out: Iterable[str] = ()) -> list[tuple[str, Label]]:
    """The figures that a design review asks for, with the chromaticity of one Hamiltonian."""
    exact = named("{}, exact", "chromaticity_x", "chromaticity_y")
    expanded = named("{}", "chromaticity_x_expanded", "chromaticity_y_expanded")
    keys = [
        *named("{}", "energy"),
        *named("circumference", "length"),
        *named("{}", "straight", "cells_per_arc", "emittance", "tune_x", "tune_y"),
        *named("{}, exact", "natural_chromaticity_x", "natural_chromaticity_y"),
        *(exact if hamiltonian == "exact" else expanded),
        *named("{}", "momentum_compaction", "energy_spread", "energy_loss", "jx"),
        *named("{}", "damping_time_x", "damping_time_y", "damping_time_s"),
        *named("{} at the start", "beta_x", "beta_y"),
        *named("{}", "rf_frequency", "harmonic_number", "rf_voltage"),
        *named("{}", "rf_acceptance_low", "rf_acceptance_high", "synchrotron_tune"),
        *named("{} at no current", "bunch_length"),
        *named("{}", *PEAKS),
    ]
    return [(key, label) for key, label in keys if key not in left_out]


def designers_table(columns: Columns) -> Table:
    """The main figures of rings, in the units that designers use."""
    return table_of({heading: scalars(figures) for heading, figures in columns.items()}, review_keys())


def magnets_table(families: MagnetList) -> Table:
    rows = [
        (name, str(count), f"{1e3 * length:.1f}", *(f"{value:.4g}" if value else "" for value in others))
        for name, count, length, *others in families
    ]
    return Table(_MAGNET_HEADINGS, rows).without_empty_columns()


@account.register
def _design(design: Design) -> list[Block]:
    columns = {"template" if design.magnets else "one cell": design.optics.as_dict()}
    if design.magnets:
        columns["one cell"] = lattice_optics(one_cell(design)).as_dict()
    if design.ring_optics is not None:
        columns["the ring"] = design.ring_optics.as_dict()
    return [f"{design.name}: {described(design)}.", figures_table(columns, 6)]


account.register(Figures, lambda figures: [figures_table({"value": figures})])
account.register(Optics, lambda optics: [figures_table({"value": optics.as_dict()})])
account.register(PeakFields, lambda peaks: [figures_table({"value": {"peak_fields": vars(peaks)}})])
account.register(MagnetList, lambda families: [magnets_table(families)])


@account.register
def _lattice(lattice: Lattice) -> list[Block]:
    rows = [
        ("energy [GeV]", f"{lattice.energy / 1e9:.6g}"),
        ("length [m]", f"{lattice.length:.9g}"),
        ("angle [deg]", f"{math.degrees(lattice.angle):.9g}"),
        ("periods", str(lattice.periods)),
    ]
    rows += [
        (f"{kind} elements", str(count * lattice.periods))
        for kind, count in Counter(e.kind for e in lattice).items()
    ]
    return [Table((f"lattice {lattice.name}", ""), rows)]
