"""The options that say how a ring is run: one for each key of [operation]."""

import tomllib
from dataclasses import fields
from pathlib import Path
from typing import Any, get_args

import click

from mathieu_bridge.physics.operation import USUAL_COUPLING, Operation
from mathieu_bridge.support.errors import InputError
from mathieu_bridge.support.keys import keys_of

from . import root

_KEYS = keys_of(Operation)
_EXAMPLE = "straights=[2,3], period_mm=20, length_m=3, k=2, gap_mm=5"


def _arguments(operation_file: Path | None, undulators: tuple[str, ...], **values: float) -> dict[str, Any]:
    from mathieu_bridge.cellfile.loading import built_table, load_table

    given = {name: _KEYS[name].to_si(value) for name, value in values.items() if root.is_given(name)}
    if undulators:
        try:
            rows = [tomllib.loads(f"row = {{{text}}}")["row"] for text in undulators]
        except tomllib.TOMLDecodeError:
            raise InputError(f"--undulators takes keys and their values, as in '{_EXAMPLE}'.") from None
        given["undulators"] = built_table("operation", {"operation": {"undulators": rows}}).undulators
    Operation(**given)  # a wrong value is refused before the ring is read
    return given | {"operation": load_table(operation_file, "operation") if operation_file else None}


def running(*names: str) -> root.Decorator:
    """Give a command --operation and the options of these fields, or of all, as the arguments in `run`."""
    text = "A TOML file with [operation], in place of the cell file's. The options below go before both."
    options = [click.option("--operation", "operation_file", type=root.PATH, help=text)]
    for each in fields(Operation):
        if (key := _KEYS.get(each.name)) and key.meaning and each.name in (names or _KEYS):
            kind = int if int in get_args(each.type) else float
            default = USUAL_COUPLING if each.name == "coupling" else each.default
            flag = f"--{key.name.replace('_', '-')}"
            options.append(click.option(flag, each.name, type=kind, default=default, help=f"{key.meaning}."))
    options.append(
        click.option(
            "--undulators", multiple=True, metavar="KEYS", help=f"As in '{_EXAMPLE}'; may be repeated."
        )
    )
    return root.bundled("run", _arguments, ("operation_file", *_KEYS), *options)
