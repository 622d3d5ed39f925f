"""What a lattice holds that our optics, which are for the design orbit, leave out."""

import warnings

from ..support.errors import PhysicsWarning
from .model import Lattice


def warn_of_omissions(lattice: Lattice) -> None:
    """Warn of all in a lattice's file that its optics leave out."""
    left_out = [loss.text for loss in lattice.losses if loss.changes_optics or loss.changes_beam]
    if any(e.hkick or e.vkick for e in lattice.line.elements):
        left_out.append("the closed orbit that its kicks cause")
    if any(e.misalignment for e in lattice.line.elements):
        left_out.append("the closed orbit that its misalignments cause")
    for text in left_out:
        warnings.warn(f"These optics are not all of the file: {text}.", PhysicsWarning, stacklevel=3)
