"""Colours that colour-blind readers can tell apart (Okabe and Ito), and figures as bytes."""

import io
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from ..support.errors import InputError

BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
GREY = "#777777"
SERIES = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY)
DASHES = ("-", "--", "-.", ":")
_UNDATED: dict[str, dict[str, Any]] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}, "png": {}}


class NotebookFigure(Figure):
    """A figure that Jupyter shows although pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return picture(self)


def panels(
    rows: int, columns: int, size: tuple[float, float], ax: Any = None, **options: Any
) -> tuple[Figure, list[Any]]:
    """A figure of `size` [inches] and its axes, row by row.

    The caller's `ax` may be all the axes, or one axis whose place is then divided among them.
    Given `gridspec_kw`, the margins are fixed, which saves the pass that measures every label.
    """
    if ax is None:
        figure: Figure = NotebookFigure(
            figsize=size, layout=None if "gridspec_kw" in options else "constrained"
        )
        axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    else:
        axes = _given_axes(ax, rows, columns)
        figure = axes[0].figure.figure  # past a subfigure, to the whole one
    for axis in axes:
        axis.grid(alpha=0.25)
    return figure, axes


def _given_axes(ax: Any, rows: int, columns: int) -> list[Any]:
    axes = list(np.ravel(ax))
    count = rows * columns
    if len(axes) == count:
        return axes
    if len(axes) != 1 or axes[0].get_subplotspec() is None:
        raise InputError(f"This plot has {count} panels. Pass that many axes, or one subplot to divide.")
    first = axes[0]
    grid = first.get_subplotspec().subgridspec(rows, columns)
    first.set_subplotspec(grid[0])
    return [first, *(first.figure.add_subplot(grid[index]) for index in range(1, count))]


def picture_format(path: Path) -> str:
    kind = path.suffix.lower().lstrip(".")
    if kind not in _UNDATED:
        raise InputError(f"{path}: a plot's extension must be .png, .svg or .pdf.")
    return kind


def picture(figure: Figure, kind: str = "png") -> bytes:
    """The figure as the bytes of a file, with no date or random name in them."""
    buffer = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "mathieu-bridge"}):
        figure.savefig(buffer, format=kind, dpi=130, metadata=_UNDATED[kind])
    return buffer.getvalue()
