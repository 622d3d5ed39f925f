"""A parameter, stated once: a field of a dataclass that also has its key and its range in a cell file."""

import math
from dataclasses import MISSING, field, fields, is_dataclass
from typing import Any, NamedTuple, get_args

from .bounds import finite_number, whole_number
from .errors import InputError

ABOVE_ZERO = math.ulp(0.0)
LENGTH = (1e-3, 1e5)
GAP = (0, 100)
POSITIVE = (ABOVE_ZERO, 1e9)
STRENGTH = (-1e9, 1e9)
_FACTORS = {"gev": 1e9, "mv": 1e6, "deg": math.pi / 180}
_DIVISORS = {"mm": 1e3, "um": 1e6, "urad": 1e6, "ma": 1e3, "pm": 1e12, "nbar": 1e4}


class Key(NamedTuple):
    """Its name ends in its unit, which also is that of its range."""

    name: str
    within: tuple[float, float] = (-1e6, 1e6)
    si_name: str = ""
    """A saved file uses this key where the usual unit would change a number's last digit."""
    meaning: str = ""
    """For the help of its option."""

    def to_si(self, value: Any) -> Any:
        unit = self.name.rpartition("_")[2]
        if unit in _DIVISORS:
            return value / _DIVISORS[unit]
        return value * _FACTORS[unit] if unit in _FACTORS else value

    def entry(self, value: Any) -> dict[str, Any]:
        """An SI value as the entry of a table, from which it is read back exactly."""
        if self.to_si(1) == 1:
            return {self.name: value}
        rough = value / self.to_si(1.0)
        numbers = float(f"{rough:.15g}"), rough, math.nextafter(rough, 0), math.nextafter(rough, math.inf)
        exact = [number for number in numbers if self.to_si(number) == value]
        return {self.si_name: value} if self.si_name and not exact else {self.name: (*exact, *numbers)[0]}


def key(name: str, default: Any = MISSING, *details: Any, **options: Any) -> Any:
    """A dataclass field with its `Key`. The `options` are the key's, or those of `dataclasses.field`."""
    own = {each: options.pop(each) for each in Key._fields if each in options}
    return field(default=default, metadata={"key": Key(name, *details, **own)}, **options)


def keys_of(kind: Any) -> dict[str, Key]:
    """Of a dataclass, by the names of its fields."""
    return {each.name: each.metadata["key"] for each in fields(kind) if each.metadata}


def check_ranges(instance: Any) -> None:
    """Refuse a dataclass that has a number outside the range of its key, or a fraction for an `int`."""
    for each in filter(lambda each: each.metadata, fields(instance)):
        own, given = each.metadata["key"], getattr(instance, each.name)
        lowest, highest = own.within
        for value in given if isinstance(given, tuple) else (given,):
            if value is None or is_dataclass(value):
                continue
            number = finite_number(own.name, value) / own.to_si(1)
            if not own.to_si(lowest) <= value <= own.to_si(highest):
                raise InputError(f"{own.name} = {number:g}: give {lowest:g} to {highest:g}.")
            if int in get_args(each.type):
                whole_number(each.name, value)
