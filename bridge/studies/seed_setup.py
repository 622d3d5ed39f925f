"""All that decides the result of a seed of errors."""

import hashlib
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

from mathieu_bridge.exporters.pipeline import fitted_to_format

from .._version import __version__
from ..engines.formats import FORMATS
from ..imperfections.errors import OF_READINGS, Errors
from ..imperfections.girders import Supports, starts_of_lines, supports_of
from ..imperfections.trims import Hardware
from ..lattice import rf
from ..lattice.element import Element
from ..lattice.model import Lattice
from ..optics.linear import lattice_optics
from .lifetime import Operation

_OF_MULTIPOLES = ("multipole_radius", "systematic", "random")


@dataclass(frozen=True, eq=False)
class Setup:
    """Each element of `lattice` is one element in pyAT."""

    lattice: Lattice
    supports: Supports
    errors: Errors
    cavity: Element | None
    """For the equilibrium; None if the ring has none."""
    turns: int
    hardware: Hardware = field(default_factory=Hardware)
    operation: Operation | None = None
    """For the lifetime, if that is wanted."""

    @property
    def kind(self) -> str:
        """The key of its `correction.STEPS`."""
        return "optics" if self.hardware.has_trims else "orbit"

    @property
    def errors_that_act(self) -> Errors:
        if self.kind == "optics":
            return self.errors
        return replace(self.errors, monitor_noise=0.0, monitor_gain=0.0, monitor_roll=0.0)

    @cached_property
    def fingerprint(self) -> str:
        """Stored folders hold it, so a study that uses nothing new must keep the one that it has."""
        errors = self.errors
        first = [each.name for each in fields(errors) if each.name not in (*OF_READINGS, *_OF_MULTIPOLES)]
        parts = [
            *map(repr, (__version__, self.lattice.energy, self.lattice.line.elements, self.supports)),
            f"Errors({', '.join(f'{name}={getattr(errors, name)!r}' for name in first)})",
            repr(self.turns),
        ]
        if self.hardware != Hardware(has_trims=False) or self.operation or errors.systematic or errors.random:
            parts += map(repr, (self.errors_that_act, self.hardware, self.operation))
        return hashlib.sha256(f"({', '.join(parts)})".encode()).hexdigest()


def setup_of(lattice: Lattice, errors: Errors, turns: int, smooth_cells: bool) -> Setup:
    """The whole ring as pyAT holds it, with the bends that the tracker has too.

    With `smooth_cells`, each of its innermost lines is one magnet on a girder of its own.
    """
    whole = lattice.whole()
    ring = fitted_to_format(replace(whole, hamiltonian="expanded"), FORMATS["json"])
    cell_starts = starts_of_lines(ring.line) if smooth_cells else ()
    supports = supports_of(ring.line.elements, cell_starts, whole.line.elements)
    optics = lattice_optics(lattice)
    has_beam = optics.damped and not rf.at_transition(optics)
    return Setup(
        ring, supports, errors, rf.working_cavity(lattice, optics, None, None) if has_beam else None, turns
    )
