"""All that decides the result of a seed of errors."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

from mathieu_bridge.exporters.pipeline import fitted_to_format

from ..codes.table import FORMATS
from ..imperfections.errors import Errors
from ..imperfections.trims import Hardware
from ..lattice import rf
from ..lattice.element import Element
from ..lattice.girders import Supports, starts_of_lines, supports_of
from ..lattice.model import Lattice
from ..optics.linear import lattice_optics
from ..physics.operation import Operation
from .store import as_json, checksum


@dataclass(frozen=True, eq=False)
class Setup:
    """The ring, errors and hardware of a study. Each element of `lattice` is one element in pyAT."""

    lattice: Lattice
    supports: Supports
    errors: Errors
    cavity: Element | None
    """For the equilibrium; None if the ring has none."""
    turns: int
    hardware: Hardware = field(default_factory=Hardware)
    operation: Operation = field(default_factory=Operation)
    """Its undulators and walls are in `lattice`. With a current, each seed gets its lifetime."""
    hamiltonian: Literal["exact", "expanded"] | None = None
    linear_faces: bool = False
    """With `hamiltonian`, the bends of the ring's own code. The correction uses pyAT's default bends."""

    @property
    def kind(self) -> str:
        """The key of its `correction.STEPS`."""
        return "optics" if self.hardware.has_trims else "orbit"

    @property
    def errors_that_act(self) -> Errors:
        if self.kind == "optics":
            return self.errors
        return replace(self.errors, monitor_noise=0.0, monitor_gain=0.0, monitor_roll=0.0)

    def as_tracked(self, lattice: Lattice) -> Lattice:
        """The ring, or a seed of it, with the bends of its own code again."""
        return replace(lattice, hamiltonian=self.hamiltonian or "expanded", linear_faces=self.linear_faces)

    @cached_property
    def settings(self) -> dict[str, Any]:
        """All that decides a seed, as it stands in a study's folder. The ring is there as a checksum."""
        ring = self.lattice
        hardware = self.hardware
        return {
            "ring": checksum(
                ring.energy, ring.line.elements, self.supports, self.hamiltonian, self.linear_faces
            ),
            "errors": self.errors._as_dict(),
            "turns": self.turns,
            "correct": self.kind,
            "trims": list(hardware.trims),
            "skew_trims": list(hardware.skew_trims),
            **{
                key: getattr(hardware, key) if getattr(hardware, key) < math.inf else None
                for key in ("corrector_limit", "trim_limit")
            },
            "current": self.operation.current,
            **({"operation": rest} if (rest := as_json(replace(self.operation, current=None))) else {}),
        }

    @cached_property
    def fingerprint(self) -> str:
        return checksum(self.settings)


def setup_of(
    lattice: Lattice, errors: Errors, turns: int, smooth_cells: bool, operation: Operation | None = None
) -> Setup:
    """The whole ring as pyAT holds it, with its default bends.

    With `smooth_cells`, each of its innermost lines is one magnet on a girder of its own.
    """
    whole = lattice.whole()
    ring = fitted_to_format(replace(whole, hamiltonian="expanded"), FORMATS["json"])
    cell_starts = starts_of_lines(ring.line) if smooth_cells else ()
    supports = supports_of(ring.line.elements, cell_starts, whole.line.elements)
    optics = lattice_optics(lattice)
    has_beam = optics.damped and not rf.at_transition(optics)
    how = operation or Operation()
    cavity = rf.working_rf(lattice, optics, how)[0] if has_beam else None
    return Setup(
        ring,
        supports,
        errors._for_dispersion(float(abs(optics.curves.dispersion).max())),
        cavity,
        turns,
        operation=how,
        hamiltonian=lattice.hamiltonian,
        linear_faces=lattice.linear_faces,
    )
