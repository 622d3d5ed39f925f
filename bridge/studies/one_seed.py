"""One seed of a study of errors, as a job that any worker can run."""

import hashlib
import threading
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mathieu_bridge.exporters import to_pyat
from mathieu_bridge.exporters.pipeline import rendered_bytes

from .._version import __version__
from ..engines.formats import FORMATS
from ..engines.madx_process import started_madx
from ..engines.pyat import import_at
from ..imperfections.correction import correct
from ..imperfections.errors import Errors
from ..imperfections.girders import Supports
from ..imperfections.machine import CorrectionError, Machine, Model, model_of, tunes_and_optics
from ..imperfections.random_errors import with_errors
from ..lattice import rf
from ..lattice.element import Element
from ..lattice.model import Lattice, Line
from ..support.arrays import Real
from ..tracking.boundary import fan
from ..tracking.tracker import tracker_for
from .error_results import Seed
from .rays import Rays

_PYAT = threading.Lock()
"""pyAT keeps its lattice between calls, so the threads of one worker take turns."""
_MODELS: dict[str, Model] = {}
"""That of the last study which this process worked on, by its fingerprint."""


@dataclass(frozen=True, eq=False)
class Setup:
    """All that decides a seed's result. Each element of `lattice` is one element in pyAT."""

    lattice: Lattice
    supports: Supports
    errors: Errors
    cavity: Element | None
    """For the equilibrium; None if the ring has none."""
    turns: int

    @cached_property
    def fingerprint(self) -> str:
        parts = (
            __version__,
            self.lattice.energy,
            self.lattice.line.elements,
            self.supports,
            self.errors,
            self.turns,
        )
        return hashlib.sha256(repr(parts).encode()).hexdigest()


class Finished(NamedTuple):
    seed: Seed
    files: dict[str, bytes]
    """The corrected ring, by the suffix of its file."""


def _model(setup: Setup) -> Model:
    if setup.fingerprint not in _MODELS:
        _MODELS.clear()
        _MODELS[setup.fingerprint] = model_of(setup.lattice)
    return _MODELS[setup.fingerprint]


def aperture_of(lattice: Lattice, turns: int) -> dict[str, float]:
    """From the closed orbit to the first loss [m]."""
    sizes = Rays(tracker_for(lattice, threads=1), fan(3), np.zeros(3)).reach(turns)
    return dict(zip(("aperture_x_high", "aperture_y", "aperture_x_low"), sizes.tolist(), strict=True))


def _emittances(lattice: Lattice, cavity: Element, orbit: Real) -> dict[str, float]:
    """From pyAT's envelope. The RF frequency follows the orbit's length, as in a control room."""
    at = import_at()
    ring = to_pyat(rf.with_working_rf(lattice, cavity, lumped_loss=False), force=True)
    ring.disable_6d()
    stretch = ring.track(orbit)[0][5, 0, 0, 0] / ring.circumference
    for e in ring[at.RFCavity]:
        e.Frequency /= 1 + stretch
    ring.enable_6d()
    try:
        closed = ring.find_orbit6(guess=orbit.copy())[0]
        x, y, _ = ring.ohmi_envelope(orbit=closed)[1].mode_emittances
    except (at.AtError, ValueError, np.linalg.LinAlgError):
        x = y = np.nan
    if not (x > 0 and np.isfinite(x + y)):
        raise CorrectionError("pyAT finds no damped beam in 6D")
    return {"emittance_x": float(x), "emittance_y": max(0.0, float(y))}


def _orbit_in_madx(script: bytes, written: Lattice) -> Real:
    """[plane, monitor] in the written file, with its RF off."""
    rf_off = "".join(f"{e.name}, volt=0;\n" for e in written.line.elements if e.kind == "cavity")
    with started_madx(f"{script.decode()}{rf_off}use, sequence={written.name};") as madx:
        if not (madx.input("twiss;") and "summ" in madx.table and madx.table.summ.q1[0]):
            raise CorrectionError("MAD-X finds no closed orbit in the corrected ring")
        table = madx.table.twiss
        return np.array([table.x, table.y])[:, np.char.endswith(table.keyword.astype(str), "monitor")]


def _by_plane(key: str, values: Real) -> dict[str, float]:
    return {f"{key}_{plane}": float(value) for plane, value in zip("xy", values, strict=True)}


def _rms(values: Real) -> Real:
    return np.asarray(np.sqrt(np.mean(values**2, axis=1)), dtype=float)


def _corrected(setup: Setup, seed: int) -> Finished:
    model = _model(setup)
    built = with_errors(setup.lattice.line.elements, setup.supports, setup.errors, seed)
    with_its_errors = replace(setup.lattice, line=Line(setup.lattice.name, tuple(built.elements)))
    machine = Machine(with_its_errors, model, built.monitor_zeros)
    correct(machine)
    tunes, twiss = tunes_and_optics(machine.ring, model.monitors)
    positions = machine.positions()
    lattice = machine.lattice
    correctors = [lattice.line.elements[index] for index in model.correctors]
    kicks = np.transpose([(e.hkick, e.vkick) for e in correctors])
    figures = {
        **_by_plane("orbit", _rms(positions)),
        **_by_plane("reading", _rms(positions - built.monitor_zeros)),
        **_by_plane("corrector_rms", _rms(kicks)),
        **_by_plane("corrector_max", np.abs(kicks).max(axis=1)),
        **_by_plane("tune", tunes),
        **_by_plane("beta_beat", _rms((twiss.beta / model.beta - 1).T)),
        **(_emittances(lattice, setup.cavity, machine.orbit) if setup.cavity else {}),
        **aperture_of(lattice, setup.turns),
    }
    pyat, _ = rendered_bytes(lattice, FORMATS["json"])
    madx, written = rendered_bytes(lattice, FORMATS["madx"])
    figures["madx_orbit_gap"] = float(np.abs(_orbit_in_madx(madx, written) - positions).max())
    return Finished(Seed(seed, None, figures), {".json": pyat, ".madx": madx})


def run_seed(setup: Setup, seed: int) -> Finished:
    with _PYAT, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            return _corrected(setup, seed)
        except CorrectionError as error:
            return Finished(Seed(seed, str(error), {}), {})
