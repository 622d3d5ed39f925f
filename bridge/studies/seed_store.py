"""The folder of a study of errors: each seed is saved as it comes, so that a stopped study can go on."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..imperfections.errors import Errors
from ..support import bounds
from ..support.errors import InputError
from ..support.files import check_targets, read_text, write_files
from . import migrations
from .error_results import FORMAT_VERSION, Seed
from .one_seed import Finished
from .seed_setup import Setup

_RECORDS = "finished"
_MARK = "inputs.sha256"
_SETTINGS = "settings.json"
_SUFFIXES = (".json", ".madx")


def stored_settings(folder: Path) -> dict[str, Any]:
    """The `Setup.settings` of the study in a folder, as far as it holds them."""
    path = folder / _RECORDS / _SETTINGS
    if not path.exists():
        return migrations.settings_of_report(folder) if (folder / _RECORDS / _MARK).exists() else {}
    try:
        return dict(json.loads(read_text(path, bounds.OPA_FILE_BYTES)))
    except (ValueError, TypeError):
        raise InputError(
            f"{path} is damaged, so the study's settings are not known. Choose another folder."
        ) from None


def stored_errors(folder: Path) -> Errors | None:
    given = stored_settings(folder).get("errors")
    try:
        return given and Errors(**given)
    except TypeError:
        raise InputError(f"{folder} holds a study with errors that this release does not know.") from None


@dataclass(frozen=True)
class SeedStore:
    folder: Path
    setup: Setup
    fingerprint: str
    """What each of its seeds carries, to show that it belongs here."""

    @staticmethod
    def of(folder: Path, setup: Setup) -> "SeedStore":
        """For this study. A folder that holds the seeds of anything else is refused."""
        mark = folder / _RECORDS / _MARK
        check_targets([mark])
        if not mark.is_file():
            if any(folder.glob("seed_*")):
                raise InputError(
                    f"{folder} has files named seed_* that are not from a study. Choose another folder."
                )
            return SeedStore(folder, setup, setup.fingerprint)
        fingerprint = mark.read_bytes().strip().decode(errors="replace")
        stored = stored_settings(folder)
        if "ring" not in stored and (earlier := migrations.as_made_then(setup, fingerprint)):
            return SeedStore(folder, earlier, fingerprint)
        differing = [
            key.replace("_", " ") for key, value in setup.settings.items() if stored.get(key) != value
        ]
        if differing:
            what = (
                f"in its {', '.join(differing)}"
                if "ring" in stored
                else "in its ring, errors, turns or correction"
            )
            raise InputError(
                f"{folder} holds a study that differs {what}. The two are not mixed: "
                "choose another folder, or remove it."
            )
        return SeedStore(folder, setup, fingerprint)

    @property
    def _mark(self) -> Path:
        return self.folder / _RECORDS / _MARK

    def _record(self, seed: int) -> Path:
        return self.folder / _RECORDS / f"{seed}.json"

    def _ring(self, seed: int, suffix: str) -> Path:
        return self.folder / f"seed_{seed}{suffix}"

    @property
    def has_begun(self) -> bool:
        return self._mark.is_file()

    def finished(self, seed: int) -> Seed | None:
        """None if the seed has not run, or one of its files is missing or damaged."""
        try:
            record = json.loads(self._record(seed).read_bytes())
            tables = (
                dict(record["figures"]),
                dict(record.get("steps", {})),
                dict(record.get("acceptance", {})),
            )
            found = Seed(record["seed"], record["failure"], *tables, method=record.get("method", 1))
            is_ours = record["inputs"] == self.fingerprint and found.seed == seed
        except (OSError, ValueError, KeyError, TypeError):
            return None
        is_whole = found.failure or all(self._ring(seed, suffix).is_file() for suffix in _SUFFIXES)
        return found if is_ours and is_whole else None

    def save(self, done: Finished) -> None:
        """The record comes last, so it never stands without its rings."""
        seed = done.seed.seed
        record = {"format": FORMAT_VERSION, "inputs": self.fingerprint} | done.seed.as_dict()
        rings = {self._ring(seed, suffix): data for suffix, data in done.files.items()}
        settings = self.folder / _RECORDS / _SETTINGS
        files = {self._mark: self.fingerprint.encode()}
        if not settings.exists():
            files[settings] = json.dumps(self.setup.settings, indent=1).encode()
        files |= {**rings, self._record(seed): json.dumps(record).encode()}
        write_files(files, named=[self._mark, settings, self._record(seed)])
