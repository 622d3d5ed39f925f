"""pyAT and MATLAB AT, through accelerator-toolbox's writers. The list is flat, so nesting is not kept."""

import math
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mathieu_bridge.engines.integration import integration_steps
from mathieu_bridge.engines.pyat import import_at, roll_matrix
from mathieu_bridge.lattice.element import Element, Kind, phase_of
from mathieu_bridge.lattice.model import Lattice
from mathieu_bridge.lattice.names import plain_name
from mathieu_bridge.physics.constants import SPEED_OF_LIGHT, lorentz_beta

from .target import NameRule, Target, header

_MAT_HEADER = b"MATLAB 5.0 MAT-file, written by mathieu-bridge".ljust(116)


def _fields(e: Element, lowest: int) -> dict[str, Any]:
    # MaxOrder is always set: a magnet made at zero strength would otherwise ignore later changes.
    top = max(lowest, len(e.kn) - 1, len(e.ks) - 1)
    fields: dict[str, Any] = {
        "PolynomB": [e.normal(n) / math.factorial(n) for n in range(top + 1)],
        "PolynomA": [e.skew(n) / math.factorial(n) for n in range(top + 1)],
        "MaxOrder": top,
    }
    if e.length:
        fields["NumIntSteps"] = integration_steps(phase_of(e), 4 if top == 1 else 10)
    if e.tilt:
        fields |= {"R1": roll_matrix(e.tilt), "R2": roll_matrix(-e.tilt)}
    return fields


def _bend(at: Any, e: Element) -> Any:
    faces = {"EntranceAngle": e.e1, "ExitAngle": e.e2}
    if e.gap or e.fint1 or e.fint2:
        faces |= {"FullGap": e.gap, "FringeInt1": e.fint1, "FringeInt2": e.fint2}
    return at.Dipole(e.name, e.length, e.angle, **faces, **_fields(e, 1))


def _polynomials(make: Callable[..., Any], e: Element, lowest: int) -> Any:
    fields = _fields(e, lowest)
    return make(fields.pop("PolynomA"), fields.pop("PolynomB"), **fields)


def _monitor(at: Any, e: Element) -> Any:
    return at.Monitor(e.name, **({"Length": e.length, "PassMethod": "DriftPass"} if e.length else {}))


def cavity(at: Any, e: Element, circumference: float, energy: float, periods: int = 1) -> Any:
    """pyAT tracks at β = 1, so f = h·c/C. Its gain is V·sin(2π·TimeLag/λ) and its ct grows when late."""
    speed = SPEED_OF_LIGHT * (lorentz_beta(energy) if e.harmonic % 1 else 1)  # off harmonic, f is as given
    frequency = e.harmonic * speed / circumference
    lag = (math.pi - e.phase) / math.tau * SPEED_OF_LIGHT / frequency
    method = "DriftPass" if e.length else "IdentityPass"
    return at.RFCavity(
        e.name,
        e.length,
        e.voltage,
        frequency,
        round(e.harmonic / periods),
        energy,
        TimeLag=lag,
        PassMethod=method,
    )


BUILDERS: dict[Kind, Callable[[Any, Element], Any]] = {
    "drift": lambda at, e: at.Drift(e.name, e.length),
    "marker": lambda at, e: at.Marker(e.name),
    "monitor": _monitor,
    "bend": _bend,
    "quadrupole": lambda at, e: at.Quadrupole(e.name, e.length, **_fields(e, 1)),
    "sextupole": lambda at, e: at.Sextupole(e.name, e.length, **_fields(e, 2)),
    "octupole": lambda at, e: _polynomials(lambda *ab, **kw: at.Multipole(e.name, e.length, *ab, **kw), e, 3),
    "multipole": lambda at, e: _polynomials(lambda *ab, **kw: at.ThinMultipole(e.name, *ab, **kw), e, 2),
    "corrector": lambda at, e: at.Corrector(e.name, e.length, [e.hkick, e.vkick]),
    "solenoid": lambda at, e: at.Element(
        e.name, Length=e.length, K=e.solenoid, PassMethod="SolenoidLinearPass"
    ),
    "rotation": lambda at, e: at.M66(e.name, np.asfortranarray(roll_matrix(e.tilt))),
}


def to_ring(lattice: Lattice) -> Any:
    """The `at.Lattice`, in 4D: `enable_6d` switches its cavities and radiation on."""
    at, made = import_at(), {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", at.AtWarning)
        for e in lattice.line.definitions():
            if isinstance(e, Element):
                if e.kind == "cavity":
                    made[id(e)] = cavity(at, e, lattice.length, lattice.energy, lattice.periods)
                else:
                    made[id(e)] = BUILDERS[e.kind](at, e)
                if e.aperture:
                    made[id(e)].EApertures = np.array(e.aperture)
        row = [made[id(e)] for e in lattice.line.elements]
        return at.Lattice(row, name=lattice.name, energy=lattice.energy, periodicity=lattice.periods)


def _arrange(lattice: Lattice) -> Lattice:
    """pyAT keeps the periodicity, but needs a whole number of RF cycles in a period."""
    cavities = (e for e in lattice.line.elements if e.kind == "cavity")
    return lattice.whole() if any(e.harmonic % lattice.periods for e in cavities) else lattice


def _render(lattice: Lattice, suffix: str) -> bytes:
    ring, notes = to_ring(lattice), header(lattice)
    if suffix != ".m":  # pyAT cannot read commas in a string of an .m file back, so that gets comments
        ring.description = " | ".join(notes)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"{plain_name(lattice.name)}{suffix}"
        ring.save(path, **({"compact": True} if suffix == ".json" else {}))
        data = path.read_bytes()
    if suffix == ".mat":
        return _MAT_HEADER + data[len(_MAT_HEADER) :]  # in place of the time of day
    if suffix == ".json":
        return (
            data.replace(b'{"FamName"', b'\n{"FamName"').replace(b' "properties"', b'\n"properties"') + b"\n"
        )
    return data.replace(b"\r\n", b"\n") + "".join(f"% {line}\n" for line in notes).encode()


TARGET = Target(_render, NameRule(r"[^A-Za-z0-9_.:$+-]", 200, unique=False), _arrange)
