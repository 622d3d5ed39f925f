"""A ring's aperture, and the maps of what lies within it."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..studies.aperture_results import Aperture, FrequencyMap, open_rays
from ..tracking.boundary import is_search_limit
from .ring import draw_tune_diagram
from .style import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, panels

_DIFFUSION = {"cmap": "viridis", "vmin": -8, "vmax": -2, "marker": "s", "linewidths": 0, "rasterized": True}
_NO_LOSS = {"ls": "", "marker": "o", "mfc": "white", "mec": BLUE, "label": "nothing lost up to here"}


def _boundary(ax: Any, aperture: Aperture) -> None:
    x = np.multiply(aperture.x, 1e3)
    y = np.multiply(aperture.y, 1e3)
    is_open = np.array(open_rays(aperture))
    grid = aperture.grid
    if grid:
        axes = np.multiply(grid.x, 1e3), np.multiply(grid.y, 1e3)
        ax.contourf(*axes, np.array(grid.inside, dtype=float), [0.5, 1.5], colors=[BLUE], alpha=0.25)
        if not is_open.all():
            ax.plot(x[~is_open], y[~is_open], "o", color=BLUE, label="first loss")
    else:
        ax.fill(x, y, color=BLUE, alpha=0.25)
        ax.plot(x, y, "o-", color=BLUE)
    ax.plot(*1e3 * np.array(aperture.clear_rays), ".--", color=ORANGE, label="clear of the integers")
    if is_open.any():
        ax.plot(x[is_open], y[is_open], **_NO_LOSS)
    on_momentum = [point for point in aperture.confirmations if not point.delta]
    for label, holds, style, colour in (("pyAT holds", True, "+", GREEN), ("pyAT loses", False, "x", RED)):
        points = [(p.x, p.y) for p in on_momentum if (p.pyat_turns == aperture.turns) == holds]
        if points:
            ax.plot(*1e3 * np.transpose(points), style, color=colour, label=label, clip_on=False, mew=2)
    betas = rf"$\beta_x$ = {aperture.beta_x:.3g} m, $\beta_y$ = {aperture.beta_y:.3g} m"
    ax.set(xlabel="$x$ [mm]", ylabel="$y$ [mm]", title=f"{aperture.turns} turns, {betas}")
    ax.set_ylim(0, 1.1 * ax.get_ylim()[1])
    ax.legend(loc="upper center", fontsize="small", ncols=2)


def _momentum_bands(ax: Any, aperture: Aperture) -> None:
    tracked = aperture.momentum_low, aperture.momentum_high
    for label, span, colour in (
        ("RF bucket", aperture.rf_bucket, ORANGE),
        ("lattice, tracked", tracked, BLUE),
    ):
        if span:
            low, high = span
            ax.barh(label, 100 * (high - low), 0.4, 100 * low, color=colour)
    ends = [100 * end for end in tracked if is_search_limit(end)]
    if ends:
        ax.plot(ends, ["lattice, tracked"] * len(ends), **_NO_LOSS)
        ax.legend(fontsize="small")
    ax.use_sticky_edges = False
    ax.set(xlabel=r"$\delta$ [%]", title="momentum acceptance")


def _band(ax: Any, at: Any, low: list[float], high: list[float], scale: float, style: str) -> None:
    """Shade between two curves, with hollow points where one is only the end of the search."""
    lower, upper = np.multiply([low, high], scale)
    ax.fill_between(at, lower, upper, color=BLUE, alpha=0.25)
    ax.plot(at, lower, style, at, upper, style, color=BLUE)
    points = zip([*at, *at], low + high, strict=True)
    ends = [(place, scale * end) for place, end in points if is_search_limit(end)]
    if ends:
        ax.plot(*np.transpose(ends), **_NO_LOSS)
        ax.legend(loc="center", fontsize="small")


def _off_momentum(ax: Any, aperture: Aperture) -> None:
    scan = aperture.off_momentum
    assert scan is not None
    _band(ax, np.multiply(scan.delta, 100), scan.x_low, scan.x_high, 1e3, "o-")
    for edge in aperture.rf_bucket or ():
        ax.axvline(100 * edge, color=ORANGE, ls="--")
    title = "aperture off momentum" + (", and the RF bucket" if aperture.rf_bucket else "")
    ax.set(xlabel=r"$\delta$ [%]", ylabel="$x$ [mm]", title=title)


def _local_acceptance(ax: Any, aperture: Aperture) -> None:
    local = aperture.local_acceptance
    if local is None:
        ax.set_axis_off()
        return
    _band(ax, local.s, local.low, local.high, 100, ".-")
    ax.set(xlabel="$s$ [m]", ylabel=r"$\delta$ [%]", title="local momentum acceptance, 6D")


def _frequency_map(ax: Any, found: FrequencyMap) -> None:
    dots = ax.scatter(np.multiply(found.x, 1e3), np.multiply(found.y, 1e3), 22, found.diffusion, **_DIFFUSION)
    ax.figure.colorbar(
        dots,
        cax=ax.inset_axes((0.05, -0.22, 0.9, 0.04)),
        orientation="horizontal",
        label=r"$\log_{10}$ of the tune change",
    )
    ax.set(xlabel="$x$ [mm]", ylabel="$y$ [mm]", title="frequency map")


def _tune_scans(ax: Any, aperture: Aperture) -> None:
    for key, name, scale, unit, colour in (
        ("x", "$x$", 1e3, "mm", RED),
        ("y", "$y$", 1e3, "mm", GREEN),
        ("delta", r"$\delta$", 100, "%", PURPLE),
    ):
        scan = aperture.tunes[key]
        if scan.at:
            label = f"{name} from {scale * scan.at[0]:+.1f} (circled) to {scale * scan.at[-1]:+.1f} {unit}"
            ax.plot(scan.tune_x, scan.tune_y, ".-", color=colour, label=label)
            ax.plot(scan.tune_x[0], scan.tune_y[0], "o", mfc="none", mec=GREY, ms=9)
    ax.legend(fontsize="small")
    ax.set_title("tune shifts")
    draw_tune_diagram(ax, weight=0.6, labelled=False)


def plot_aperture(aperture: Aperture, ax: Any = None) -> Figure:
    """The dynamic aperture and the momentum acceptance, and the maps if they were tracked.

    Parameters
    ----------
    aperture : Aperture
        From `validation.track_aperture`.
    ax : matplotlib Axes, optional
        Where to draw: two axes for the aperture and the acceptance alone, or six, or one to divide.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> from mathieu_bridge.validation import track_aperture
    >>> figure = plot_aperture(track_aperture(read_lattice("lattices/host.opa"), turns=10, rays=3))
    """
    found = aperture.frequency_map
    if found is None or not found.x or (ax is not None and np.size(ax) == 2):
        figure, (plane, band) = panels(1, 2, (10, 4), ax, width_ratios=(3, 2))
        _boundary(plane, aperture)
        _momentum_bands(band, aperture)
        return figure
    figure, (plane, off, local, starts, footprint, shifts) = panels(2, 3, (14, 8), ax)
    _boundary(plane, aperture)
    _off_momentum(off, aperture)
    _local_acceptance(local, aperture)
    _frequency_map(starts, found)
    tune_x, tune_y, diffusion = np.array([found.tune_x, found.tune_y, found.diffusion])[:, found.regular]
    footprint.scatter(tune_x, tune_y, 6, diffusion, **_DIFFUSION)
    footprint.set_title("its tunes")
    draw_tune_diagram(footprint, weight=0.6, labelled=False)
    _tune_scans(shifts, aperture)
    return figure
