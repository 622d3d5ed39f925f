"""Misalignments that a sequence gives where it places an element. Only SAVE shows them."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .conventions import ALIGNMENT_KEYS

_SEQUENCE = re.compile(r"^([\w.$]+): *sequence\b[^;]*;(.*?)^endsequence", re.MULTILINE | re.DOTALL)
_SHIFT = re.compile(rf",\s*({'|'.join(ALIGNMENT_KEYS)})\s*:?=([^,]+)")


def add_placements(
    names: list[str], elements: dict[str, dict[str, Any]], saved: Path, sequence: str, madx: Any
) -> None:
    """Make an element of its own of each node whose placement, in the file that SAVE wrote, misaligns it."""
    bodies = dict(_SEQUENCE.findall(saved.read_text(errors="replace")))

    def placements(name: str) -> Iterator[tuple[str, str]]:
        for statement in bodies.get(name, "").replace("\n", "").split(";")[:-1]:
            placed = statement.partition(",")[0].strip()
            yield from placements(placed) if placed in bodies else [(placed, statement)]

    shifts = defaultdict(list)  # an element's whole misalignment at each of its places
    for name, statement in placements(sequence):
        given = {key: madx.eval(value.strip()) for key, value in _SHIFT.findall(statement)}
        shifts[name].append(dict.fromkeys(ALIGNMENT_KEYS, 0.0) | given)
    seen: Counter[str] = Counter()
    for index, node in enumerate(names):
        name = node.partition("[")[0]
        seen[name] += 1
        shift = shifts[name][seen[name] - 1] if name in shifts else {}
        if any(value != elements[node].get(key, 0.0) for key, value in shift.items()):
            names[index] = f"{name}[{seen[name]}]"
            elements[names[index]] = elements[node] | shift
