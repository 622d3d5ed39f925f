"""Finished jobs as files, so that a study or a search that was stopped can go on."""

import hashlib
import json
from collections.abc import Callable, Mapping
from concurrent.futures import Executor, as_completed
from dataclasses import dataclass, field, fields, is_dataclass
from numbers import Real
from pathlib import Path
from typing import Any, Generic, TypeVar

from ..support.files import write_files

FINISHED = "finished"
"""The name of the folder that holds the records."""
_FORMAT = 1

Result = TypeVar("Result")
Record = dict[str, Any]


def _as_data(value: Any) -> Any:
    """What stands in JSON for a value that JSON has no type for."""
    if is_dataclass(value):
        given = ((each.name, getattr(value, each.name), each) for each in fields(value) if each.compare)
        return {name: found for name, found, each in given if found != each.default}
    if isinstance(value, range):
        return [value.start, value.stop]
    if isinstance(value, Real):
        return float(value)
    return dict(value)


def as_json(value: Any) -> Any:
    """A value as it comes back from a JSON file. A dataclass keeps the fields that `checksum` counts."""
    return json.loads(json.dumps(value, default=_as_data))


def checksum(*inputs: Any) -> str:
    """A name for these inputs that depends on their values alone.

    A dataclass counts by those of its fields that it compares, and that are not at their defaults. So it can
    gain a field, or print in another way, and stored results still belong to it.
    """
    as_floats = json.loads(json.dumps(inputs, default=_as_data), parse_int=float)
    return hashlib.sha256(json.dumps(as_floats, sort_keys=True).encode()).hexdigest()


@dataclass(frozen=True)
class JobStore(Generic[Result]):
    """One JSON record for each job. A job whose record is damaged, or has other inputs, is not finished."""

    folder: Path
    inputs: str
    """The `checksum` of all that decides a job's result, beside its key."""
    encode: Callable[[Any], tuple[Record, dict[Path, bytes]]]
    """From what a job returns to its record, and the files that go with that."""
    decode: Callable[[Record], Result]
    is_shared: bool = False
    """Whether jobs with other inputs may stand in the folder. If not, a record is named for its key."""
    _loaded: dict[str, Result] = field(default_factory=dict)

    def _path(self, key: str) -> Path:
        return self.folder / f"{checksum(self.inputs, key)[:24] if self.is_shared else key}.json"

    def __contains__(self, key: str) -> bool:
        try:
            self[key]
        except (OSError, ValueError, KeyError, TypeError):
            return False
        return True

    def __getitem__(self, key: str) -> Result:
        if key not in self._loaded:
            record = json.loads(self._path(key).read_bytes())
            if record["inputs"] != self.inputs or record.get("job", key) != key:
                raise KeyError(key)
            self._loaded[key] = self.decode(record)
        return self._loaded[key]

    def __setitem__(self, key: str, done: Any) -> None:
        """The record is written last, so it never stands without its files."""
        record, files = self.encode(done)
        text = json.dumps({"format": _FORMAT, "inputs": self.inputs, "job": key, **record})
        files = {**files, self._path(key): text.encode()}
        write_files(files, named=[path for path in files if path.parent == self.folder])


def run_jobs(
    pool: Executor,
    store: JobStore[Result],
    jobs: Mapping[str, Callable[[], Any]],
    count_done: Callable[[int], None],
) -> list[Result]:
    """The results of the jobs, in their order. Those that the store lacks are run, and saved as they come."""
    running = {pool.submit(job): key for key, job in jobs.items() if key not in store}
    for future in as_completed(running):
        store[running.pop(future)] = future.result()  # its files then leave the memory
        count_done(len(jobs) - len(running))
    return [store[key] for key in jobs]
