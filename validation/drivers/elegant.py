"""elegant: `twiss_output` from its second-order matrices, with its radiation integrals."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import permutations

import numpy as np
from numpy.typing import NDArray

from mathieu_bridge.codes.elegant.conventions import SECTOR_BENDS, LteElement
from mathieu_bridge.codes.elegant.lines import LteRing
from mathieu_bridge.codes.elegant.own_optics import given, in_four_dimensions, own_optics, running
from mathieu_bridge.codes.elegant.process import Elegant, SddsTable, Setting
from mathieu_bridge.codes.elegant.reader import read_with_definitions
from mathieu_bridge.codes.lattice_file import LatticeFile
from mathieu_bridge.lattice.model import Lattice
from mathieu_bridge.optics.linear import lattice_optics
from mathieu_bridge.physics.beam_parameters import Curves
from mathieu_bridge.physics.constants import ELECTRON_MASS, lorentz_beta
from mathieu_bridge.support.arrays import Pair, Real
from mathieu_bridge.support.errors import EngineError

from . import wigglers
from .interface import INTEGRAL_KEYS, AsWritten, ChromaticModel, Driver, Job, Measurement, linear_keys

_TWISS = '&twiss_output filename="optics.twi", radiation_integrals=1 &end'
_ON_CLOSED_ORBIT = """&alter_elements name=*, item=DISABLE, value=1,
  allow_missing_parameters=1, allow_missing_elements=1 &end
&run_control &end
&closed_orbit output="orbit.clo", closed_orbit_accuracy=1e-13, closed_orbit_iterations=200 &end
&twiss_output filename="optics.twi", output_at_each_step=1 &end
&bunched_beam &end
&track &end"""
_ONE_TURN = '&run_control &end\n&sdds_beam input="beam.sdds" &end\n&track &end'
_BEAM_HEADER = """SDDS1
&column name=x, units=m, type=double &end
&column name=xp, type=double &end
&column name=y, units=m, type=double &end
&column name=yp, type=double &end
&column name=t, units=s, type=double &end
&column name=p, units="m$be$nc", type=double &end
&data mode=ascii, no_row_counts=1 &end"""
_INTEGRALS_NOTE = (
    "elegant's radiation integrals take a bend's K1 as it is written, and ignore USE_BN, XREFERENCE "
    "and FSE. So its emittance and damping are wrong for this file, and are left out."
)
_KICKS = ("KICK", "HKICK", "VKICK", "XKICK", "YKICK")
_FROM_INTEGRALS = {"jx": "Jx", "js": "Jdelta", "emittance": "ex0", "energy_spread": "Sdelta0"}
_FROM_INTEGRALS |= {"damping_time_x": "taux", "damping_time_y": "tauy", "damping_time_s": "taudelta"}


def _strength_of_order(found: LteElement, order: int) -> tuple[str, ...]:
    """The parameters that may hold an element's multipole of the order 0 or 2."""
    if found.type == "MULT":
        return ("KNL", "BTIPL") if found.parameters.get("ORDER") == order else ()
    if order == 0:
        return _KICKS
    return ("K2", "B") if found.type == "KSEXT" else ("K2", "B2", "F2")


def _multipoles(reading: LteRing, order: int) -> list[Setting]:
    wanted = ((name, key) for name, e in reading.elements.items() for key in _strength_of_order(e, order))
    return [(name, key, 0) for name, key in wanted if reading.elements[name].parameters.get(key)]


def _without_field_errors(reading: LteRing) -> list[Setting]:
    """FSE scales a bend's other fields too, so FSE_DIPOLE is set to undo it in the dipole field alone."""
    return [
        (name, "FSE_DIPOLE", -float(found.parameters.get("FSE", 0)))
        for name, found in reading.elements.items()
        if found.type in (*SECTOR_BENDS, "CCBEND") and found.parameters.keys() & {"FSE", "FSE_DIPOLE"}
    ]


def _twiss(elegant: Elegant, settings: list[Setting], commands: str = _TWISS) -> SddsTable:
    """elegant's optics. It prints NaN for an unstable ring, and ends as if all were well."""
    elegant.run(commands, settings)
    twiss = elegant.table("optics.twi")
    values = [twiss[key] for key in ("nux", "nuy", "dnux/dp", "dnuy/dp")]
    betas = np.array([twiss.column("betax"), twiss.column("betay")])
    if not (np.isfinite(values).all() and np.isfinite(betas).all() and betas.min() > 0):
        raise EngineError("elegant finds no periodic solution")
    return twiss


def _chromatic_model(lattice: Lattice) -> ChromaticModel:
    if lattice.linear_faces:
        return "edge_order_1"
    return "edge_order_2" if any(e.gap and (e.fint1 or e.fint2) for e in lattice.line.elements) else "exact"


def _why_other_chromaticity(reading: LteRing) -> str:
    """What in the file elegant's matrices treat otherwise than either of our formulas for it."""
    types = {found.type for found in reading.elements.values()}
    if special := sorted(types & {"WIGGLER", "CWIGGLER", "CCBEND", "EMATRIX"}):
        return f"elegant has its own second-order terms for {special[0]}"
    magnets = {e.name for e in reading.lattice.line.elements if e.length or e.kn}
    for loss in reading.lattice.losses:
        if loss.effect == "tracking" and (magnets.intersection(loss.elements) or not loss.elements):
            return f"In our optics, {loss.text}"
    return ""


def _tunes(twiss: SddsTable) -> tuple[float, float]:
    """elegant counts a small step back in phase, as at a thin matrix, as nearly a whole turn."""
    cannot_turn = np.diff(twiss.column("s")) <= 0
    x, y = (
        twiss[f"nu{plane}"] - int((cannot_turn & (np.diff(twiss.column(f"psi{plane}")) > math.pi)).sum())
        for plane in "xy"
    )
    return x, y


class ElegantSession:
    def __init__(self, elegant: Elegant, reading: LteRing, job: Job) -> None:
        self.elegant = elegant
        self.reading = reading
        self.found = Measurement(commands=[_TWISS])
        self.model = _chromatic_model(reading.lattice)
        self.found.keep_chromaticity_of(self.model)
        self.switched_off = given(reading, "VOLT")
        if job.foreign:
            self.switched_off += _multipoles(reading, 0) + _without_field_errors(reading)
            if why := _why_other_chromaticity(reading):
                self.found.skip_chromaticity(why)
            if lattice_optics(reading.lattice).coupled:
                self.found.inapplicable.update(("tune_x", "tune_y", "momentum_compaction"))
                self.found.skip_chromaticity("elegant's twiss_output ignores the coupling, in its tunes too")

    def optics(self) -> None:
        natural = _twiss(self.elegant, self.switched_off + _multipoles(self.reading, 2))
        twiss = _twiss(self.elegant, self.switched_off)
        self.found.version = self.elegant.version
        is_last = np.diff(twiss.column("s"), append=np.inf) != 0  # a rolled wall has rows in its own frame
        self.found.curves = Curves(*(twiss.column(key)[is_last] for key in ("s", "betax", "betay", "etax")))
        values = self.found.values
        slopes = [(each["dnux/dp"], each["dnuy/dp"]) for each in (natural, twiss)]
        self.found.note_optics(self.model, _tunes(twiss), *slopes)
        values.update(length=float(twiss.column("s")[-1]), momentum_compaction=twiss["alphac"])
        values |= {f"i{n}": twiss[f"I{n}"] for n in range(1, 6)}
        values |= {key: twiss[name] for key, name in _FROM_INTEGRALS.items()}
        values["energy_loss"] = twiss["U0"] * 1e6
        if any(e.curvature for e in self.reading.lattice.line.elements):
            self.found.absolute_allowances |= wigglers.elegant_allowances(self.reading, twiss, values)
            self.found.notes.append(wigglers.ELEGANT_NOTE)
        if given(self.reading, "USE_BN", "XREFERENCE", "FSE_QUADRUPOLE"):
            wrong = {"i1", "i4", "i5", *_FROM_INTEGRALS}
            self.found.values = {key: value for key, value in values.items() if key not in wrong}
            self.found.skip(wrong, _INTEGRALS_NOTE)


@contextmanager
def _open(job: Job) -> Iterator[ElegantSession]:
    reading = read_with_definitions(job.file)
    with running(job.file, reading) as elegant:
        yield ElegantSession(elegant, reading, job)


def _survivors(elegant: Elegant, reading: LteRing, particles: Real) -> NDArray[np.bool]:
    """Which particles pass a later turn, in which the line's last MAXAMP is in force from the start."""
    momentum = lorentz_beta(reading.lattice.energy) * reading.lattice.energy / ELECTRON_MASS
    rows = [f"{x!r} {px!r} {y!r} {py!r} 0 {momentum!r}" for x, px, y, py in particles.T.tolist()]
    (elegant.folder / "beam.sdds").write_text("\n".join([_BEAM_HEADER, *rows, ""]), "ascii")
    maxamp = f'"{reading.last_maxamp}"' if reading.last_maxamp else ""
    elegant.run(_ONE_TURN, in_four_dimensions(reading), maxamp)
    return np.isin(np.arange(1, len(rows) + 1), elegant.table("end.sdds").column("particleID"))


def _coupled_tunes(turn: Real, uncoupled: Pair) -> Pair:
    """The eigentunes of a one-turn matrix, each with the plane and integer of the nearest uncoupled tune."""
    tunes = np.angle(np.linalg.eigvals(turn)) / math.tau
    shifts = [(pair - np.array(uncoupled) + 0.5) % 1 - 0.5 for pair in permutations(tunes, 2)]
    x, y = uncoupled + min(shifts, key=np.linalg.norm)
    return float(x), float(y)


def _as_written(file: LatticeFile, found: AsWritten, six_d: bool) -> None:
    """The optics are taken on the closed orbit if the file has kicks or displacements.

    twiss_output ignores coupling, so the tunes are those of the one-turn matrix.
    """
    found.runs_6d = False
    reading = read_with_definitions(file)
    with running(file, reading) as elegant:
        if found.particles is not None:
            with suppress(EngineError):
                found.survived = _survivors(elegant, reading, found.particles)
        twiss = _twiss(elegant, in_four_dimensions(reading))
        s = twiss.column("s")
        found.orbit = np.array([s, 0 * s, 0 * s])
        if reading.lattice.has_orbit:
            twiss = _twiss(elegant, in_four_dimensions(reading), _ON_CLOSED_ORBIT)
            found.orbit = np.array(list(map(elegant.table("orbit.clo").column, "sxy")))
        own = own_optics(elegant, reading)
    tunes = _tunes(twiss)
    if own.orbit is not None and own.matrices is not None:
        tunes = _coupled_tunes(own.matrices[-1], tunes)
    found.note_optics(tunes, (twiss["dnux/dp"], twiss["dnuy/dp"]), s[-1], twiss["alphac"])


_LINEAR = linear_keys("exact", "edge_order_1", "edge_order_2")
DRIVER = Driver(_open, {"optics": (*_LINEAR, *INTEGRAL_KEYS)}, _as_written)
