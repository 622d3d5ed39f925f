"""Fields, optical functions and slicing error."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from ..lattice.magnet_fields import field_profile
from ..lattice.model import Lattice
from ..optics.convergence import SlicingConvergence
from ..physics.beam_parameters import Curves
from ..physics.constants import rigidity
from ..rings.design import Design, as_design, one_cell
from ..support.arrays import Real
from .style import BLUE, DASHES, ORANGE, SERIES, panels

_MARKERS = "oxs+^v"
_MARGINS = {"left": 0.12, "right": 0.98, "bottom": 0.09, "top": 0.9, "wspace": 0.32, "hspace": 0.2}


# The comparison's rows: an attribute of the curves, its label, its factor from metres, its residual's label.
_FUNCTIONS = (
    ("beta_x", r"$\beta_x$ [m]", 1, r"$\Delta\beta_x/\beta_x$"),
    ("beta_y", r"$\beta_y$ [m]", 1, r"$\Delta\beta_y/\beta_y$"),
    ("dispersion", "$D$ [mm]", 1e3, r"$\Delta D/\max|D|$"),
)


FIELD_LABELS = (
    "dipole $B$ [T]",
    "gradient [T/m]",
    r"sextupole $\mu$ [m$^{-3}$]",
    "$K_3/6$ [m$^{-4}$]",
)


class FieldSteps(NamedTuple):
    edges: Real
    """[m]"""
    values: Real
    """[order, step], in the units of `FIELD_LABELS`."""


def field_steps(cell: Lattice) -> FieldSteps:
    """A step for each slice of a magnet, and for each gap."""
    edges, fields = field_profile(cell.line.elements)
    brho = rigidity(cell.energy)
    return FieldSteps(edges, (fields * (brho, brho, 1, 1)).T)


def plot_fields(design: Design, ax: Any = None) -> Figure:
    """The dipole, gradient and sextupole along one cell, with its slices or its separate magnets.

    Parameters
    ----------
    design : Design
    ax : matplotlib Axes, optional
        Where to draw: three axes, or one to divide.

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> figure = plot_fields(load_design("lattices/sls2.toml"))
    """
    design = as_design(design)
    cell = design.unit_cell
    steps = field_steps(one_cell(design))
    figure, axes = panels(3, 1, (7, 5.5), ax, sharex=True, gridspec_kw=_MARGINS | {"top": 0.98})
    s = np.linspace(0, cell.length, 400)
    brho = rigidity(cell.energy)
    smooth = np.array(cell.fields(s)) * np.array([[brho], [brho], [1.0]])
    label = "magnets" if design.magnets else "slices"
    for order, axis in enumerate(axes):
        axis.stairs(steps.values[order], steps.edges, label=label, color=ORANGE, fill=True, alpha=0.6)
        axis.plot(s, smooth[order], color=BLUE, label="smooth cell")
        axis.set_ylabel(FIELD_LABELS[order])
    axes[0].legend(loc="upper center", ncols=2)
    axes[-1].set_xlabel("$s$ [m]")
    return figure


def comparison_figure(
    reference: Curves, label: str, engines: Mapping[str, tuple[Curves, tuple[Real, Real, Real]]]
) -> Figure:
    """The reference with each engine's points over it; beside it, each engine's residuals."""
    columns = 2 if engines else 1
    figure, axes = panels(3, columns, (8, 6), sharex=True, gridspec_kw=_MARGINS)
    left = axes[::columns]
    right = axes[1::columns]
    for ax, (key, heading, scale, _) in zip(left, _FUNCTIONS, strict=True):
        ax.plot(reference.s, scale * getattr(reference, key), color="black", lw=1, label=label)
        ax.set_ylabel(heading)
    for i, (engine, (curves, residuals)) in enumerate(engines.items()):
        colour = SERIES[i % len(SERIES)]
        marker = _MARKERS[i % len(_MARKERS)]
        dashes = DASHES[i % len(DASHES)]
        shown = np.flatnonzero(curves.s <= reference.s[-1] * (1 + 1e-9))
        # About 14 markers for each engine, staggered so that they do not hide each other.
        stride = max(1, len(shown) // 14)
        points = shown[i * stride // len(engines) :: stride]
        for ax, beside, (key, _, scale, heading), residual in zip(
            left, right, _FUNCTIONS, residuals, strict=True
        ):
            values = scale * getattr(curves, key)[points]
            ax.plot(curves.s[points], values, marker, color=colour, ms=4, mfc="none", label=engine)
            beside.plot(curves.s[shown], residual[shown], dashes, color=colour, lw=1.2)
            beside.set_ylabel(heading)
    for ax in axes[-columns:]:
        ax.set_xlabel("$s$ [m]")
    figure.legend(
        *left[0].get_legend_handles_labels(), loc="upper center", ncols=7, columnspacing=0.8, fontsize=8
    )
    return figure


def plot_convergence(convergence: SlicingConvergence, ax: Any = None) -> Figure:
    """The slicing error of tune, chromaticity and emittance against the number of slices.

    Without `ax`, a second row shows the nonlinear quantities.

    Parameters
    ----------
    convergence : Convergence
        From `validation.converge`.
    ax : matplotlib Axes, optional
        Where to draw: three axes, or one to divide.

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> from mathieu_bridge.validation import converge
    >>> figure = plot_convergence(converge(load_design("lattices/sls2.toml"), [16, 32]))
    """
    slices = convergence.slices
    errors = convergence.errors
    with_nonlinear = bool(convergence.nonlinear) and ax is None
    figure, axes = panels(2, 3, (10, 6.6)) if with_nonlinear else panels(1, 3, (10, 3.4), ax)
    labels = {
        "tune": "tune error per cell",
        "chromaticity": "chromaticity error per cell",
        "emittance": "relative emittance error",
    }
    for ax, (key, label) in zip(axes[:3], labels.items(), strict=True):
        for (method, row), colour, style in zip(errors.items(), SERIES, ("o-", "s--"), strict=False):
            ax.loglog(slices, [getattr(error, key) for error in row], style, color=colour, label=method)
        ax.set(xlabel="slices $N$", ylabel=label)
    for ax, kind in zip(axes[3:], ("chromaticity_2", "tune_shifts", "driving_terms"), strict=False):
        for relative, colour, style in zip(
            convergence.nonlinear.values(), SERIES, ("o-", "s--"), strict=False
        ):
            ax.loglog(slices, [each[kind] or np.nan for each in relative], style, color=colour)
        ax.set(xlabel="slices $N$", ylabel=f"relative error: {kind.replace('_', ' ')}")
    axes[0].legend()
    return figure
