"""A named row of elements and of other lines."""

import math
import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby

from ..support import bounds
from ..support.errors import InputError
from .element import Element, Origin


@dataclass(frozen=True, eq=False, repr=False)
class Line:
    """A named row of elements and lines. An item that repeats is one shared object.

    Parameters
    ----------
    name : str
    items : tuple of Element or Line
    origin : optional
        Set by a reader where the line stands for one element of its file, such as a wiggler.

    Attributes
    ----------
    size : int
        The number of elements once expanded.
    length : float
        [m]

    Examples
    --------
    >>> cell = Line("cell", (Element("q", "quadrupole", 0.5, kn=(0, 1.2)), Element("d", "drift", 1.0)))
    >>> Line("arc", (cell,) * 4)
    Line('arc', 8 elements, 6 m)
    """

    name: str
    items: tuple["Element | Line", ...]
    size: int = field(init=False)
    length: float = field(init=False)
    origin: Origin | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        size = sum(item.size if isinstance(item, Line) else 1 for item in self.items)
        check_size(size, f"Line {self.name!r}")
        object.__setattr__(self, "size", size)
        object.__setattr__(self, "length", math.fsum(item.length for item in self.items))

    def __repr__(self) -> str:
        return f"Line({self.name!r}, {self.size} elements, {self.length:.9g} m)"

    @cached_property
    def elements(self) -> tuple[Element, ...]:
        """The expanded row."""
        row: list[Element] = []
        for item in self.items:
            row += item.elements if isinstance(item, Line) else (item,)
        return tuple(row)

    def definitions(self) -> list["Element | Line"]:
        """Each distinct object once, every line after its items, this line last."""
        seen: dict[int, Element | Line] = {}

        def visit(line: Line) -> None:
            for item in line.items:
                if id(item) not in seen:
                    if isinstance(item, Line):
                        visit(item)
                    seen[id(item)] = item

        visit(self)
        return [*seen.values(), self]

    @cached_property
    def distinct(self) -> list[Element]:
        """Each of its element objects once."""
        return list({id(e): e for e in self.elements}.values())

    def rebuilt(
        self,
        change: Callable[[Element], Iterable["Element | Line"]],
        spare: Callable[["Line"], bool] = lambda line: False,
    ) -> "Line":
        """The same structure with each element replaced by what `change` returns for it.

        A line in which nothing changes stays the same object, and so does one that `spare` is true of.
        """
        done: dict[int, tuple[Element | Line, ...]] = {}

        def rebuild(line: Line) -> Line:
            items: list[Element | Line] = []
            for item in line.items:
                if id(item) not in done:
                    if isinstance(item, Element):
                        done[id(item)] = tuple(change(item))
                    else:
                        done[id(item)] = (item if spare(item) else rebuild(item),)
                items += done[id(item)]
            if len(items) == len(line.items) and all(map(operator.is_, items, line.items)):
                return line
            return Line(line.name, tuple(items))

        return rebuild(self)


Item = Element | Line


def check_size(size: float, what: str) -> None:
    if size > bounds.ELEMENTS:
        raise InputError(f"{what} expands to {size:.0f} elements, past the limit of {bounds.ELEMENTS}.")


def runs(items: Iterable[Item]) -> Iterator[tuple[Item, int]]:
    """Each item with the number of times that it stands in a row."""
    for _, group in groupby(items, id):
        first, *copies = group
        yield first, 1 + len(copies)
