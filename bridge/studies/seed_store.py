"""The folder of a study of errors: each seed is saved as it comes, so that a stopped study can go on."""

import json
from dataclasses import dataclass
from pathlib import Path

from ..support.errors import InputError
from ..support.files import check_targets, write_files
from .error_results import FORMAT_VERSION, Seed
from .one_seed import Finished

_RECORDS = "finished"
_SUFFIXES = (".json", ".madx")


@dataclass(frozen=True)
class SeedStore:
    folder: Path
    fingerprint: str
    """Of all that decides a seed's result."""

    @property
    def _mark(self) -> Path:
        return self.folder / _RECORDS / "inputs.sha256"

    def _record(self, seed: int) -> Path:
        return self.folder / _RECORDS / f"{seed}.json"

    def _ring(self, seed: int, suffix: str) -> Path:
        return self.folder / f"seed_{seed}{suffix}"

    @property
    def holds_this_study(self) -> bool:
        return self._mark.is_file() and self._mark.read_bytes().strip() == self.fingerprint.encode()

    def check(self) -> None:
        """Refuse a folder that holds the seeds of anything else."""
        check_targets([self._mark])
        if self._mark.is_file():
            if not self.holds_this_study:
                raise InputError(
                    f"{self.folder} holds a study with another ring, other errors, turns or correction, "
                    "or of another version. The two are not mixed: choose another folder, or remove it."
                )
        elif any(self.folder.glob("seed_*")):
            raise InputError(
                f"{self.folder} has files named seed_* that are not from a study. Choose another folder."
            )

    def finished(self, seed: int) -> Seed | None:
        """None if the seed has not run, or one of its files is missing or damaged."""
        try:
            record = json.loads(self._record(seed).read_bytes())
            more = (dict(record.get(key, {})) for key in ("steps", "acceptance"))
            found = Seed(record["seed"], record["failure"], dict(record["figures"]), *more)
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
        files = {
            self._mark: self.fingerprint.encode(),
            **rings,
            self._record(seed): json.dumps(record).encode(),
        }
        write_files(files, named=[self._mark, self._record(seed)])
