"""One clear message for a cell file that does not fit the schema."""

import difflib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from ..support.errors import InputError
from .schema import SI_KEYS, CellFile

Model = TypeVar("Model", bound=BaseModel)
Key = tuple[str, ...]
"""The path to a key or a table, such as ("slicing", "tolerances", "tune")."""
_ROWS = {
    ("achromat", "straights"): ("Straight", "length_m and beta_m"),
    ("operation", "undulators"): ("Entry", "straights, period_mm, length_m, k and gap_mm"),
}
"""The arrays of tables: what one table is called, and its keys."""


def _keys(model: type[BaseModel], table: Key = ()) -> Iterator[Key]:
    """Every key and table that the schema has."""
    for key, info in model.model_fields.items():
        yield (*table, key)
        for kind in (info.annotation, *get_args(info.annotation)):
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                yield from _keys(kind, (*table, key))


def _label(key: Key, is_table: bool = False) -> str:
    """The key as a message shows it: "[cell]", "[cell] tunes" or "name"."""
    if is_table:
        return f"[{'.'.join(key)}]"
    *table, name = key
    if table:
        return f"[{'.'.join(table)}] {name}"
    return name


def _shortened(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 80 else f"{text[:77]}..."


def _closest_name(name: str, candidates: list[str]) -> str | None:
    """The key that was probably meant. The same quantity in another unit is preferred."""
    stem = name.rpartition("_")[0] or name
    near = [other for other in candidates if other.startswith(f"{stem}_")]
    if not near:
        near = difflib.get_close_matches(name, candidates)
    if not near:
        return None
    return difflib.get_close_matches(name, near, n=1, cutoff=0)[0]


def _unknown_key_message(key: Key, value: object, known: list[Key]) -> str:
    shown = _label(key, is_table=isinstance(value, dict))
    if not isinstance(value, dict):
        shown += f" = {_shortened(value)}"
    table = key[:-1]
    name = key[-1]
    siblings = []
    for other in known:
        other_table = other[:-1]
        other_name = other[-1]
        if other_name == name:
            if other_table:
                return f"{shown}: this key belongs under {_label(other_table, is_table=True)}."
            return f"{shown}: this key belongs above the first table."
        if other_table == table and other_name not in SI_KEYS:
            siblings.append(other_name)
    meant = _closest_name(name, siblings)
    if meant:
        return f"{shown}: unknown key; did you mean {meant}?"
    return f"{shown}: unknown key; use {', '.join(siblings)}."


def _causes(errors: Sequence[Mapping[str, Any]], key: Key) -> list[str]:
    """What is wrong with the key. One with two allowed forms fails as both, so it has two causes."""
    causes = []
    for error in errors:
        if error["loc"][: len(key)] == key:
            cause = error["msg"].removeprefix("Value error, ")
            cause = cause.replace("Input should", "should").replace(" after validation", "")
            if cause not in causes:
                causes.append(cause)
    return causes


def _message(errors: Sequence[Mapping[str, Any]], tables: dict[str, Any]) -> str:
    """One sentence for the first of pydantic's errors."""
    known = list(_keys(CellFile))
    for error in errors:
        place = error["loc"]
        if place[:2] in _ROWS and len(place) > 2:
            noun, keys = _ROWS[place[:2]]
            name = f"{place[3]}: " if len(place) > 3 else ""
            plain = {"missing": "it is missing", "extra_forbidden": f"unknown key; use {keys}"}
            return (
                f"{noun} {place[2] + 1} of [{_label(place[:2], is_table=True)}]: {name}"
                f"{plain.get(error['type']) or _causes([error], ())[0].lower()}."
            )
        if place[:2] == ("magnets", "half") or "end_magnets" in place:
            *table, number, name = (*place, "") if isinstance(place[-1], int) else place
            if isinstance(number, int):
                return (
                    f"Magnet {number + 1} of {_label(tuple(table))}: {name} "
                    f"{_causes([error], ())[0].lower()}."
                )
    # A misspelt key also leaves one missing; the misspelling is the cause.
    for error in errors:
        if error["type"] == "extra_forbidden":
            return _unknown_key_message(tuple(map(str, error["loc"])), error["input"], known)

    error = errors[0]
    key = tuple(map(str, error["loc"]))
    while key and key not in known:  # pydantic's location goes on into lists and alternative types
        key = key[:-1]
    is_table = any(other[:-1] == key for other in known)
    if error["type"] == "missing":
        return f"{_label(key, is_table)} is missing; add it."

    value: Any = tables
    for part in key:
        value = value[part]
    causes = _causes(errors, key)
    if not key:
        return f"{causes[0]}."
    if is_table and isinstance(value, dict):
        return f"{_label(key, is_table=True)}: {causes[0]}."
    cause = "should be a table" if is_table else ", or ".join(causes)
    if error["type"] == "too_long" and all(isinstance(entry, int) for entry in value):
        cause += "; write decimal points, not commas"
    return f"{_label(key)} = {_shortened(value)}: {cause}."


def check(tables: dict[str, Any]) -> CellFile:
    """The tables as a `CellFile`. Raises an `InputError` that names the key at fault."""
    return check_as(CellFile, tables)


def check_as(model: type[Model], tables: dict[str, Any]) -> Model:
    """The same for a model that has some of a cell file's tables. The file may hold the others too."""
    others = CellFile.model_fields.keys() - model.model_fields.keys()
    try:
        return model.model_validate({key: value for key, value in tables.items() if key not in others})
    except ValidationError as failure:
        raise InputError(_message(failure.errors(), tables)) from None
