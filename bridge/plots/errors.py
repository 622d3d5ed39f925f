"""The spread of a ring's figures over seeds of errors."""

from typing import Any

from matplotlib.figure import Figure

from ..reports.labels import label_of
from ..studies.error_results import ErrorStudy
from .style import SERIES, panels

_PANELS = {
    "rms orbit": {"orbit_x": "x", "orbit_y": "y"},
    "strongest corrector": {"corrector_max_x": "x", "corrector_max_y": "y"},
    "rms beta beat": {"beta_beat_x": "x", "beta_beat_y": "y"},
    "emittance": {"emittance_x": "x", "emittance_y": "y"},
    "aperture": {"aperture_x_high": "x, outwards", "aperture_y": "y", "aperture_x_low": "x, inwards"},
    "clear of the integers": {
        "clear_x_high": "x, outwards",
        "clear_y": "y",
        "clear_x_low": "x, inwards",
    },
}


def plot_errors(study: ErrorStudy, ax: Any = None) -> Figure:
    """For each figure, the fraction of the corrected seeds that stay below each value.

    Parameters
    ----------
    study : ErrorStudy
        From `validation.study_errors`. Dashed lines mark its ring without errors.
    ax : matplotlib Axes, optional
        Where to draw: six axes, or one to divide.

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> from mathieu_bridge.validation import study_errors
    >>> study = study_errors(load_design("lattices/magnets-288m.toml"), "out", seeds=1, turns=10)
    >>> figure = plot_errors(study)
    """
    shown = dict(_PANELS)
    if len(study.values("touschek_lifetime")):
        del shown["rms orbit"]
        shown["Touschek lifetime"] = {"touschek_lifetime": "lifetime"}
    figure, axes = panels(2, 3, (10, 6), ax, sharey=True)
    for axis, (label, curves) in zip(axes, shown.items(), strict=True):
        for (key, name), colour in zip(curves.items(), SERIES, strict=False):
            factor = label_of(key).scale
            values = study.values(key)
            if len(values):
                axis.ecdf(factor * values, color=colour, label=name)
            if key in study.ideal:
                axis.axvline(factor * study.ideal[key], color=colour, ls="--", lw=1)
        axis.set(xlabel=label_of(key, label).heading, xlim=(0, 1.05 * axis.get_xlim()[1]))
        if len(curves) > 1 and axis.get_legend_handles_labels()[0]:
            axis.legend(fontsize="small")
    for axis in axes[::3]:
        axis.set_ylabel("share of the seeds")
    return figure
