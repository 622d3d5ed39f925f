"""The trade between emittance and aperture that a search for a machine saw."""

from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from ..machines.search import Found, front_of
from .style import BLUE, GREY, ORANGE, panels


def plot_front(found: Found, wanted: float) -> Figure:
    """The rings that were tried, their front, and the aperture [m] that was `wanted`."""
    figure, (axis,) = panels(1, 1, (7, 4.5))
    front = front_of(found.trials)
    for trials, style, colour, label in (
        (found.trials, ".", GREY, "rings that were tried"),
        (front, "o-", BLUE, "the front, with the numbers of its files"),
    ):
        sizes = [1e3 * trial.apertures.held for trial in trials]
        axis.plot(sizes, [1e12 * trial.emittance for trial in trials], style, color=colour, label=label)
    for number, trial in enumerate(front, 1):
        place = 1e3 * trial.apertures.held, 1e12 * trial.emittance
        axis.annotate(str(number), place, xytext=(5, -11), textcoords="offset points", color=BLUE)
    result = 1e3 * found.median.held, 1e12 * found.best.emittance
    axis.plot(*result, "*", color=ORANGE, ms=14, label="the result, on new seeds in pyAT")
    axis.axvline(1e3 * wanted, color=ORANGE, ls="--", lw=1)
    axis.set(xlabel="aperture kept with corrected errors: ±x, with 0.7 of it at ±3 % and 0.3 in y [mm]")
    axis.set(ylabel="emittance [pm]", yscale="log")
    axis.yaxis.set_major_formatter(LogFormatter())
    axis.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.5)))
    axis.legend(fontsize="small")
    return figure
