"""Stability diagrams, tune maps and scans of b1."""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure

from ..design.scans import B1Scan, stable_bands, tune_line
from ..support.arrays import Real
from .style import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, panels


class _Contours(NamedTuple):
    """How one map is drawn. A `signed` map gets colours that diverge from zero."""

    label: str
    levels: Sequence[float]
    signed: bool = False


# By the array's name without its objective: "G2_jx" is drawn as "jx".
_CONTOURS = {
    "b1": _Contours("$b_1$", (-1.3, -1.2, -1.1, -1.0, -0.9, -0.8, -0.7, -0.6, -0.5)),
    "F": _Contours("emittance ratio $F$", (0.7, 0.8, 1, 1.5, 2, 3, 5, 10)),
    "G": _Contours("arc emittance factor $G$", (0.5, 0.7, 0.8, 1, 1.25, 1.5, 2, 3)),
    "jx": _Contours("damping partition $J_x$", (1.5, 1.75, 2, 2.25, 2.5, 2.75, 3)),
    "i1": _Contours("normalised $I_1$", (-1, -0.5, -0.2, -0.05, 0.05, 0.2, 0.5, 1), signed=True),
    "m0": _Contours("$m_0$", (-0.8, -0.6, -0.4, -0.2, -0.1, 0.1, 0.2, 0.4, 0.6, 0.8), signed=True),
    "m1": _Contours("$m_1$", (-0.7, -0.6, -0.5, -0.4, -0.3, -0.2, -0.1, -0.03)),
    "chromaticity_x": _Contours(
        r"natural chromaticity $\xi_x$", (-2.5, -1.5, -1, -0.7, -0.5, -0.4, -0.3, -0.2, -0.1)
    ),
}
_OBJECTIVE_LABELS = {"F": "$F$", "G": "$G$", "G2": "$G$, $P$ = 2"}
# Each curve's attribute of the scan, its label, colour and line style.
_SCAN_TRACES = {
    "integrals": (
        ("F", "$F$", BLUE, "-"),
        ("jx", "$J_x$", GREEN, "--"),
        ("i1", "normalised $I_1$", ORANGE, "-."),
    ),
    "sextupoles": (
        ("G", "$G$, $P$ = 1", ORANGE, "-"),
        ("G2", "$G$, $P$ = 2", PURPLE, "--"),
        ("max_m", "max$|m|$, $P$ = 1", BLUE, "-."),
        ("max_m2", "max$|m|$, $P$ = 2", "black", ":"),
    ),
}


def _shade_bands(ax: Any, k1: Real, bands: int) -> None:
    for band, (low, high) in enumerate(zip(*stable_bands(k1, bands), strict=True)):
        hidden = "_" if band else ""  # a legend leaves out labels that begin with _
        ax.fill_betweenx(k1, low, high, color=BLUE, alpha=0.35, lw=0.6, label=f"{hidden}stable in $x$")
        ax.fill_betweenx(k1, -high, -low, color=ORANGE, alpha=0.35, lw=0.6, label=f"{hidden}stable in $y$")
    both = np.minimum(tune_line(0.5, k1), -tune_line(0.0, k1))
    ax.fill_betweenx(k1, -both, both, where=both > 0, color="black", alpha=0.3, lw=0, label="neck-tie island")
    ax.set(xlabel="$k_0$", ylabel="$k_1$", ylim=(k1[0], k1[-1]))


def plot_stability(ax: Any = None) -> Figure:
    """The stable islands of the (k0, k1) plane, and the first of them with its lines of equal tune.

    Parameters
    ----------
    ax : matplotlib Axes, optional
        Where to draw: two axes, or one to divide.

    Examples
    --------
    >>> figure = plot_stability()
    """
    return stability_figure(("islands", "necktie"), ax)


def stability_figure(parts: Sequence[str], given: Any = None) -> Figure:
    figure, axes = panels(1, len(parts), (5.2 * len(parts), 4.8), given)
    for ax, part in zip(axes, parts, strict=True):
        if part == "islands":
            _shade_bands(ax, np.linspace(0, 12, 300), 5)
            ax.set_xlim(-10, 10)
            continue
        k1 = np.linspace(0, 1, 200)
        _shade_bands(ax, k1, 1)
        for tune in (0.1, 0.2, 0.3, 0.4, 0.5):
            for sign, plane, colour, style, side in (
                (1, "x", BLUE, "-", "left"),
                (-1, "y", RED, "--", "right"),
            ):
                line = sign * tune_line(tune, k1)
                ax.plot(line, k1, style, color=colour, lw=0.9)
                # The label goes just outside the island, where the other plane becomes unstable.
                at = int(np.argmin(np.abs(sign * line + tune_line(0, k1) - 0.035)))
                ax.text(line[at], k1[at], rf" $\nu_{plane}$={tune} ", ha=side, va="center", size=8)
        ax.set_xlim(-0.45, 0.45)
    axes[-1].legend(loc="lower left", fontsize=8)
    return figure


def plot_tune_maps(maps: Mapping[str, Real], ax: Any = None) -> Figure:
    """The best b1 for F, G and G with two sextupole harmonics, and what it gives, over all tunes.

    Parameters
    ----------
    maps : dict
        From `design.tune_maps`.
    ax : matplotlib Axes, optional
        Where to draw: sixteen axes, or one to divide.

    Examples
    --------
    >>> from mathieu_bridge.design import tune_maps
    >>> figure = plot_tune_maps(tune_maps(9))
    """
    rows = [objective_row(objective) for objective in ("F", "G", "G2")]
    return map_figure(maps, [*rows, ("chromaticity_x", "G2_b1", "F_m0", "F_m1")], ax)


def map_figure(maps: Mapping[str, Real], rows: Sequence[Sequence[str]], given: Any = None) -> Figure:
    """One panel for each named array. Cells that do not damp longitudinally (Jx > 3) are grey."""
    figure, axes = panels(len(rows), len(rows[0]), (4.1 * len(rows[0]) + 0.4, 3.5 * len(rows) + 0.2), given)
    tune = maps["tune"]
    for ax, name in zip(axes, chain.from_iterable(rows), strict=True):
        objective, _, part = name.partition("_")
        label, levels, signed = _CONTOURS.get(name) or _CONTOURS[part or "G"]
        norm = BoundaryNorm(levels, 256, extend="both")
        filled = ax.contourf(
            tune, tune, maps[name], levels, norm=norm, cmap="PuOr" if signed else "viridis", extend="both"
        )
        ax.contour(tune, tune, maps[name], levels, colors="black", linewidths=0.4, linestyles="solid")
        figure.colorbar(filled, ax=ax, ticks=list(levels), format="%g")
        jx = maps.get(f"{objective}_jx")
        if jx is not None:
            ax.contourf(tune, tune, np.nan_to_num(jx, nan=4), [3, np.inf], colors="#c8c8c8", zorder=3)
            label += f", best {_OBJECTIVE_LABELS[objective]}"
            if not jx[-1, 0] <= 3:  # the top left corner is grey
                ax.text(0.03, 0.96, "$J_x$ > 3", transform=ax.transAxes, va="top", zorder=4)
        ax.set(
            title=label,
            xlabel=r"cell tune $\nu_x$",
            ylabel=r"cell tune $\nu_y$",
            xlim=(0, 0.5),
            ylim=(0, 0.5),
        )
        ax.grid(False)
    return figure


def objective_row(objective: str) -> tuple[str, ...]:
    """The names of the four maps that the paper shows for an objective."""
    return ("F_b1" if objective == "F" else objective, f"{objective}_F", f"{objective}_jx", f"{objective}_i1")


def plot_scan(scan: B1Scan, ax: Any = None) -> Figure:
    """F, Jx, I1, G and the peak sextupole against b1.

    Parameters
    ----------
    scan : B1Scan
        From `design.scan_b1`.
    ax : matplotlib Axes, optional
        Where to draw: two axes, or one to divide.

    Examples
    --------
    >>> from mathieu_bridge.design import scan_b1
    >>> figure = plot_scan(scan_b1((0.45, 0.35), [-1.2, -1.1, -1.0]))
    """
    return scan_figure(scan, ("integrals", "sextupoles"), ax)


def scan_figure(scan: B1Scan, parts: Sequence[str], given: Any = None) -> Figure:
    figure, axes = panels(1, len(parts), (5.2 * len(parts), 4), given)
    undamped = (scan.jx <= 0) | (scan.jx >= 3)
    for ax, part in zip(axes, parts, strict=True):
        top = 5.0
        for key, label, colour, style in _SCAN_TRACES[part]:
            values = getattr(scan, key)
            ax.plot(scan.b1, values, style, color=colour, label=label)
            lowest = np.fmin.reduce(values, initial=100)
            if lowest < 100:  # keep the curve's minimum in view
                top = max(top, 1.6 * lowest)
        if undamped.any():
            ax.fill_between(scan.b1, -2, top, where=undamped, color=GREY, alpha=0.2, lw=0, label="not damped")
        bottom = -1.5 if part == "integrals" else 0.0
        ax.set(xlabel="$b_1$", ylabel="dimensionless", ylim=(bottom, top))
        ax.set_title(rf"$\nu_x$ = {scan.tunes[0]:g}, $\nu_y$ = {scan.tunes[1]:g}")
        ax.legend()
    return figure
