"""OPA lattice files. Where OPA would silently misread a file, this reads what was meant, and warns."""

from pathlib import Path

from mathieu_bridge.lattice.model import Lattice
from mathieu_bridge.readers.opa.segments import Builder
from mathieu_bridge.readers.opa.source import parse


def read(path: Path, segment: str | None) -> Lattice:
    return Builder(parse(path)).lattice(segment)
