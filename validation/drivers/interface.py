"""What an engine's driver provides, and the table of engines."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from importlib import import_module
from typing import Literal, Protocol

from mathieu_bridge.engines.lattice_file import LatticeFile
from mathieu_bridge.lattice.element import Element
from mathieu_bridge.physics.beam_parameters import Curves, Hamiltonian
from mathieu_bridge.physics.nonlinear import CHROMATIC_KEYS, RESONANCES, SHIFT_KEYS

Stage = Literal["optics", "tracking", "nonlinear", "tracked_shifts", "radiation", "damping"]
Values = dict[str, float]

ENGINES = {"madx": "MAD-X", "pyat": "pyAT", "xsuite": "Xsuite", "ptc": "PTC"}
"""Each key is a module of this package with a `DRIVER`."""


@dataclass(frozen=True)
class ProbeRing:
    """`cells` copies of a file's lattice and one cavity, for a file that has no RF of its own."""

    cells: int
    cavity: Element


@dataclass(frozen=True)
class Job:
    file: LatticeFile
    probe_ring: ProbeRing | None = None
    foreign: bool = False
    """Another author's file: kicks are switched off, and the numerics are refined until they converge."""
    repeats: int = 1
    """The file is one period so many times, and perhaps a thin cavity. The 4D optics take one period."""


@dataclass
class Measurement:
    """An engine's results for the whole lattice in a file, under the keys of `quantities`."""

    values: Values = field(default_factory=dict)
    curves: Curves | None = None
    version: str = ""
    commands: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    allowances: Values = field(default_factory=dict)
    """What this engine's method is known to be off by on this file, as a fraction of the quantity."""
    energy_offset: float = 0.0
    """The mean δ of the 6D closed orbit, before the RF frequency was trimmed to remove it."""
    inapplicable: set[str] = field(default_factory=set)
    """Keys that this file gives no meaning to; a note says why."""

    def keep_chromaticity_of(self, hamiltonian: Hamiltonian | None) -> None:
        """Mark the chromatic keys of every other Hamiltonian as not applying; with None, of all."""
        for other in ("exact", "expanded"):
            if other != hamiltonian:
                for stage in ("natural", "corrected", "tracked"):
                    self.inapplicable.update(both_planes(f"{stage}_{other}"))
        if hamiltonian != "expanded":
            self.inapplicable.add("second_order_compaction")

    def skip_chromaticity(self, why: str) -> None:
        self.keep_chromaticity_of(None)
        self.notes.append(f"{why}, so that engine's chromaticity is not held to ours.")


class Session(Protocol):
    """An engine with one file loaded. It has one method for each stage, which adds to `found`."""

    found: Measurement


@dataclass(frozen=True)
class Driver:
    open: Callable[[Job], AbstractContextManager[Session]]
    promises: Mapping[Stage, tuple[str, ...]]
    """The keys that each stage must deliver. One that is missing counts as a check that did not run."""


def driver(engine: str) -> Driver:
    found: Driver = import_module(f".{engine}", __package__).DRIVER
    return found


def both_planes(key: str) -> tuple[str, str]:
    return f"{key}_x", f"{key}_y"


def linear_keys(hamiltonian: Hamiltonian) -> tuple[str, ...]:
    chromatic = (*both_planes(f"natural_{hamiltonian}"), *both_planes(f"corrected_{hamiltonian}"))
    functions = ("beta_x", "beta_y", "dispersion", "beta_residual", "dispersion_residual")
    return ("length", *both_planes("tune"), *chromatic, *functions, "momentum_compaction", "i1")


def tracked_keys(hamiltonian: Hamiltonian) -> tuple[str, ...]:
    return (*both_planes("tracked_tune"), *both_planes(f"tracked_{hamiltonian}"))


GEOMETRIC_KEYS = (*SHIFT_KEYS, *RESONANCES)
NONLINEAR_KEYS = (*CHROMATIC_KEYS, *GEOMETRIC_KEYS)
TRACKED_SHIFT_KEYS = tuple(f"tracked_{key}" for key in SHIFT_KEYS)


def of_all_periods(values: Values, periods: int) -> Values:
    """From the nonlinear quantities of one period."""
    return {key: value * (1 if key in RESONANCES else periods) for key, value in values.items()}


def envelope_keys(synchrotron_tune: str) -> tuple[str, ...]:
    damping = tuple(f"envelope_{key}{plane}" for key in ("j", "damping_time_") for plane in "xys")
    return (
        "envelope_emittance",
        "envelope_energy_spread",
        "envelope_energy_loss",
        *damping,
        synchrotron_tune,
    )


def envelope_values(
    emittance: float, spread: float, loss: float, decrements: list[float], turn: float
) -> Values:
    """From each mode's amplitude decrement in a turn of `turn` seconds."""
    values = {"envelope_emittance": emittance, "envelope_energy_spread": spread, "envelope_energy_loss": loss}
    for plane, decrement in zip("xys", decrements, strict=True):
        values[f"envelope_j{plane}"] = 4 * decrement / sum(decrements)
        values[f"envelope_damping_time_{plane}"] = turn / decrement
    return values
