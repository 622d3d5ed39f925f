"""OPA's conventions that its reader and its exporter share."""

from typing import NamedTuple

# fmt: off
KIND_NAMES = (
    "drift", "quadrupole", "bending", "combined", "sextupole", "multipole", "octupole", "decapole",
    "solenoid", "rotation", "h-corrector", "v-corrector", "undulator", "kicker", "septum", "marker",
    "monitor", "opticsmarker", "photonbeam", "girder",
)
# fmt: on
"""A definition that begins with one of these is an element; any other is a segment."""

CODE = "opa"
FLAGS = ("block", "half")
KICKS = 10
"""OPA takes a thick sextupole as thin kicks, by default one. So many stand for a truly thick one."""


def full_poles(poles: int, power: int) -> float:
    """How many full poles have the ∫|B|^power of an undulator, whose end poles have 1/4 and 3/4 of B."""
    return poles - 4 + 2 * (0.25**power + 0.75**power)


class OpaElement(NamedTuple):
    """An element as an OPA file defines it, in OPA's units."""

    kind: str
    parameters: dict[str, float]
    backwards: bool = False
    """Whether a segment names it with a minus, as the mirror image of a half undulator needs."""
