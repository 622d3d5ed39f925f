"""The folder of a study of errors: its settings, its finished seeds and its report."""

import json
from pathlib import Path
from typing import Any

from ..imperfections.errors import Errors
from ..support import bounds
from ..support.errors import InputError
from ..support.files import RECORD, check_targets, read_text, record_as_ours
from . import migrations
from .error_results import FORMAT_VERSION, ErrorStudy, Seed
from .seed_setup import Setup
from .seeds import Finished
from .store import FINISHED, JobStore, Record

_RECORD_BYTES = 1_000_000
_MARK = "inputs.sha256"
_SETTINGS = "settings.json"
_SUFFIXES = (".json", ".madx")


def stored_settings(folder: Path) -> dict[str, Any]:
    """The `Setup.settings` of the study in a folder, as far as it holds them."""
    path = folder / FINISHED / _SETTINGS
    if not path.exists():
        return migrations.settings_of_report(folder) if (folder / FINISHED / _MARK).exists() else {}
    try:
        return dict(json.loads(read_text(path, bounds.OPA_FILE_BYTES)))
    except (ValueError, TypeError):
        raise InputError(
            f"{path} is damaged, so the study's settings are not known. Choose another folder."
        ) from None


def stored_errors(folder: Path) -> Errors | None:
    """The errors of the study in a folder, if it holds one."""
    given = stored_settings(folder).get("errors")
    try:
        return given and Errors(**given)
    except TypeError:
        raise InputError(f"{folder} holds a study with errors that this release does not know.") from None


def _check_same_settings(folder: Path, stored: dict[str, Any], setup: Setup) -> None:
    if differing := [key for key in setup.settings | stored if stored.get(key) != setup.settings.get(key)]:
        what = ", ".join(differing) if "ring" in stored else "ring, errors, turns or correction"
        raise InputError(
            f"{folder} holds a study that differs in its {what.replace('_', ' ')}. The two are not mixed: "
            "choose another folder, or remove it."
        )


def _seed_of(record: Record) -> Seed:
    figures = _numbers(record["figures"])
    steps, acceptance = (dict(record.get(key, {})) for key in ("steps", "acceptance"))
    return Seed(record["seed"], record["failure"], figures, steps, acceptance, record.get("method", 1))


def open_study(folder: Path, setup: Setup) -> tuple[Setup, JobStore[Seed]]:
    """The setup with which the folder's study goes on, and its seeds. Any other study is refused."""
    mark, settings = folder / FINISHED / _MARK, folder / FINISHED / _SETTINGS
    check_targets([mark])
    fingerprint = setup.fingerprint
    if mark.is_file():
        fingerprint = mark.read_bytes().strip().decode(errors="replace")
        stored = stored_settings(folder)
        if "ring" not in stored and (earlier := migrations.earlier_setup(setup, fingerprint)):
            setup = earlier
        else:
            _check_same_settings(folder, stored, setup)
        if not (folder / RECORD).exists():  # the mark shows that they are ours, even without checksums
            record_as_ours([*folder.glob("*.errors.*"), *folder.glob("seed_*")])
    elif any(folder.glob("seed_*")):
        raise InputError(f"{folder} has files named seed_* that are not from a study. Choose another folder.")

    def encode(done: Finished) -> tuple[Record, dict[Path, bytes]]:
        files = {mark: fingerprint.encode()}
        if not settings.exists():  # or it has been read, and an input is never replaced
            files[settings] = json.dumps(setup.settings, indent=1).encode()
        files |= {folder / f"seed_{done.seed.seed}{suffix}": data for suffix, data in done.files.items()}
        return done.seed.as_dict(), files

    def decode(record: Record) -> Seed:
        seed = _seed_of(record)
        if not (seed.failure or all((folder / f"seed_{seed.seed}{each}").is_file() for each in _SUFFIXES)):
            raise FileNotFoundError
        return seed

    return setup, JobStore(folder / FINISHED, fingerprint, encode, decode)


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
    """Read a finished study from its folder or NAME.errors.json, without the sizes of its errors."""
    report = _report_in(path)
    text = read_text(report, bounds.SEEDS * _RECORD_BYTES)
    try:
        data = json.loads(text, parse_constant=_refuse_constant)
        version = data["format"]
        seeds = list(map(_seed_of, data["seeds"]))
        ideal = _numbers(data["ideal"])
        name = str(data["name"])
        correct = str(data.get("correct", "orbit"))
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{report} is not the report of a study of errors, or it is damaged.") from None
    if version != FORMAT_VERSION:
        raise InputError(f"{report} has format {version!r}, and this release reads {FORMAT_VERSION}.")
    return ErrorStudy(name, Errors(), seeds, ideal, [], report.with_suffix(".html"), correct=correct)
