"""A finished study of errors, read back from its report."""

import json
from pathlib import Path
from typing import Any

from ..imperfections.errors import Errors
from ..support import bounds
from ..support.errors import InputError
from ..support.files import read_text
from .error_results import FORMAT_VERSION, ErrorStudy, Seed

_RECORD_BYTES = 1_000_000


def _report_in(path: Path) -> Path:
    if not path.is_dir():
        return path
    reports = sorted(path.glob("*.errors.json"))
    if len(reports) != 1:
        held = "several reports; name one" if reports else "no NAME.errors.json; run `errors` to its end"
        raise InputError(f"{path} is not one finished study of errors: it holds {held}.")
    return reports[0]


def _numbers(figures: dict[str, Any]) -> dict[str, float]:
    return {key: float(value) for key, value in figures.items()}


def _refuse_constant(name: str) -> float:
    raise ValueError(name)


def load_study(path: Path) -> ErrorStudy:
    """From the folder of a study of either kind, or its NAME.errors.json.

    It has each seed's figures. The sizes of the errors and the steps of the correction are not read.
    """
    report = _report_in(path)
    text = read_text(report, bounds.SEEDS * _RECORD_BYTES)
    try:
        data = json.loads(text, parse_constant=_refuse_constant)
        version = data["format"]
        seeds = [
            Seed(each["seed"], each["failure"], _numbers(each["figures"]), method=each.get("method", 1))
            for each in data["seeds"]
        ]
        ideal = _numbers(data["ideal"])
        name = str(data["name"])
        correct = str(data.get("correct", "orbit"))
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{report} is not the report of a study of errors, or it is damaged.") from None
    if version != FORMAT_VERSION:
        raise InputError(f"{report} has format {version!r}, and this release reads {FORMAT_VERSION}.")
    return ErrorStudy(name, Errors(), seeds, ideal, [], report.with_suffix(".html"), correct=correct)
