"""What a file gives in its own code as it stands: with its kicks, misalignments and integration steps."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mathieu_bridge.engines.lattice_file import LatticeFile
from mathieu_bridge.engines.madx_process import MadxProcess, madx_with
from mathieu_bridge.engines.pyat import import_at, method_of
from mathieu_bridge.engines.pyat_loading import load_ring
from mathieu_bridge.engines.xsuite import load_line
from mathieu_bridge.exporters import to_pyat
from mathieu_bridge.lattice.model import Lattice
from mathieu_bridge.support.arrays import Real
from mathieu_bridge.support.errors import EngineError, InputError

from . import pyat, xsuite
from .interface import ENGINES, Job, Values
from .madx import MadxSession


@dataclass
class AsWritten:
    """The keys of `values` are those of `compare.against_source`."""

    code: str
    values: Values = field(default_factory=dict)
    orbit: Real = field(default_factory=lambda: np.zeros((3, 0)))
    """Rows of s, x and y [m] of the 4D closed orbit."""
    failure: str = ""
    """Why there are no optics."""
    failure_6d: str = ""
    """Why a ring with RF has no 6D orbit."""


def measure(file: LatticeFile, lattice: Lattice, six_d: bool = True) -> AsWritten:
    """Run a file in its own code. For a code that does not run here, pyAT runs the `lattice` read from it."""
    entry = file.entry
    has_rf = any(e.voltage and e.harmonic for e in lattice.line.elements)
    found = AsWritten(ENGINES[entry.exporter] if entry.runs_here else f"{entry.title}>pyAT")
    try:
        if not entry.runs_here:
            _in_pyat(to_pyat(lattice, force=True), found, six_d and has_rf)
        elif entry.engine == "pyat":
            _in_pyat(load_ring(file), found, six_d and has_rf)
        elif entry.engine == "xsuite":
            _in_xsuite(load_line(file), found, six_d and has_rf)
        else:
            with madx_with(file) as process:
                _in_madx(process, file, found, six_d and has_rf)
    except InputError:
        raise
    except Exception as error:  # engines raise what they like on a lattice that they cannot solve
        cause = str(error).removeprefix(f"{file.path}: ").strip().rstrip(".") or type(error).__name__
        if "tune_x" in found.values:
            found.failure_6d = cause
        else:
            found.failure = cause
    return found


def _note_aperture(found: AsWritten, *half_sizes: float) -> None:
    """Keep the narrowest half width and half height [m]."""
    for key, size in zip(("aperture_x", "aperture_y"), half_sizes, strict=True):
        if size < 1e3:
            found.values[key] = min(float(size), found.values.get(key, math.inf))


def _note_rectangle(found: AsWritten, x_min: float, x_max: float, y_min: float, y_max: float) -> None:
    _note_aperture(found, min(-x_min, x_max), min(-y_min, y_max))


def _note_optics(found: AsWritten, tunes: Any, chromaticity: Any, length: float, compaction: float) -> None:
    if not np.isfinite([*tunes, *chromaticity]).all():
        raise EngineError("it finds no periodic solution")
    for plane, tune, slope in zip("xy", tunes, chromaticity, strict=True):
        found.values |= {f"tune_{plane}": float(tune), f"chromaticity_{plane}": float(slope)}
    found.values |= {"length": float(length), "momentum_compaction": float(compaction)}


def _note_equilibrium(found: AsWritten, delta: float, emittances: Any, loss: float) -> None:
    found.values |= {
        "orbit_delta": float(delta),
        "envelope_emittance": float(emittances[0]),
        "envelope_emittance_y": float(emittances[1]),
        "envelope_energy_loss": float(loss),
    }


def _mean_along(s: Any, values: Any) -> float:
    return float(np.trapezoid(values, s) / (s[-1] - s[0]))


def _in_pyat(ring: Any, found: AsWritten, six_d: bool) -> None:
    at, periods = import_at(), max(1, ring.periodicity)
    for e in ring:
        half_axes = getattr(e, "Axes" if method_of(e) == "EAperture" else "EApertures", None)
        edges = getattr(e, "Limits" if method_of(e) == "Aperture" else "RApertures", None)
        if half_axes is not None:
            _note_aperture(found, *np.ravel(half_axes))
        if edges is not None:
            _note_rectangle(found, *np.ravel(edges))
    with pyat.quiet_and_precise(ring):
        flat = ring.disable_6d(copy=True)
        for index in flat.get_uint32_index(at.RFCavity):  # pyAT fails on one with no frequency
            flat[index] = at.Drift(flat[index].FamName, flat[index].Length)
        twiss = flat.get_optics(at.All, dp=0.0)[2]
        tunes = periods * pyat.tunes_of(flat, twiss)
        _note_optics(found, tunes, pyat.chromaticity(flat), ring.circumference, flat.get_mcf())
        found.orbit = np.array([twiss.s_pos, twiss.closed_orbit[:, 0], twiss.closed_orbit[:, 2]])
        if six_d:
            _pyat_equilibrium(at, ring.enable_6d(copy=True), found)


def _pyat_equilibrium(at: Any, ring: Any, found: AsWritten) -> None:
    # pyAT's own guess is for positive momentum compaction, whatever the file says.
    guess = np.zeros(6) if found.values["momentum_compaction"] < 0 else None
    start, along = ring.find_orbit6(at.All, guess=guess)
    if not np.isfinite(start).all():
        raise EngineError("it finds no 6D closed orbit")
    emittances = ring.ohmi_envelope(orbit=start)[1].mode_emittances
    if not np.isfinite(emittances[0]):
        raise EngineError("its 6D motion does not damp")
    loss = ring.get_energy_loss(method=at.ELossMethod.TRACKING)
    _note_equilibrium(found, _mean_along(ring.get_s_pos(at.All), along[:, 4]), emittances, loss)


def _in_madx(process: MadxProcess, file: LatticeFile, found: AsWritten, six_d: bool) -> None:
    session = MadxSession(process, Job(file))
    for e in session.elements.values():
        _note_madx_aperture(found, e)
    beta = session.beam["beta"]
    with session.four_dimensions():
        summary, table = session.twiss(), process.madx.table.twiss
        found.orbit = np.array([table.s, table.x, table.y])
        slopes = beta * summary["dq1"], beta * summary["dq2"]
        if max(np.abs(table.r11).max(), np.abs(table.r12).max()) > 1e-9:  # dq1 and dq2 do not hold then
            below, above = (session.twiss(f", deltap={delta}") for delta in (-1e-5, 1e-5))
            slopes = (above["q1"] - below["q1"]) / 2e-5, (above["q2"] - below["q2"]) / 2e-5
    _note_optics(found, (summary["q1"], summary["q2"]), slopes, summary["length"], summary["alfa"])
    if six_d:
        process.set_beam("radiate=true")
        equilibrium = session.emit(process.sequence, 0.0)
        emittances, loss = (equilibrium.ex[0], equilibrium.ey[0]), equilibrium.u0[0] * 1e9
        process.run("twiss;")
        table = process.madx.table.twiss
        _note_equilibrium(found, _mean_along(table.s, table.pt), emittances, loss)


def _note_madx_aperture(found: AsWritten, e: dict[str, Any]) -> None:
    sizes = [*e.get("aperture", (e.get("xsize", 0), e.get("ysize", 0))), 0, 0, 0]
    x, y = np.abs([*e.get("aper_offset", ()), 0, 0][:2])
    pairs = {"circle": [(0, 0)], "rectellipse": [(0, 1), (2, 3)], "rectcircle": [(0, 1), (2, 2)]}
    for first, second in pairs.get(e.get("apertype", "") if "aperture" in e else "", [(0, 1)]):
        if sizes[first] and sizes[second]:
            _note_aperture(found, sizes[first] - x, sizes[second] - y)


def _in_xsuite(line: Any, found: AsWritten, six_d: bool) -> None:
    for name in dict.fromkeys(line.element_names):
        e = line.get(name)
        if type(e).__name__ in ("LimitEllipse", "LimitRectEllipse"):
            _note_aperture(found, math.sqrt(e.a_squ), math.sqrt(e.b_squ))
        if type(e).__name__ in ("LimitRect", "LimitRacetrack"):
            x, y = e.shift_x, e.shift_y
            _note_rectangle(found, e.min_x + x, e.max_x + x, e.min_y + y, e.max_y + y)
        if type(e).__name__ == "LimitRectEllipse":
            _note_aperture(found, e.max_x, e.max_y)
    with xsuite.quiet():
        line.build_tracker()
        line.configure_radiation(model=None)
        twiss = xsuite.twiss_4d(line)
        slopes = xsuite.chromaticity(line)
        _note_optics(found, (twiss.qx, twiss.qy), slopes, line.get_length(), twiss.momentum_compaction_factor)
        found.orbit = np.array([twiss.s, twiss.x, twiss.y])
        if six_d:
            line.configure_radiation(model="mean")
            twiss = line.twiss(method="6d", radiation_analysis=True, delta_chrom=xsuite.SMALL_DELTA)
            emittances = twiss.eq_gemitt_x, twiss.eq_gemitt_y
            _note_equilibrium(found, _mean_along(twiss.s, twiss.delta), emittances, twiss.energy_loss)
