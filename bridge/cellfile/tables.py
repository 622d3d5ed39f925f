"""A dataclass whose fields have keys, as a table of a cell file: checked, built and saved."""

from collections.abc import Callable
from dataclasses import MISSING, fields, is_dataclass
from functools import reduce
from operator import or_
from types import NoneType, UnionType
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self, TypeVar, get_args

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, create_model, model_validator

from ..support.keys import ABOVE_ZERO, Key, keys_of


def _whole(value: object) -> object:
    """Accept 128.0 for 128."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def keyword(value: object) -> object:
    """Keywords in any case; the objectives keep their capital."""
    if not isinstance(value, str):
        return value
    word = value.lower()
    return {"min-f": "min-F", "min-g": "min-G"}.get(word, word)


Whole = Annotated[int, BeforeValidator(_whole)]


class FileTable(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True)

    def at_most_one(self, first: str, second: str) -> None:
        if {first, second} <= self.model_fields_set:
            values = f"{first} = {getattr(self, first)} and {second} = {getattr(self, second)}"
            raise ValueError(f"both {values} are given; keep one")


class Keyed(FileTable):
    """The table of a dataclass. A key that the file does not give is None."""

    kind: ClassVar[Any]

    if TYPE_CHECKING:

        def __getattr__(self, key: str) -> Any: ...

    @model_validator(mode="after")
    def _one_unit(self) -> Self:
        for key in keys_of(self.kind).values():
            self.at_most_one(key.name, key.si_name)
        return self

    def arguments(self) -> dict[str, Any]:
        """For the dataclass, from the keys that are given."""
        found = {}
        for name, key in keys_of(self.kind).items():
            if key.name in self.model_fields_set:
                found[name] = key.to_si(_built(getattr(self, key.name)))
            elif key.si_name in self.model_fields_set:
                found[name] = getattr(self, key.si_name)
        return found

    def build(self, **others: Any) -> Any:
        return self.kind(**self.arguments() | others)


def _built(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_built, value))
    return value.build() if isinstance(value, Keyed) else value


Table = TypeVar("Table", bound=Keyed)
_TABLES: dict[type, type[Keyed]] = {}


def _form(kind: Any, key: Key) -> Any:
    """What a file may give for a field of this type."""
    parts = [part for part in get_args(kind) if part is not NoneType]
    if isinstance(kind, UnionType):
        return reduce(or_, [_form(part, key) for part in parts])
    if parts:
        count = None if parts[-1] is ... else len(parts)
        return Annotated[list[_form(parts[0], key)], Field(min_length=count, max_length=count)]  # type: ignore[misc]
    if isinstance(kind, type) and is_dataclass(kind):
        return _TABLES.get(kind) or table_of(kind)(Keyed)
    if kind not in (int, float):
        return Annotated[kind, BeforeValidator(keyword)]
    lowest, highest = key.within
    limits = Field(gt=0, le=highest) if lowest == ABOVE_ZERO else Field(ge=lowest, le=highest)
    return Annotated[Whole if kind is int else float, limits]


def table_of(kind: Any, optional: tuple[str, ...] = ()) -> Callable[[type[Table]], type[Table]]:
    """Gives a class the keys of this dataclass. The file may leave out the `optional` fields."""

    def with_keys(base: type[Table]) -> type[Table]:
        forms: dict[str, Any] = {}
        for each in fields(kind):
            if key := each.metadata.get("key"):
                is_needed = each.default is MISSING and each.name not in optional
                forms[key.name] = _form(each.type, key), ... if is_needed else None
                if key.si_name:
                    within = key.to_si(key.within[0]) or ABOVE_ZERO, key.to_si(key.within[1])
                    forms[key.si_name] = _form(each.type, Key(key.si_name, within)), None
        table: type[Table] = create_model(base.__name__, __base__=base, **forms)
        table.kind = kind
        _TABLES[kind] = table
        return table

    return with_keys


def as_table(value: Any) -> Any:
    """A dataclass as a table of the types that TOML has, without what is None, or 0 or empty by default."""
    if isinstance(value, tuple):
        return list(map(as_table, value))
    if not is_dataclass(value):
        return np.asarray(value).tolist()
    table: dict[str, Any] = {}
    for each in fields(value):
        given = getattr(value, each.name)
        if each.metadata and given is not None and (given or given != each.default):
            table |= each.metadata["key"].entry(as_table(given))
    return table
