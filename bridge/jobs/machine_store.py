"""The finished jobs of a search for a machine, as files, so that a search that was stopped can go on."""

import hashlib
import json
import tomllib
import warnings
from pathlib import Path
from typing import Any

from ..cellfile.loading import load_design
from ..cellfile.saving import cell_file_text
from ..machines.rating import Apertures
from ..machines.trials import Choice, Task, Trial
from ..support.files import write_files

_FORMAT = 1
_MERIT = 2
"""Raised when a job gets another result, so that a search never ranks the jobs of two merits."""


def _as_record(result: Trial | Apertures | None) -> dict[str, Any]:
    if isinstance(result, Trial):
        return result._replace(design=cell_file_text(result.design))._asdict()  # type: ignore[arg-type]
    return {} if result is None else {"apertures": result}


def _from_record(record: dict[str, Any]) -> Trial | Apertures | None:
    if "design" not in record:
        return Apertures(*record["apertures"]) if "apertures" in record else None
    cells, tunes, fractions = record["choice"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        design = load_design(tomllib.loads(record["design"]))
    choice = Choice(cells, tuple(tunes), fractions and tuple(fractions))
    return Trial(choice, design, record["emittance"], Apertures(*record["apertures"]), record["is_fine"])


class MachineStore:
    """A job's file is named for all that decides its result, so the jobs of two tasks never mix."""

    def __init__(self, folder: Path, task: Task) -> None:
        self._folder = folder
        self._inputs = repr((_MERIT, task))
        self._loaded: dict[str, Trial | Apertures | None] = {}

    def _path(self, key: str) -> Path:
        return self._folder / f"{hashlib.sha256(f'{self._inputs} {key}'.encode()).hexdigest()[:24]}.json"

    def __contains__(self, key: str) -> bool:
        """A job whose file is damaged is not there."""
        try:
            self[key]
        except (OSError, ValueError, KeyError, TypeError):
            return False
        return True

    def __getitem__(self, key: str) -> Trial | Apertures | None:
        if key not in self._loaded:
            self._loaded[key] = _from_record(json.loads(self._path(key).read_bytes()))
        return self._loaded[key]

    def __setitem__(self, key: str, result: Trial | Apertures | None) -> None:
        record = {"format": _FORMAT, "job": key, **_as_record(result)}
        write_files({self._path(key): json.dumps(record).encode()}, named=[self._path(key)])
