"""A retuned ring and a scan of working points, as paragraphs and tables."""

import math
from typing import Any

import numpy as np

from ..retuning.new_currents import Retuned
from ..retuning.tune_scan import FINAL_TURNS, MAP_TURNS, TuneScan
from ..support.tables import Block, Table
from . import account, labelled
from .labels import table_of
from .studies import aperture_table


@account.register(Retuned)
def _retuned(done: Retuned[Any]) -> list[Block]:
    """The families' changes, the ring's figures, and the straights. Equal straights share a row."""
    families = [
        (family, quantity, f"{before:.6g}", f"{before + step:.6g}", f"{step:+.4g}")
        for family, quantity, before, step, *_ in done.changes
    ]
    straights: dict[tuple[str, ...], float] = {}
    for old, new in zip(done.straights_before, done.straights_after, strict=True):
        row = (
            f"{old.length:.2f}",
            f"{old.beta_x:.3f} -> {new.beta_x:.3f}",
            f"{old.beta_y:.3f} -> {new.beta_y:.3f}",
            f"{1e3 * old.dispersion:z.2f} -> {1e3 * new.dispersion:z.2f}",
        )
        straights.setdefault(row, old.s)
    headings = ("straight at s [m]", "length [m]", "beta x [m]", "beta y [m]", "dispersion [mm]")
    largest = done.largest_change
    return [
        Table(("family", "strength", "before", "after", "change"), families),
        table_of({"before": done.before, "after": done.after}, done.before, missing="none"),
        Table(headings, [(f"{s:.2f}", *row) for row, s in straights.items()]),
        f"The largest change is that of {largest[0]}, by {100 * largest[1]:+.3g} %." if largest else "",
        *labelled("note", done.notes),
    ]


def _best_point(scan: TuneScan[Any]) -> str:
    if not scan.retuned.changes:
        return (
            f"The ring is best as it is, at {scan.best[0]:.4f}, {scan.best[1]:.4f}. Its score, a mean "
            "aperture on and off momentum with small gradient errors, is "
            f"{1e3 * scan.finalists[scan.best]:.2f} mm."
        )
    return (
        f"The best of {np.isfinite(scan.scores).sum()} working points is {scan.best[0]:.4f}, "
        f"{scan.best[1]:.4f}. Its score, a mean aperture on and off momentum with small gradient errors, is "
        f"{1e3 * scan.finalists[scan.best]:.2f} mm; the ring as it was has "
        f"{1e3 * scan.finalists[scan.present]:.2f} mm."
    )


@account.register(TuneScan)
def _scan(scan: TuneScan[Any]) -> list[Block]:
    """The map, with the tune y upwards; the scores that chose the best point; and the apertures."""
    rows = [
        (f"Qy {y:.4f}", *("-" if math.isnan(score) else f"{1e3 * score:.2f}" for score in scores))
        for y, scores in zip(scan.tunes_y[::-1], scan.scores.T[::-1], strict=True)
    ]
    finalists = [
        (f"{x:.4f}, {y:.4f}" + ", as it was" * ((x, y) == scan.present), f"{1e3 * score:.2f}")
        for (x, y), score in sorted(scan.finalists.items(), key=lambda item: -item[1])
    ]
    sides = {"before": scan.aperture_before, "best": scan.aperture_after}
    return [
        _best_point(scan),
        Table((f"score over {MAP_TURNS} turns [mm] at Qx", *(f"{x:.4f}" for x in scan.tunes_x)), rows),
        Table(("the best few", f"score over {FINAL_TURNS} turns [mm]"), finalists),
        aperture_table(sides, "aperture without errors, in pyAT"),
    ]
