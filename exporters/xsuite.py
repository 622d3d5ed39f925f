"""Xsuite, through xtrack's writer. The line is flat and whole, and apertures are elements of their own.

Bends get full edges, unless the source's are linear: those drop the h′ term of the vertical chromaticity.
"""

import json
import math
import re
from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np

from mathieu_bridge.codes.integration import integration_steps, step_refinement
from mathieu_bridge.codes.madx.conventions import coordinates
from mathieu_bridge.codes.xsuite.conventions import (
    ALIGNMENT_KEYS,
    CODE,
    KIND_KEY,
    NAMES,
    STEERING,
    import_xtrack,
)
from mathieu_bridge.lattice import rf
from mathieu_bridge.lattice.element import Element, Kind, Origin, PoleFace, kept_origin, phase_of
from mathieu_bridge.lattice.expressions import Expression
from mathieu_bridge.lattice.families import value_of
from mathieu_bridge.lattice.formulas import FIELDS, FOREIGN, traced
from mathieu_bridge.lattice.model import Lattice
from mathieu_bridge.physics.constants import ELECTRON_MASS, lorentz_beta

from .target import NameRule, Writer, field_error, header
from .variables import in_objects, in_writing, marked, note_written


def _other_fields(e: Element, main_orders: tuple[int, ...]) -> dict[str, list[float]]:
    """knl and ksl, for what the magnet has beside its normal fields of these orders."""
    knl = [0.0 if n in main_orders else k * e.length for n, k in enumerate(e.kn)]
    return {key: row for key, row in (("knl", knl), ("ksl", [k * e.length for k in e.ks])) if any(row)}


def _bend(xt: Any, e: Element) -> Any:
    edges = {
        f"edge_{side}_{key}": value
        for side, angle, fint in (("entry", e.e1, e.fint1), ("exit", e.e2, e.fint2))
        for key, value in (("angle", angle), ("fint", fint), ("hgap", e.gap / 2))
    }
    return xt.Bend(
        length=e.length,
        angle=e.angle,
        k0=(1 + error) * e.angle / e.length if (error := field_error(e)) else "from_h",
        k1=e.normal(1),
        k2=e.normal(2),
        rot_s_rad=e.tilt,
        model="rot-kick-rot",
        integrator="yoshida-6",
        **edges,
        **_other_fields(e, (1, 2)),
    )


def _straight(order: int) -> Callable[[Any, Element], Any]:
    def build(xt: Any, e: Element) -> Any:
        given: dict[str, Any] = _other_fields(e, (order,))
        if given or order > 1:  # by default, Xsuite takes these fields as one kick
            count = 7 * integration_steps(phase_of(e) / 10, 1) if given else 7
            given |= {"integrator": "yoshida-6", "num_multipole_kicks": count}
        given[f"k{order}"] = e.normal(order)
        given["edge_entry_active"], given["edge_exit_active"] = e.hard_edges
        return getattr(xt, e.kind.title())(length=e.length, rot_s_rad=e.tilt, **given)

    return build


def _multipole(xt: Any, e: Element) -> Any:
    bending = {"hxl": e.angle, "length": e.radiation_length} if e.angle else {}
    own = traced(e)  # it has a place for each strength that a variable may switch on
    knl, ksl = ([*map(float, row)] for row in ((e.angle, *own.kn[1:]), own.ks or (0,)))
    return xt.Multipole(knl=knl, ksl=ksl, rot_s_rad=e.tilt, **bending)


def _marker(xt: Any, e: Element) -> Any:
    if e.rectangle:
        box = e.rectangle
        return xt.LimitRect(min_x=box.x_min, max_x=box.x_max, min_y=box.y_min, max_y=box.y_max)
    if e.aperture:
        return xt.LimitEllipse(a=e.aperture[0], b=e.aperture[1])
    return xt.Marker()


def _dipole_edge(xt: Any, face: PoleFace) -> Any:
    """Only the product of the gap and the fringe integral counts."""
    return xt.DipoleEdge(
        k=face.curvature, e1=face.edge, hgap=face.gap_times_fint, fint=0.5, rot_s_rad=face.tilt
    )


BUILDERS: dict[Kind, Callable[[Any, Element], Any]] = {
    "drift": lambda xt, e: xt.Drift(length=e.length),
    "marker": _marker,
    "monitor": lambda xt, e: xt.Marker(),
    "bend": _bend,
    "quadrupole": _straight(1),
    "sextupole": _straight(2),
    "octupole": _straight(3),
    "multipole": _multipole,
    "thin_bend": _multipole,
    "corrector": lambda xt, e: xt.Multipole(knl=[-e.hkick], ksl=[e.vkick]),
    "solenoid": lambda xt, e: xt.UniformSolenoid(length=e.length, ks=e.solenoid),
    "rotation": lambda xt, e: xt.Rotation(rot_s_rad=e.tilt),
    "cavity": lambda xt, e: xt.Cavity(
        length=e.length, voltage=e.voltage, phase=math.remainder(e.phase, math.tau)
    ),
}


def _new_element(xt: Any, e: Element, lattice: Lattice, refinement: float) -> Any:
    if e.face:
        made = _dipole_edge(xt, e.face)
    elif e.kind == "matrix":
        to_theirs = coordinates(lorentz_beta(lattice.energy))
        matrix = to_theirs @ np.reshape(e.matrix, (6, 6)) @ np.linalg.inv(to_theirs)
        made = xt.FirstOrderTaylorMap(length=e.length, m1=matrix)
    else:
        made = BUILDERS[e.kind](xt, e)
    if not e.planes:
        made.extra = {KIND_KEY: e.kind}
    if e.wall_place:
        made.shift_x, made.shift_y, made.rot_s_rad, _ = e.wall_place
    if e.kind == "cavity":
        made.frequency = rf.frequency(e, lattice.length, lattice.energy)
    if e.kind == "bend":
        made.edge_entry_model = made.edge_exit_model = "linear" if lattice.linear_faces else "full"
        made.num_multipole_kicks = 2 * integration_steps(refinement * phase_of(e), 3)
    if e.misalignment:
        for key, value in zip(ALIGNMENT_KEYS, e.misalignment, strict=True):
            setattr(made, key, value)
    return made


def _original_element(e: Element, origin: Origin) -> Any:
    """The element as its file had it, with any strengths and phase that were changed since."""
    made = origin.data[0].copy()
    before = origin.as_read
    assert before is not None
    for n in range(1, max(len(e.kn), len(before.kn))):
        change = e.normal(n) - before.normal(n)
        if change and hasattr(made, f"k{n}"):
            setattr(made, f"k{n}", getattr(made, f"k{n}") + change)
        elif change:
            made.knl[n] += change * (e.length or 1.0)
    if e.phase != before.phase:
        made.phase += e.phase - before.phase
    return made


def _is_writable_as_read(e: Element, origin: Origin) -> bool:
    """A slice holds no strengths of its own, and a multipole only those up to its order."""
    element, parent = origin.data
    if origin.as_read is None or (e.kn, e.phase) == (origin.as_read.kn, origin.as_read.phase):
        return True
    return parent is None and len(e.kn) <= len(getattr(element, "knl", ()))


def _deferred(e: Element, made: Any) -> Iterator[tuple[str, int | None, float]]:
    """The attribute of the Xsuite element, with the index in it, that takes each of an element's formulas."""
    own = in_writing(e)
    is_thin = type(made).__name__ == "Multipole"
    is_as_read = kept_origin(e, CODE) is not None
    for name, formula in e.formulas:
        if name.startswith(FOREIGN):
            key, _, index = name.removeprefix(FOREIGN).removesuffix("]").partition("[")
            if is_as_read and hasattr(made, key):
                yield key, int(index) if index else None, marked(e, name, formula)
        elif (
            name in FIELDS
            and not is_thin
            and hasattr(made, NAMES.get(name, name))
            and type(made).__name__ != "RBend"
        ):
            yield NAMES.get(name, name), None, getattr(own, name)
        elif (
            name in ("hkick", "vkick")
            and (e.kind == "corrector" or is_as_read)
            and not (e.angle or made.rot_s_rad)
        ):
            yield ("knl", 0, -own.hkick) if name == "hkick" else ("ksl", 0, own.vkick)
        elif (strength := re.fullmatch(r"k(\d+)(s?)", name)) and not hasattr(made, "parent_name"):
            row, order = "ksl" if strength[2] else "knl", int(strength[1])
            integrated = getattr(made, row, ())[order : order + 1]
            if hasattr(made, name) and not any(integrated):
                yield name, None, value_of(own, name)
            elif len(integrated) and not getattr(made, name, 0):
                yield row, order, value_of(own, name) * (own.length or 1.0)


def _add_variables(line: Any, lattice: Lattice) -> None:
    def deferred(formula: float) -> object:
        return in_objects(formula, line.vars.__getitem__, line.functions)

    for name, own in lattice._variables.items():
        line.vars[name] = deferred(own.operands[0])
    for e in lattice.line.distinct:
        for attribute, index, formula in _deferred(e, line.element_dict[e.name]):
            note_written(cast(Expression, formula))
            if index is None:
                setattr(line.element_refs[e.name], attribute, deferred(formula))
            else:
                getattr(line.element_refs[e.name], attribute)[index] = deferred(formula)


def to_line(lattice: Lattice) -> Any:
    """The `xtrack.Line` of a fitted lattice with legal names."""
    xt = import_xtrack()
    made = {}
    elements = [e for e in lattice.line.definitions() if isinstance(e, Element)]
    taken = {e.name for e in elements}
    refinement = step_refinement(lattice)
    for e in elements:
        origin = kept_origin(e, CODE)
        if origin is None or not _is_writable_as_read(e, origin):
            made[e.name] = _new_element(xt, e, lattice, refinement)
            continue
        made[e.name] = _original_element(e, origin)
        parent = origin.data[1]
        if parent is not None:
            while made[e.name].parent_name in taken:
                made[e.name].parent_name += "_parent"
            made[made[e.name].parent_name] = parent.copy()
    line = xt.Line(elements=made, element_names=[e.name for e in lattice.line.elements])
    settings: dict[str, Any] = {"mass": ELECTRON_MASS, "charge": -1, "radiation": None, "steering": {}}
    if lattice.origin is not None and lattice.origin.code == CODE:
        settings = lattice.origin.data
        for key in ("config", "twiss_default", "metadata"):
            getattr(line, key).update(settings[key])
    line.particle_ref = xt.Particles(mass0=settings["mass"], q0=settings["charge"], energy0=lattice.energy)
    _add_variables(line, lattice)
    line.metadata["description"] = header(lattice)
    for (kind, plane), key in STEERING.items():
        as_read = settings["steering"].get(key, ())
        names = [e.name for e in elements if (e.kind == kind and plane in e.planes) or e.name in as_read]
        setattr(line, key, names or None)
    if lattice.radiates:
        line.configure_radiation(model=settings["radiation"] or "mean")
        line.discard_tracker()
    return line


def _render(lattice: Lattice, suffix: str) -> bytes:
    line = to_line(lattice)
    content = line.to_dict()
    for name, e in line.element_dict.items():
        if type(e).__name__ == "DipoleEdge":  # Xsuite loads its roll and its shifts, but does not save them
            moves = {key: getattr(e, key) for key in ("rot_s_rad", *ALIGNMENT_KEYS)}
            content["elements"][name] |= {key: value for key, value in moves.items() if value}
    text = json.dumps(content, default=lambda value: value.tolist(), indent=1, sort_keys=True)
    return f"{text}\n".encode()


WRITER = Writer(
    _render,
    NameRule(r"[^A-Za-z0-9_.]", 200),
    thin=("monitor", "corrector"),
    skew_bends=True,
    apertures="on markers",
    planes=dict.fromkeys(("corrector", "monitor"), ("x", "y", "")),
    pole_faces=True,
    radiation_switch=True,
    hard_edges=("quadrupole",),
    field_errors=True,
    code=CODE,
    variables=NameRule(r"[^A-Za-z0-9_.]", 200, lambda name: name == "t_turn_s"),
)
