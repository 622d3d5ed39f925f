"""What an engine's driver provides."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from importlib import import_module
from typing import TYPE_CHECKING, Any, Literal, Protocol, get_args

import numpy as np
from numpy.typing import NDArray

from mathieu_bridge.codes.lattice_file import LatticeFile
from mathieu_bridge.lattice.element import Element
from mathieu_bridge.physics.beam_parameters import Curves, Hamiltonian
from mathieu_bridge.physics.nonlinear import CHROMATIC_KEYS, RESONANCES, SHIFT_KEYS
from mathieu_bridge.support.arrays import Real
from mathieu_bridge.support.errors import EngineError

if TYPE_CHECKING:
    from mathieu_bridge.lattice.model import Lattice
    from mathieu_bridge.physics.scattering import Bunch, Sampling
    from mathieu_bridge.studies.lifetime_results import CrossCheck

Stage = Literal["optics", "tracking", "nonlinear", "tracked_shifts", "radiation", "damping"]
Values = dict[str, float]
ChromaticModel = Literal["exact", "expanded", "edge_order_1", "edge_order_2"]
"""The last two are elegant's. Without fringe integrals, the last is the exact one."""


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
    """The file is one period so many times, and perhaps a cavity: a thin one at its end, or one in place of a
    drift of the last period. The 4D optics take one period."""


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
    absolute_allowances: Values = field(default_factory=dict)
    """What the method is off by in the quantity's own unit, for the whole lattice."""
    energy_offset: float = 0.0
    """The mean δ of the 6D closed orbit, before the RF frequency was trimmed to remove it."""
    inapplicable: set[str] = field(default_factory=set)
    """Keys that this file gives no meaning to; a note says why."""

    def note_optics(self, model: ChromaticModel, tunes: Any, natural: Any, corrected: Any) -> None:
        """Note the tunes, and the chromaticity without and with sextupoles. Each is (x, y)."""
        for key, pair in (("tune", tunes), (f"natural_{model}", natural), (f"corrected_{model}", corrected)):
            self.values.update(zip(both_planes(key), pair, strict=True))

    def note_path(self, length: float, compaction: float) -> None:
        """Note the length [m], the momentum compaction, and I1 as their product."""
        self.values.update(length=length, momentum_compaction=compaction, i1=compaction * length)

    def note_envelope(self, emittance: float, spread: float, loss: float, damping: Any, turn: float) -> None:
        """Note the 6D figures. `damping` is each mode's amplitude decrement in a turn of `turn` seconds."""
        self.values.update(envelope_emittance=emittance, envelope_energy_spread=spread)
        self.values["envelope_energy_loss"] = loss
        for plane, decrement in zip("xys", damping, strict=True):
            self.values[f"envelope_j{plane}"] = 4 * decrement / sum(damping)
            self.values[f"envelope_damping_time_{plane}"] = turn / decrement

    def note_nonlinear(self, of_period: Values, periods: int) -> None:
        """Note the ring's nonlinear quantities, from those of one period."""
        self.values |= {key: each * (1 if key in RESONANCES else periods) for key, each in of_period.items()}

    def skip(self, keys: Iterable[str], why: str) -> None:
        self.inapplicable.update(keys)
        self.notes.append(why)

    def keep_chromaticity_of(self, hamiltonian: ChromaticModel | None) -> None:
        """Mark the chromatic keys of every other Hamiltonian as not applying; with None, of all."""
        for other in get_args(ChromaticModel):
            if other != hamiltonian:
                for stage in ("natural", "corrected", "tracked"):
                    self.inapplicable.update(both_planes(f"{stage}_{other}"))
        if hamiltonian != "expanded":
            self.inapplicable.add("second_order_compaction")

    def skip_chromaticity(self, why: str) -> None:
        self.keep_chromaticity_of(None)
        self.notes.append(f"{why}, so that engine's chromaticity is not held to ours.")


@dataclass
class AsWritten:
    """What a file gives as it stands. The keys of `values` are those of `compare.against_source`."""

    code: str
    values: Values = field(default_factory=dict)
    orbit: Real = field(default_factory=lambda: np.zeros((3, 0)))
    """Rows of s, x and y [m] of the 4D closed orbit."""
    failure: str = ""
    """Why there are no optics."""
    failure_6d: str = ""
    """Why a ring with RF has no 6D orbit."""
    runs_6d: bool = True
    """False for an engine whose driver does not look for that orbit."""
    particles: Real | None = None
    """[(x, px, y, py), particle]. The driver tracks them for one turn in 4D, with the file's walls."""
    survived: NDArray[np.bool] | None = None
    """Which of them the code did not lose. None if it cannot track the file."""

    def note_optics(self, tunes: Any, chromaticity: Any, length: float, compaction: float) -> None:
        """Note the tunes and chromaticity as (x, y), and the length [m], all for the whole ring."""
        if not np.isfinite([*tunes, *chromaticity]).all():
            raise EngineError("it finds no periodic solution")
        for plane, tune, slope in zip("xy", tunes, chromaticity, strict=True):
            self.values |= {f"tune_{plane}": float(tune), f"chromaticity_{plane}": float(slope)}
        self.values |= {"length": float(length), "momentum_compaction": float(compaction)}

    def note_equilibrium(self, s: Any, delta: Any, emittances: Any, loss: float) -> None:
        """Note δ along the 6D orbit, the emittances (x, y) [m] and the energy loss in a turn [eV]."""
        self.values |= {
            "orbit_delta": float(np.trapezoid(delta, s) / (s[-1] - s[0])),
            "envelope_emittance": float(emittances[0]),
            "envelope_emittance_y": float(emittances[1]),
            "envelope_energy_loss": float(loss),
        }


def _no_file_of_its_own(file: LatticeFile, found: AsWritten, six_d: bool) -> None:
    raise EngineError("its driver has no `as_written`")


class Session(Protocol):
    """An engine with one file loaded. It has one method for each stage, which adds to `found`."""

    found: Measurement


@dataclass(frozen=True)
class Driver:
    open: Callable[[Job], AbstractContextManager[Session]]
    promises: Mapping[Stage, tuple[str, ...]]
    """The keys that each stage must deliver. One that is missing counts as a check that did not run."""
    as_written: Callable[[LatticeFile, AsWritten, bool], None] = _no_file_of_its_own
    """Notes what a file gives as it stands; in 6D too if the flag is set. A format's own engine needs it."""
    scattering: "Callable[[Lattice, Sampling, Bunch], tuple[list[CrossCheck], str]] | None" = None
    """For `lifetime --engine`: its checks and a note, from one period, our optics along it and the bunch."""


def driver(engine: str) -> Driver:
    found: Driver = import_module(f".{engine}", __package__).DRIVER
    return found


def both_planes(key: str) -> tuple[str, str]:
    return f"{key}_x", f"{key}_y"


def linear_keys(*models: ChromaticModel) -> tuple[str, ...]:
    chromatic = (f"{stage}_{m}_{p}" for m in models for stage in ("natural", "corrected") for p in "xy")
    functions = ("beta_x", "beta_y", "dispersion", "beta_residual", "dispersion_residual")
    return ("length", *both_planes("tune"), *chromatic, *functions, "momentum_compaction", "i1")


def tracked_keys(*hamiltonians: Hamiltonian) -> tuple[str, ...]:
    return tuple(f"tracked_{name}_{plane}" for name in ("tune", *hamiltonians) for plane in "xy")


DAMPING_TIMES = tuple(f"damping_time_{plane}" for plane in "xys")
_OF_THE_BEAM = ("jx", "js", "emittance", "energy_spread", "energy_loss", *DAMPING_TIMES)
INTEGRAL_KEYS = ("i2", "i3", "i4", "i5", *_OF_THE_BEAM)
GEOMETRIC_KEYS = (*SHIFT_KEYS, *RESONANCES)
NONLINEAR_KEYS = (*CHROMATIC_KEYS, *GEOMETRIC_KEYS)
TRACKED_SHIFT_KEYS = tuple(f"tracked_{key}" for key in SHIFT_KEYS)


_OF_THE_ENVELOPE = ("emittance", "energy_spread", "energy_loss", "jx", "jy", "js", *DAMPING_TIMES)
ENVELOPE_KEYS = tuple(f"envelope_{key}" for key in _OF_THE_ENVELOPE)
