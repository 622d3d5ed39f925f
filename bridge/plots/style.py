"""Colours that colour-blind readers can tell apart (Okabe and Ito), and figures as bytes."""

import io
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from ..support.errors import InputError

BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
PURPLE, SKY, GREY = "#CC79A7", "#56B4E9", "#777777"
SERIES = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY)
DASHES = ("-", "--", "-.", ":")
_UNDATED: dict[str, dict[str, Any]] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}, "png": {}}


def panels(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Figure, list[Any]]:
    """Given `gridspec_kw`, the margins are fixed, which saves the pass that measures every label."""
    figure = Figure(figsize=size, layout=None if "gridspec_kw" in options else "constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for ax in axes:
        ax.grid(alpha=0.25)
    return figure, axes


def picture_format(path: Path) -> str:
    if (kind := path.suffix.lower().lstrip(".")) not in _UNDATED:
        raise InputError(f"{path}: a plot's extension must be .png, .svg or .pdf.")
    return kind


def picture(figure: Figure, kind: str = "png") -> bytes:
    buffer = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "mathieu-bridge"}):
        figure.savefig(buffer, format=kind, dpi=130, metadata=_UNDATED[kind])
    return buffer.getvalue()
