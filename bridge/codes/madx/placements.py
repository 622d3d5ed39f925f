"""Misalignments that a sequence gives where it places an element. Only SAVE shows them."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from .conventions import ALIGNMENT_KEYS

_SEQUENCE = re.compile(r"^([\w.$]+): *sequence\b[^;]*;(.*?)^endsequence", re.MULTILINE | re.DOTALL)
_SHIFT = re.compile(rf",\s*({'|'.join(ALIGNMENT_KEYS)})\s*:?=([^,]+)")


def _placed_misalignments(
    saved: str, sequence: str, evaluate: Callable[[str], float]
) -> dict[str, list[dict[str, float]]]:
    """For each element, its whole misalignment at each of its places, in their order along the sequence.

    `saved` is what SAVE wrote of the sequence, and `evaluate` gives the value of a MAD-X expression.
    """
    bodies = dict(_SEQUENCE.findall(saved))

    def placements(name: str) -> Iterator[str]:
        for statement in bodies.get(name, "").replace("\n", "").split(";")[:-1]:
            placed = statement.partition(",")[0].strip()
            yield from placements(placed) if placed in bodies else [statement]

    found = defaultdict(list)
    for statement in placements(sequence):
        given = {key: evaluate(value.strip()) for key, value in _SHIFT.findall(statement)}
        found[statement.partition(",")[0].strip()].append(dict.fromkeys(ALIGNMENT_KEYS, 0.0) | given)
    return found


def add_placements(
    names: list[str], elements: dict[str, dict[str, Any]], saved: Path, sequence: str, madx: Any
) -> None:
    """Make an element of its own of each node whose placement, in the file that SAVE wrote, misaligns it."""
    shifts = _placed_misalignments(saved.read_text(errors="replace"), sequence, madx.eval)
    seen: Counter[str] = Counter()
    for index, node in enumerate(names):
        name = node.partition("[")[0]
        seen[name] += 1
        shift = shifts[name][seen[name] - 1] if name in shifts else {}
        if any(value != elements[node].get(key, 0.0) for key, value in shift.items()):
            names[index] = f"{name}[{seen[name]}]"
            elements[names[index]] = elements[node] | shift
