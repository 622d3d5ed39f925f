"""OPA lattice files. Where OPA would silently misread a file, this reads what was meant, and warns."""

from pathlib import Path

from ...lattice.model import Lattice
from .segments import Builder
from .source import parse


def read(path: Path, segment: str | None) -> Lattice:
    return Builder(parse(path)).lattice(segment)
