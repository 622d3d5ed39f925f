"""OPA lattice files. Where OPA would silently misread a file, this reads what was meant, and warns."""

from ...lattice.model import Lattice
from ..lattice_file import LatticeFile
from .segments import SegmentBuilder
from .source import parse


def read(file: LatticeFile) -> Lattice:
    return SegmentBuilder(parse(file.path), file.energy).lattice(file.segment)
