"""Nested lines: their items, and their size and depth, which are checked before they are expanded."""

import re
from collections.abc import Iterator, Mapping
from functools import cache
from typing import NamedTuple

from ..support import bounds
from ..support.errors import InputError

LINE_HEADING = r"(?<![\w.$])([a-z][\w.$]*(?:\s*\([\w.$,\s]*\))?)"
"""A line's name, with its parameters if it has any."""
_NAME = r"[a-z][\w.$]*"
_TOKEN = re.compile(rf"(\d+)\s*\*|({_NAME})\s*(\()?|([(),])")


class LineItem(NamedTuple):
    """One item of a line, such as -3*cell."""

    key: str
    copies: int
    reverse: bool


def check_depth(levels: int, what: str) -> None:
    if levels >= bounds.NESTING:
        raise InputError(f"{what} nest deeper than {bounds.NESTING}.")


def line_size(name: str, bodies: Mapping[str, str]) -> float:
    """The number of elements in a line of MAD-X or Bmad. `bodies` has each text under its `LINE_HEADING`."""
    open_lines: list[str] = []
    lines = {}
    for heading, body in bodies.items():
        line, *parameters = re.findall(_NAME, heading)
        lines[line] = parameters, body

    @cache
    def size(line: str, arguments: tuple[float, ...]) -> float:
        if line not in lines:
            return 1
        if len(open_lines) > bounds.NESTING:
            raise InputError(f"The line {line!r} contains itself, or nests deeper than {bounds.NESTING}.")
        parameters, body = lines[line]
        open_lines.append(line)
        total = sum(members(_TOKEN.finditer(body), dict(zip(parameters, arguments, strict=False))))
        open_lines.pop()
        return total

    def members(tokens: Iterator[re.Match[str]], given: Mapping[str, float]) -> tuple[float, ...]:
        """The size of each member of a list, up to its closing bracket."""
        sizes, factor = [0.0], 1.0
        for token in tokens:
            count, member, has_arguments, mark = token.groups()
            if mark == ")":
                break
            if mark == ",":
                sizes.append(0.0)
            elif mark == "(":
                sizes[-1] += factor * sum(members(tokens, given))
            elif member:
                arguments = members(tokens, given) if has_arguments else ()
                sizes[-1] += factor * (given[member] if member in given else size(member, arguments))
            factor = factor * float(count) if count else 1.0
        return tuple(sizes)

    try:
        return size(name, ())
    except RecursionError:
        raise InputError(f"The brackets of the line {name!r} nest too deeply.") from None
