"""Options that come from the keys of a table, such as those that say how a ring is run."""

import tomllib
from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path
from typing import Any, get_args

import click

from mathieu_bridge import rings
from mathieu_bridge.physics.operation import USUAL_COUPLING, Operation
from mathieu_bridge.support.errors import InputError
from mathieu_bridge.support.keys import keys_of

from . import root

_KEYS = keys_of(Operation)
_EXAMPLE = "straights=[2,3], period_mm=20, length_m=3, k=2, gap_mm=5"


def _arguments(operation_file: Path | None, **values: Any) -> dict[str, Any]:
    from mathieu_bridge.cellfile.loading import built_table, load_table

    given = {name: key.to_si(values[key.name]) for name, key in _KEYS.items() if root.is_given(key.name)}
    if "undulators" in given:
        try:
            rows = [tomllib.loads(f"row = {{{text}}}")["row"] for text in given["undulators"]]
        except tomllib.TOMLDecodeError:
            raise InputError(f"--undulators takes keys and their values, as in '{_EXAMPLE}'.") from None
        given["undulators"] = built_table("operation", {"operation": {"undulators": rows}}).undulators
    Operation(**given)  # a wrong value is refused before the ring is read
    return given | {"operation": load_table(operation_file, "operation") if operation_file else None}


def options_of(kind: Any, names: tuple[str, ...] = ()) -> Iterator[root.Decorator]:
    """An option for each key of a dataclass that has a meaning, or for those of the named fields."""
    for each in fields(kind):
        if (key := each.metadata.get("key")) and key.meaning and (not names or each.name in names):
            usual = USUAL_COUPLING if each.name == "coupling" else each.default
            text = key.meaning + ("." if usual is None else f"; {key.entry(usual)[key.name]:g} by default.")
            number = int if int in get_args(each.type) else float
            yield click.option(f"--{key.name.replace('_', '-')}", type=number, help=text)


def running(*names: str) -> root.Decorator:
    """Give a command --operation and the options of these fields, or of all, as the arguments in `run`."""
    text = "A TOML file with [operation], in place of the cell file's. The options below go before both."
    file = click.option("--operation", "operation_file", type=root.PATH, help=text)
    rows = click.option("--undulators", multiple=True, metavar="KEYS", help=f"Such as '{_EXAMPLE}'.")
    keys = "operation_file", *(key.name for key in _KEYS.values())
    return root.bundled("run", _arguments, keys, file, *options_of(Operation, names), rows)


def _undulator(**values: float | None) -> object:
    return rings.Undulator(**{name: value for name, value in values.items() if value is not None})


undulator = root.bundled(
    "undulator",
    _undulator,
    ("period", "length", "k"),
    root.in_si("--undulator-period-mm", "period", "Of the undulator that gives the light; 20 by default."),
    click.option("--undulator-length-m", "length", type=float, help="2 by default."),
    click.option("--undulator-k", "k", type=float, help="At the smallest gap; 2 by default."),
)
