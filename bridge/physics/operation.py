"""How a ring is run: the [operation] table of a cell file."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from ..support import bounds
from ..support.errors import InputError
from ..support.keys import check_ranges, key

USUAL_COUPLING = 0.1
SMALLEST_ACCEPTANCE = 1e-4
_ALTERNATIVES = (("coupling", "emittance_y"), ("lengthening", "harmonic_cavity"))


@dataclass(frozen=True)
class Undulators:
    """Equal planar undulators, each centred in a straight.

    Parameters
    ----------
    straights : tuple of int
        Counted from 1, as `survey` lists them.
    period, length, k, gap : float
        The deflection parameter `k` and the full gap are those of the closed undulator. Lengths are in m.

    Examples
    --------
    >>> Undulators([2, 3], period=0.02, length=3.0, k=2.0, gap=0.005).straights
    (2, 3)
    """

    straights: tuple[int, ...] = key("straights", within=(1, 10_000))
    period: float = key("period_mm", within=(1, 1000))
    length: float = key("length_m", within=(0.01, 100))
    k: float = key("k", within=(0.01, 100))
    gap: float = key("gap_mm", within=(0.1, 1000))

    def __post_init__(self) -> None:
        numbers = self.straights if isinstance(self.straights, Iterable) else [self.straights]
        object.__setattr__(self, "straights", tuple(bounds.whole_number("straights", n) for n in numbers))
        check_ranges(self)
        if self.length < 2 * self.period:
            raise InputError(f"An undulator of {self.length:g} m has no two periods of {self.period:g} m.")


@dataclass(frozen=True, kw_only=True)
class Operation:
    """How a ring is run, in SI units. Each study also takes these fields as keyword arguments.

    Parameters
    ----------
    current, fill, coupling, emittance_y, lengthening, harmonic_cavity, voltage, harmonic : optional
    chamber_radius, pressure, undulators : optional
        The keys of [operation], which docs/operation.md describes. `voltage` and `harmonic` are the RF's.
    acceptance, ibs, turns : optional
        How a lifetime is found, as the options of `lifetime`. A cell file does not hold them.

    Examples
    --------
    >>> Operation(current=0.4, coupling=0.05).but(emittance_y=10e-12).coupling is None
    True
    """

    current: float | None = key("current_ma", None, (1e-6, 1e5), meaning="The current of all bunches")
    fill: float = key("fill", 1.0, (1e-6, 1), meaning="The share of the buckets that hold a bunch")
    coupling: float | None = key("coupling", None, (1e-6, 1), meaning="The ratio of the emittances, y over x")
    emittance_y: float | None = key("emittance_y_pm", None, (1e-4, 1e7), meaning="Held at every current")
    lengthening: float = key("lengthening", 1.0, (0.1, 100), meaning="A factor on the bunch length")
    harmonic_cavity: int | None = key(
        "harmonic_cavity", None, (2, 20), meaning="The harmonic of a cavity that is set for a flat potential"
    )
    voltage: float | None = key("rf_voltage_mv", None, (1e-6, 1e5), meaning="In place of the ring's")
    harmonic: int | None = key("harmonic_number", None, (1, 1e7), meaning="In place of the ring's")
    chamber_radius: float | None = key(
        "chamber_radius_mm", None, (0.1, 1000), meaning="Of a round wall, wherever the lattice has none"
    )
    pressure: float | None = key("pressure_nbar", None, (1e-6, 1e6), meaning="Of CO; 1e-9 mbar is 0.001")
    undulators: tuple[Undulators, ...] = key("undulators", ())
    acceptance: float | None = field(default=None, compare=False)
    ibs: bool = field(default=True, compare=False)
    turns: int | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        rows = (each if isinstance(each, Undulators) else Undulators(**each) for each in self.undulators)
        object.__setattr__(self, "undulators", tuple(rows))
        check_ranges(self)
        for first, second in _ALTERNATIVES:
            if all(getattr(self, name) != getattr(Operation, name) for name in (first, second)):
                raise InputError(f"Both `{first}=` and `{second}=` are given; keep one.")
        if self.turns is not None and not 1 <= bounds.whole_number("turns", self.turns) <= bounds.TURNS:
            raise InputError(f"turns = {self.turns!r}: give a whole number from 1 to {bounds.TURNS}.")
        if self.acceptance is not None and not SMALLEST_ACCEPTANCE <= self.acceptance <= 0.5:
            raise InputError(
                f"acceptance = {self.acceptance:g}: give Δp/p from 1e-4 to 0.5, as 0.03 for 3 %."
            )

    def but(self, **settings: Any) -> "Operation":
        """The same with the settings that are not None. Each also takes the place of its alternative."""
        given = {name: value for name, value in settings.items() if value is not None}
        reset = [name for pair in _ALTERNATIVES if given.keys() & pair for name in pair]
        return replace(self, **{name: getattr(Operation, name) for name in reset} | given)

    def vertical_emittance(self, emittance_x: float) -> float:
        """εy [m] of a beam with this εx."""
        return self.emittance_y or (self.coupling or USUAL_COUPLING) * emittance_x


def operation_of(ring: object, operation: Operation | None = None, **settings: Any) -> Operation:
    """The given operation, or else that of a design, with the `settings` in place of its own."""
    if not isinstance(operation, Operation | None):
        raise InputError(f"An Operation is needed here, not a {type(operation).__name__}.")
    chosen: Operation = operation or getattr(ring, "__dict__", {}).get("operation") or Operation()
    return chosen.but(**settings)
