"""elegant's lattice files. They name no particle, and hold no energy but in the comment of our own export."""

import math
import re
import warnings
from contextlib import suppress
from itertools import takewhile

from ...lattice.element import Origin
from ...lattice.line import Line
from ...lattice.losses import Loss, summarise_losses
from ...lattice.model import Lattice
from ...physics.constants import ELECTRON_MASS
from ...support import bounds
from ...support.errors import EngineError, InputError, ReadWarning
from ...support.files import read_text
from ..lattice_file import LatticeFile
from ..own_code import held_to, needs_sizing
from .conventions import CODE, FLOOR_KEYS, SECTOR_BENDS, Settings, has_second_order_faces, placed_of
from .lines import BeamlineBuilder, LteRing
from .own_optics import own_optics, running
from .parameters import Parameters
from .source import LteFile

_MOST_WARNINGS = 10
_OWN_COMMENT = re.compile(
    r"^! In run_setup: .*p_central_mev = (\d+(?:\.\d*)?(?:e[-+]?\d+)?) *$", re.MULTILINE
)


def read(file: LatticeFile) -> Lattice:
    reading = read_with_definitions(file)
    for text in reading.surprises[:_MOST_WARNINGS]:
        warnings.warn(text, ReadWarning, stacklevel=2)
    if file.entry.runs_here and (file.compared or needs_sizing(reading.lattice)):
        with suppress(EngineError), running(file, reading) as elegant:
            return held_to(reading.lattice, own_optics(elegant, reading))
    return reading.lattice


def read_with_definitions(file: LatticeFile) -> LteRing:
    text = read_text(file.path, bounds.LATTICE_FILE_BYTES)
    source = LteFile(file.path, text)
    key = source.beamline(file.segment)
    energy = _energy(file, text)
    builder = BeamlineBuilder(source, energy)
    line = builder.beamline(key)
    losses = summarise_losses(builder.dropped, CODE)
    bends = [found for found in builder.used.values() if found.type in SECTOR_BENDS]
    second_order = set(map(has_second_order_faces, bends))
    if len(second_order) > 1:
        mixed = "bends with second-order faces get the first-order faces of the others"
        losses += (Loss(mixed, effect="tracking", kept_in=CODE),)
    if source.renames_copies:
        losses += (Loss("elements that a line renames with << keep their first names"),)
    lattice = Lattice(
        line,
        energy,
        losses=losses,
        hamiltonian="exact",
        linear_faces=not all(second_order),
        radiates=any(found.parameters.get("SYNCH_RAD") for found in builder.used.values()),
        floor=_floor(line),
        origin=Origin(CODE, Settings(line.length, energy)),
        declared=source.variables,
    )
    return LteRing(lattice, key, builder.used, source.surprises, builder.last_maxamp)


def _floor(line: Line) -> tuple[float, ...] | None:
    """Where a FLOOR puts the start, if one stands before the first element that has a length."""
    for e in takewhile(lambda e: not e.length, line.elements):
        if (placed := placed_of(e)) and placed.definition.type == "FLOOR":
            return tuple(Parameters(placed.definition)[key] for key in FLOOR_KEYS)
    return None


def _energy(file: LatticeFile, text: str) -> float:
    """The total energy [eV]."""
    if file.energy is not None:
        return file.energy
    comment = _OWN_COMMENT.search(text)
    if comment is None:
        raise InputError(f"{file.path}: an elegant lattice holds no beam energy. Give one with `energy=`.")
    return math.hypot(float(comment[1]) * 1e6, ELECTRON_MASS)
