"""Fields, optical functions and slicing error."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..lattice.convergence import SlicingConvergence
from ..lattice.slicing import cell_line
from ..physics.beam_parameters import Curves
from ..physics.constants import rigidity
from ..rings.design import Design
from ..support.arrays import Real
from .style import BLUE, DASHES, ORANGE, SERIES, panels

_MARKERS = "oxs+^v"
_MARGINS = {"left": 0.12, "right": 0.98, "bottom": 0.09, "top": 0.9, "wspace": 0.32, "hspace": 0.2}


def plot_fields(design: Design, ax: Any = None) -> Figure:
    """The dipole, gradient and sextupole along one cell, with its slices.

    Parameters
    ----------
    design : Design
    ax : matplotlib Axes, optional
        Where to draw: three axes, or one to divide.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> figure = plot_fields(load_design("lattices/sls2.toml"))
    """
    cell = design.unit_cell
    sliced = cell_line(cell, design.slices, design.method, design.name)
    figure, axes = panels(3, 1, (7, 5.5), ax, sharex=True, gridspec_kw=_MARGINS | {"top": 0.98})
    s, brho = np.linspace(0, cell.length, 400), rigidity(cell.energy)
    bends, kicks = sliced.elements[1::2], sliced.elements[::2]
    edges = np.linspace(0, cell.length, len(bends) + 1)
    spans = np.convolve(np.diff(edges), [0.5, 0.5])
    axes[0].stairs(
        [brho * e.angle / e.length for e in bends], edges, color=ORANGE, fill=True, alpha=0.6, label="slices"
    )
    axes[1].stairs([brho * e.normal(1) for e in bends], edges, color=ORANGE, fill=True, alpha=0.6)
    axes[2].vlines(edges, 0, np.array([e.normal(2) / 2 for e in kicks]) / spans, color=ORANGE)
    labels = ("dipole $B$ [T]", "gradient [T/m]", r"sextupole $\mu$ [m$^{-3}$]")
    for ax, field, scale, label in zip(axes, cell.fields(s), (brho, brho, 1), labels, strict=True):
        ax.plot(s, scale * field, color=BLUE, label="smooth cell")
        ax.set_ylabel(label)
    axes[0].legend(loc="upper center", ncols=2)
    axes[2].set_xlabel("$s$ [m]")
    return figure


def comparison_figure(
    reference: Curves, label: str, engines: Mapping[str, tuple[Curves, tuple[Real, Real, Real]]]
) -> Figure:
    """The reference with each engine's points over it; beside it, each engine's residuals."""
    figure, axes = panels(3, 2 if engines else 1, (8, 6), sharex=True, gridspec_kw=_MARGINS)
    left, right = (axes[::2], axes[1::2]) if engines else (axes, [])
    names = (
        ("beta_x", r"$\beta_x$ [m]", 1),
        ("beta_y", r"$\beta_y$ [m]", 1),
        ("dispersion", "$D$ [mm]", 1e3),
    )
    for ax, (key, title, scale) in zip(left, names, strict=True):
        ax.plot(reference.s, scale * getattr(reference, key), color="black", lw=1, label=label)
        ax.set_ylabel(title)
    for i, (column, (curves, residuals)) in enumerate(engines.items()):
        shown = np.flatnonzero(curves.s <= reference.s[-1] * (1 + 1e-9))
        stride, colour = max(1, len(shown) // 14), SERIES[i % len(SERIES)]
        points = shown[i * stride // len(engines) :: stride]
        for ax, beside, (key, _, scale), residual in zip(left, right, names, residuals, strict=True):
            values = scale * getattr(curves, key)[points]
            ax.plot(curves.s[points], values, _MARKERS[i % 6], color=colour, ms=4, mfc="none", label=column)
            beside.plot(curves.s[shown], residual[shown], DASHES[i % 4], color=colour, lw=1.2)
    for ax, title in zip(
        right, (r"$\Delta\beta_x/\beta_x$", r"$\Delta\beta_y/\beta_y$", r"$\Delta D/\max|D|$"), strict=False
    ):
        ax.set_ylabel(title)
    for ax in axes[-2 if engines else -1 :]:
        ax.set_xlabel("$s$ [m]")
    figure.legend(
        *left[0].get_legend_handles_labels(), loc="upper center", ncols=7, columnspacing=0.8, fontsize=8
    )
    return figure


def plot_convergence(convergence: SlicingConvergence, ax: Any = None) -> Figure:
    """The slicing error of tune, chromaticity and emittance against the number of slices.

    Parameters
    ----------
    convergence : Convergence
        From `validation.converge`.
    ax : matplotlib Axes, optional
        Where to draw: three axes, or one to divide.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> from mathieu_bridge.validation import converge
    >>> figure = plot_convergence(converge(load_design("lattices/sls2.toml"), [16, 32]))
    """
    slices, errors = convergence.slices, convergence.errors
    figure, axes = panels(1, 3, (10, 3.4), ax)
    labels = {
        "tune": "tune error a cell",
        "chromaticity": "chromaticity error a cell",
        "emittance": "relative emittance error",
    }
    for ax, (key, label) in zip(axes, labels.items(), strict=True):
        for (method, row), colour, style in zip(errors.items(), SERIES, ("o-", "s--"), strict=False):
            ax.loglog(slices, [getattr(error, key) for error in row], style, color=colour, label=method)
        ax.set(xlabel="slices $N$", ylabel=label)
    axes[0].legend()
    return figure
