"""elegant's lattice files. They name no particle, and hold no energy but in the comment of our own export."""

import math
import re
from typing import Literal

from ..engines.elegant import CODE
from ..engines.lattice_file import LatticeFile
from ..lattice.element import Origin
from ..lattice.losses import Loss, summarise_losses
from ..lattice.model import Lattice
from ..physics.constants import ELECTRON_MASS
from ..support import bounds
from ..support.errors import InputError
from ..support.files import read_text
from .elegant_lines import Builder
from .elegant_source import Source

_OWN_COMMENT = re.compile(
    r"^! In run_setup: .*p_central_mev = (\d+(?:\.\d*)?(?:e[-+]?\d+)?) *$", re.MULTILINE
)


def read(file: LatticeFile) -> Lattice:
    text = read_text(file.path, bounds.LATTICE_FILE_BYTES)
    source = Source(file.path, text)
    key = source.beamline(file.segment)
    energy = _energy(file, text)
    builder = Builder(source, energy)
    line = builder.beamline(key)
    losses = summarise_losses(builder.dropped)
    if len(builder.second_order_faces) > 1:
        losses += (
            Loss("bends with EDGE_ORDER=2 get the first-order faces of the others", effect="tracking"),
        )
    if source.has_expressions:
        losses += (Loss("variables and expressions become numbers"),)
    is_exact = all(builder.second_order_faces)
    hamiltonian: Literal["exact", "expanded"] = "exact" if is_exact else "expanded"
    return Lattice(line, energy, losses=losses, hamiltonian=hamiltonian, origin=Origin(CODE, None))


def _energy(file: LatticeFile, text: str) -> float:
    """The total energy [eV]."""
    if file.energy is not None:
        return file.energy
    comment = _OWN_COMMENT.search(text)
    if comment is None:
        raise InputError(
            f"{file.path}: an elegant lattice holds no beam energy. "
            "Give one with --energy-gev (in Python, energy=)."
        )
    return math.hypot(float(comment[1]) * 1e6, ELECTRON_MASS)
