"""One clear message for a cell file that does not fit the schema."""

import difflib
from collections.abc import Iterator
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from ..support.errors import InputError
from .schema import SI_KEYS, CellFile


def _keys(model: type[BaseModel], table: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    for key, info in model.model_fields.items():
        yield (*table, key)
        for kind in (info.annotation, *get_args(info.annotation)):
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                yield from _keys(kind, (*table, key))


def _label(key: tuple[str, ...], is_table: bool = False) -> str:
    if is_table:
        return f"[{'.'.join(key)}]"
    return f"[{'.'.join(key[:-1])}] {key[-1]}" if len(key) > 1 else key[0]


def _unknown(key: tuple[str, ...], value: object, known: list[tuple[str, ...]]) -> str:
    shown = _label(key, True) if isinstance(value, dict) else f"{_label(key)} = {value!r:.80}"
    siblings = [other[-1] for other in known if other[:-1] == key[:-1] and other[-1] not in SI_KEYS]
    if homes := [other[:-1] for other in known if other[-1] == key[-1]]:
        home = f"under {_label(homes[0], True)}" if homes[0] else "above the first table"
        return f"{shown}: this key belongs {home}."
    stem = key[-1].rpartition("_")[0] or key[-1]
    near = [name for name in siblings if name.startswith(f"{stem}_")] or difflib.get_close_matches(
        key[-1], siblings
    )
    near = difflib.get_close_matches(key[-1], near, 1, 0)
    return f"{shown}: unknown key; " + (f"did you mean {near[0]}?" if near else f"use {', '.join(siblings)}.")


def check(tables: dict[str, Any]) -> CellFile:
    try:
        return CellFile.model_validate(tables)
    except ValidationError as failure:
        # A misspelt key also leaves one missing; the misspelling is the cause.
        errors = sorted(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
    known, error = list(_keys(CellFile)), errors[0]
    place = tuple(map(str, error["loc"]))
    if error["type"] == "extra_forbidden":
        raise InputError(_unknown(place, error["input"], known))
    key = max((other for other in known if place[: len(other)] == other), key=len, default=())
    is_table = any(other[:-1] == key for other in known)
    if error["type"] == "missing":
        raise InputError(f"{_label(key, is_table)} is missing; add it.")
    value: Any = tables
    for part in key:
        value = value[part]
    # A key with two forms fails in both; both are told.
    causes = dict.fromkeys(
        other["msg"]
        .removeprefix("Value error, ")
        .replace("Input should", "should")
        .replace(" after validation", "")
        for other in errors
        if other["loc"][: len(key)] == key
    )
    if is_table and isinstance(value, dict):
        raise InputError(f"{_label(key, True) + ': ' if key else ''}{next(iter(causes))}.")
    cause = "should be a table" if is_table else ", or ".join(causes)
    if error["type"] == "too_long" and all(isinstance(entry, int) for entry in value):
        cause += "; write decimal points, not commas"
    raise InputError(f"{_label(key)} = {value!r:.80}: {cause}.")
