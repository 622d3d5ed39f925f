"""pyAT and MATLAB AT, as .json, .mat, .m or .repr. The list is flat, so nesting is not kept."""

import cmath
import copy
import json
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mathieu_bridge.codes.integration import integration_steps, step_refinement
from mathieu_bridge.codes.pyat.conventions import (
    BEND_METHODS,
    CODE,
    FOREIGN_METHOD,
    HARD_EDGES,
    PLANES,
    import_at,
    place,
    radiates,
    roll_matrix,
    scaling_of,
)
from mathieu_bridge.lattice.element import (
    FIELDS_OF_KIND,
    Element,
    Kind,
    Misalignment,
    Origin,
    kept_origin,
    phase_of,
)
from mathieu_bridge.lattice.losses import Dropped, Loss, summarise_losses
from mathieu_bridge.lattice.model import Lattice
from mathieu_bridge.lattice.names import plain_name
from mathieu_bridge.lattice.wiggler import period_count, with_whole_periods
from mathieu_bridge.physics.constants import SPEED_OF_LIGHT, lorentz_beta, rigidity
from mathieu_bridge.support.files import scratch_folder

from . import pyat_attributes
from .target import MARK, NameRule, Writer, as_read, changed_orders, header, original_settings

_MAT_HEADER = b"MATLAB 5.0 MAT-file, written by mathieu-bridge".ljust(116)
_WIGGLER_STEPS = 5
"""The steps in a period. With more, pyAT's energy loss gets better, but its envelope drifts away."""


def _fields(e: Element, lowest: int) -> dict[str, Any]:
    # MaxOrder is always set: a magnet made at zero strength would otherwise ignore later changes.
    top = max(lowest, len(e.kn) - 1, len(e.ks) - 1)
    fields: dict[str, Any] = {
        "PolynomB": [e.normal(n) / math.factorial(n) for n in range(top + 1)],
        "PolynomA": [e.skew(n) / math.factorial(n) for n in range(top + 1)],
        "MaxOrder": top,
    }
    if e.hkick or e.vkick:  # pyAT takes the sine of each, in the magnet's own frame
        kick = complex(e.hkick, e.vkick) * cmath.exp(-1j * e.tilt)
        fields["KickAngle"] = np.arcsin([kick.real, kick.imag])
    if e.length:
        fields["NumIntSteps"] = integration_steps(phase_of(e), 4 if top == 1 else 10)
    return fields | {key: 1 for key, is_on in zip(HARD_EDGES, e.hard_edges, strict=True) if is_on}


def _bend(at: Any, e: Element) -> Any:
    faces = {"EntranceAngle": e.e1, "ExitAngle": e.e2}
    if e.gap or e.fint1 or e.fint2:
        faces |= {"FullGap": e.gap, "FringeInt1": e.fint1, "FringeInt2": e.fint2}
    return at.Dipole(e.name, e.length, e.angle, **faces, **_fields(e, 1))


def _with_field_error(at: Any, e: Element) -> Any:
    """A bend whose kick in its own plane focuses too, as a true error of its field does."""
    kick = complex(e.hkick, e.vkick) * cmath.exp(-1j * e.tilt)
    scaling = 1 - kick.real / e.angle
    if scaling == 1 or not 0.5 < scaling < 2:  # no error, or a corrector on a token bend
        return _bend(at, e)
    rest = 1j * kick.imag * cmath.exp(1j * e.tilt) / scaling
    kn, ks = (tuple(k / scaling for k in row) for row in (e.kn, e.ks))
    made = _bend(at, replace(e, kn=kn, ks=ks, hkick=rest.real, vkick=rest.imag))
    made.FieldScaling = scaling
    return made


def _multipole(at: Any, e: Element) -> Any:
    fields = _fields(e, 3 if e.length else 2)
    skew = fields.pop("PolynomA")
    normal = fields.pop("PolynomB")
    if e.length:
        return at.Multipole(e.name, e.length, skew, normal, **fields)
    return at.ThinMultipole(e.name, skew, normal, **fields)


def _monitor(at: Any, e: Element) -> Any:
    return at.Monitor(e.name, **({"Length": e.length, "PassMethod": "DriftPass"} if e.length else {}))


def _matrix(at: Any, e: Element) -> Any:
    """A thin matrix goes on a marker: pyAT's envelope fails on its own matrix elements."""
    matrix = np.asfortranarray(np.reshape(e.matrix, (6, 6)))
    return at.M66(e.name, matrix, Length=e.length) if e.length else at.Marker(e.name, R1=matrix)


def cavity(at: Any, e: Element, circumference: float, energy: float, periods: int = 1) -> Any:
    """pyAT tracks at β = 1, so f = h·c/C. Its gain is V·sin(2π·TimeLag/λ) and its ct grows when late."""
    speed = SPEED_OF_LIGHT
    if e.harmonic % 1:  # off harmonic, the frequency is as given
        speed *= lorentz_beta(energy)
    frequency = e.harmonic * speed / circumference
    lag = (math.pi - e.phase) / math.tau * SPEED_OF_LIGHT / frequency
    options = {"TimeLag": lag, "PassMethod": "DriftPass" if e.length else "IdentityPass"}
    return at.RFCavity(e.name, e.length, e.voltage, frequency, round(e.harmonic / periods), energy, **options)


def _is_level_or_upright(e: Element) -> bool:
    """Any other tilt needs R1 and R2, with which pyAT's radiating wiggler crashes."""
    return abs(math.remainder(e.tilt, math.pi / 2)) < 1e-12


def _wiggler(at: Any, e: Element, energy: float) -> Any:
    """A harmonic is its number, amplitude, kx, ky, kz and phase. pyAT's I3 needs a positive field."""
    is_vertical = round(e.tilt / (math.pi / 2)) % 2
    harmonic = {"By": (), "Bx": (1, 1, 1, 0, 1, 0)} if is_vertical else {"By": (1, 1, 0, 1, 1, 0)}
    # With radiation, pyAT rounds the number of its steps down.
    period = e.length / period_count(e) * (1 - 1e-14)
    field = abs(e.curvature) * rigidity(energy)
    return at.Wiggler(e.name, e.length, period, field, Nstep=_WIGGLER_STEPS, **harmonic)


BUILDERS: dict[Kind, Callable[[Any, Element], Any]] = {
    "drift": lambda at, e: at.Drift(e.name, e.length),
    "marker": lambda at, e: at.Marker(e.name),
    "monitor": _monitor,
    "bend": _bend,
    "quadrupole": lambda at, e: at.Quadrupole(e.name, e.length, **_fields(e, 1)),
    "sextupole": lambda at, e: at.Sextupole(e.name, e.length, **_fields(e, 2)),
    "octupole": _multipole,
    "multipole": _multipole,
    "corrector": lambda at, e: at.Corrector(e.name, e.length, [e.hkick, e.vkick]),
    "solenoid": lambda at, e: at.Element(
        e.name, Length=e.length, K=e.solenoid, PassMethod="SolenoidLinearPass"
    ),
    "rotation": lambda at, e: at.Marker(e.name, R1=roll_matrix(e.tilt)),
    "matrix": _matrix,
    "energy_loss": lambda at, e: at.EnergyLoss(e.name, e.energy_loss),
}


def _new_element(at: Any, e: Element, lattice: Lattice, refinement: float) -> Any:
    if e.kind == "cavity":
        made = cavity(at, e, lattice.length, lattice.energy, lattice.periods)
    elif e.kind == "wiggler":
        made = _wiggler(at, e, lattice.energy)
    elif e.angle and lattice.hamiltonian != "expanded":
        made = _with_field_error(at, e)
    else:
        made = BUILDERS[e.kind](at, e)
    if e.kind == "bend":
        made.PassMethod = BEND_METHODS[lattice.hamiltonian or "expanded"] + "Pass"
    if hasattr(made, "NumIntSteps"):
        made.NumIntSteps = integration_steps(refinement * phase_of(e), made.NumIntSteps)
    if "misalignment" in FIELDS_OF_KIND[e.kind]:
        place(made, e.misalignment, e.tilt)
    elif e.wall_place:  # pyAT tests the walls between the transforms
        place(made, Misalignment(*e.wall_place[:2], dpsi=e.wall_place.roll), 0.0)
    elif e.has_walls:
        place(made, None, e.tilt)
    if e.planes != "xy":
        made.Planes = PLANES[e.planes]
    if e.aperture:
        made.EApertures = np.array(e.aperture)
    if e.rectangle:
        made.RApertures = np.array(e.rectangle)
    return made


def _original_element(e: Element, origin: Origin, lattice: Lattice) -> Any:
    """The element as its file had it, with any strengths and phase that were changed since."""
    made = copy.copy(origin.data)
    for name in pyat_attributes.hidden_methods(made):
        delattr(made, name)
    before = as_read(e)
    made.FamName = e.name
    if e.kn != before.kn:
        size = max(len(e.kn), len(before.kn), len(made.PolynomB))
        steps = changed_orders(e)
        change = [steps.get(n, 0.0) / math.factorial(n) / scaling_of(made) for n in range(size)]
        made.PolynomA = np.pad(made.PolynomA, (0, max(0, size - len(made.PolynomA))))
        made.PolynomB = np.pad(made.PolynomB, (0, size - len(made.PolynomB))) + change
        made.MaxOrder = max(made.MaxOrder, len(e.kn) - 1)
    if e.phase != before.phase:
        wavelength = SPEED_OF_LIGHT / made.Frequency
        made.TimeLag = getattr(made, "TimeLag", 0.0) - (e.phase - before.phase) / math.tau * wavelength
    if hasattr(made, "Energy"):
        made.Energy = lattice.energy
    settings = original_settings(lattice, CODE)
    if e.kind == "wiggler":
        made.Bmax *= rigidity(lattice.energy) / rigidity(origin.energy)
    if e.kind == "cavity" and settings.get("attributes", {}).get("periodicity") != lattice.periods:
        made.HarmNumber = round(e.harmonic / lattice.periods)
    is_other_asked_for = settings.get("exact") == (lattice.hamiltonian == "expanded")
    if e.kind == "bend" and is_other_asked_for:
        ending = "RadPass" if made.PassMethod.endswith("RadPass") else "Pass"
        made.PassMethod = BEND_METHODS[lattice.hamiltonian or "expanded"] + ending
    return made


def _ring_attributes(lattice: Lattice) -> dict[str, Any]:
    attributes = dict(original_settings(lattice, CODE).get("attributes", {}))
    if attributes.get("periodicity") != lattice.periods:
        attributes.pop("harmonic_number", None)
    attributes.pop("floor_start", None)
    if lattice.floor:
        attributes["floor_start"] = np.array(lattice.floor)
    return attributes | {"name": lattice.name, "energy": lattice.energy, "periodicity": lattice.periods}


def _has_rf(lattice: Lattice) -> bool:
    return any(e.voltage and e.harmonic for e in lattice.line.elements)


def to_ring(lattice: Lattice) -> Any:
    """The `at.Lattice`. New elements are in 4D, unless the lattice radiates and has RF."""
    at = import_at()
    made = {}
    new = []
    elements = lattice.line.distinct
    origins = [kept_origin(e, CODE) for e in elements]
    refinement = 1.0 if all(origins) else step_refinement(lattice)
    with warnings.catch_warnings(action="ignore", category=at.AtWarning):
        for e, origin in zip(elements, origins, strict=True):
            if origin is None:
                made[id(e)] = _new_element(at, e, lattice, refinement)
                new.append(made[id(e)])
            else:
                made[id(e)] = _original_element(e, origin, lattice)
        if radiates(made.values()) or (lattice.radiates and _has_rf(lattice)):
            at.Lattice(new, energy=lattice.energy).enable_6d()
        return at.Lattice([made[id(e)] for e in lattice.line.elements], **_ring_attributes(lattice))


def _arrange(lattice: Lattice) -> Lattice:
    """pyAT keeps the periodicity, but needs a whole number of RF cycles in a period."""
    cavities = (e for e in lattice.line.elements if e.kind == "cavity" and not kept_origin(e, CODE))
    return lattice.whole() if any(e.harmonic % lattice.periods for e in cavities) else lattice


def _own_description(ring: Any) -> list[str]:
    """The description that the source had, unless it is a header of ours."""
    text = str(getattr(ring, "description", ""))
    return [text] if text and MARK not in text else []


def _saved(ring: Any, file_name: str) -> bytes:
    with scratch_folder() as folder:
        path = folder / file_name
        ring.save(path)
        return path.read_bytes()


def _as_json(ring: Any) -> bytes:
    """The .json file, with an element on each line. pyAT is slow to save, so it gets each only once."""
    elements = list(import_at().load.utils.keep_elements(ring))
    distinct = ring.copy()
    distinct[:] = dict.fromkeys(elements)
    saved = json.loads(_saved(distinct, "distinct.json"))
    lines = {id(e): json.dumps(entry) for e, entry in zip(distinct, saved["elements"], strict=True)}
    parts = {key: f'"{key}": {json.dumps(value)}' for key, value in saved.items()}
    parts["elements"] = '"elements": [\n' + ",\n".join(lines[id(e)] for e in elements) + "]"
    return ("{" + ",\n".join(parts.values()) + "}\n").encode()


def _lost_attributes(lattice: Lattice, suffix: str) -> tuple[Loss, ...]:
    """The attributes that the source had, and that a file with this suffix cannot hold."""

    def text(name: str) -> str:
        return f"the attribute {name!r}, which a {suffix} file cannot hold, is dropped"

    dropped = []
    for e in lattice.line.distinct:
        if origin := kept_origin(e, CODE):
            for name in pyat_attributes.unwritable_in_element(origin.data, suffix):
                acts_on_beam = name in origin.data._conversions
                dropped.append(Dropped(e.name, text(name), "tracking" if acts_on_beam else "note"))
    attributes = _ring_attributes(lattice)
    if MARK in str(attributes.get("description")):
        del attributes["description"]
    for name in pyat_attributes.unwritable_in_ring(attributes, suffix):
        dropped.append(Dropped(lattice.name, text(name), "note"))
    if lattice.radiates and not (_has_rf(lattice) or original_settings(lattice, CODE)):
        why = "radiation is off, since pyAT has no optics for it without RF"
        dropped.append(Dropped(lattice.name, why, "note"))
    return summarise_losses(dropped)


def _drop_unwritable(ring: Any, suffix: str) -> None:
    for name in pyat_attributes.unwritable_in_ring(ring.attrs, suffix):
        vars(ring).pop(name, None)
    for element in dict.fromkeys(ring):
        for name in pyat_attributes.unwritable_in_element(element, suffix):
            delattr(element, name)
        if suffix == ".mat":
            pyat_attributes.plain_for_mat(vars(element))


def _render(lattice: Lattice, suffix: str) -> bytes:
    ring = to_ring(lattice)
    for element in ring:
        element.PassMethod = vars(element).pop(FOREIGN_METHOD, element.PassMethod)
    _drop_unwritable(ring, suffix)
    notes = header(lattice)
    if suffix == ".json":
        for element in ring:
            if element.PassMethod == "EAperturePass":  # pyAT cannot track its Axes once they were in JSON
                element.update(PassMethod="IdentityPass", EApertures=element.Axes)
    if suffix == ".m":  # our header has commas, so here it goes into comments
        if not _own_description(ring):
            vars(ring).pop("description", None)
        return pyat_attributes.as_m(ring, plain_name(lattice.name), notes)
    ring.description = " | ".join([*notes, *_own_description(ring)])
    if suffix == ".json":
        return _as_json(ring)
    if suffix == ".repr":
        return pyat_attributes.as_repr(ring)
    data = _saved(ring, "ring.mat")
    return _MAT_HEADER + data[len(_MAT_HEADER) :]  # in place of the time of day


WRITER = Writer(
    _render,
    NameRule(r"[^A-Za-z0-9_.:$+-]", 200, unique=False),
    _arrange,
    thin_bends=False,
    energy_losses=True,
    skew_bends=True,
    kicks_in_magnets=True,
    field_errors=True,
    moving_walls=True,
    without_apertures=("solenoid", "matrix", "wiggler", "rotation", "cavity", "energy_loss"),
    planes=dict.fromkeys(("corrector", "monitor"), ("x", "y", "")),
    radiation_switch=True,
    hard_edges=("bend", "quadrupole", "sextupole", "octupole"),
    wigglers=True,
    wiggler_fits=_is_level_or_upright,
    work_around=with_whole_periods,
    code=CODE,
    lost_in_file=_lost_attributes,
)
