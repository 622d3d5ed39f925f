"""Xsuite lines and environments, through xtrack's own loader."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

from ...lattice.element import Origin, with_origin
from ...lattice.line import Item, Line, check_size
from ...lattice.losses import Dropped, Loss, summarise_losses
from ...lattice.model import Lattice
from ...lattice.names import plain_name
from ...physics.constants import ELECTRON_MASS, SPEED_OF_LIGHT
from ...support.errors import InputError
from ..lattice_file import LatticeFile
from ..own_code import held_to, needs_sizing
from ..reader_parts import Beam, Built, hamiltonian_of_exact_code, particle_loss
from . import elements as xsuite_elements
from .conventions import CODE, STEERING, has_linear_edges, load_line
from .own_optics import own_optics
from .variables import Expressions


def _resolved(line: Any, name: str) -> Any:
    """The element of this name, or the one that it is a replica of."""
    e = line.get(name)
    while type(e).__name__ == "Replica":
        e = line.get(e.parent_name)
    return e


def _particle_name(particle: Any) -> str:
    if abs(particle.mass0 / ELECTRON_MASS - 1) < 1e-4 and abs(particle.q0) == 1:
        return "electron"
    return "proton" if abs(particle.mass0 / 938.272e6 - 1) < 1e-4 else f"{particle.mass0 / 1e6:.6g} MeV/c²"


def _content(name: str, e: Any) -> Hashable:
    """A key that is equal for elements that differ only in name. A sliced ring has thousands of them.

    It is taken from the element's memory, since Xsuite is slow to give one attribute after another.
    """
    stored = getattr(e, "_xobject", None)
    if stored is None or hasattr(e, "parent_name"):
        return name
    others = {key: value for key, value in vars(e).items() if key != "_xobject"}
    if not all(isinstance(value, str | None) for value in others.values()):
        return name
    return type(e), bytes(stored._buffer.to_bytearray(stored._offset, stored._size)), *others.items()


def _planes(name: str, steering: dict[str, set[str]]) -> list[Any]:
    """The planes in which the line lists the element as a monitor, and those as a corrector."""
    return [
        "".join(plane for plane in "xy" if name in steering[STEERING[kind, plane]])
        for kind in ("monitor", "corrector")
    ]


def to_neutral(line: Any, title: str, texts: Sequence[Any] = ()) -> Lattice:
    expressions = Expressions(line, texts)
    check_size(len(line.element_names), f"Lattice {title!r}")
    particle = line.particle_ref
    beta = float(particle.beta0[0])
    beam = Beam(beta, beta * SPEED_OF_LIGHT / max(1e-300, line.get_length()))
    elements: dict[str, Item] = {}
    dropped = []
    steering = {
        key: {name.partition("::")[0] for name in getattr(line, key) or ()} for key in STEERING.values()
    }
    linear_edges = set()
    built: dict[Hashable, Built] = {}
    for name in dict.fromkeys(line.element_names):
        e = _resolved(line, name)
        parent = _resolved(line, e.parent_name) if hasattr(e, "parent_name") else None
        content = _content(name, e)
        if content not in built:
            built[content] = xsuite_elements.element(name, e, parent, beam)
            if built[content][0].kind == "bend":
                linear_edges.add(has_linear_edges(e if parent is None else parent))
        made, findings = built[content]
        made = xsuite_elements.as_device(e, replace(made, name=name), *_planes(name, steering))
        dropped += [Dropped(name, *finding) for finding in findings]
        parts = xsuite_elements.as_tracked(e, made)
        sources = {name, getattr(line.get(name), "parent_name", name), getattr(e, "parent_name", name)}
        if parts:
            text = "a gradient in knl or ksl is one thin kick, as in Xsuite"
            dropped.append(Dropped(name, text, "approximate"))
            parts = tuple(expressions.attached(part, None, sources) for part in parts)
            elements[name] = Line(name, parts, origin=Origin(CODE, (e, parent)))
        else:
            made = expressions.attached(made, e if parent is None else None, sources)
            elements[name] = with_origin(made, CODE, (e, parent))
    losses = summarise_losses(dropped, CODE) + particle_loss(_particle_name(particle), CODE)
    if len(linear_edges) > 1:
        mixed = "bends with full edges get the linear edges of the others"
        losses += (Loss(mixed, effect="tracking", kept_in=CODE),)
    settings = {key: dict(getattr(line, key)) for key in ("config", "twiss_default", "metadata")} | {
        "mass": float(particle.mass0),
        "charge": float(particle.q0),
        "radiation": line._radiation_model,
        "steering": steering,
    }
    row = Line(title, tuple(elements[name] for name in line.element_names))
    return Lattice(
        row,
        float(particle.energy0[0]),
        losses=losses,
        hamiltonian=hamiltonian_of_exact_code(row),
        linear_faces=True in linear_edges,
        radiates=line._radiation_model is not None,
        origin=Origin(CODE, settings),
        declared=expressions.scope.declared,
    )


def read(file: LatticeFile) -> Lattice:
    texts: list[Any] = []
    line = load_line(file, texts)
    name = file.segment or file.path.name.partition(".")[0]
    try:
        return _checked_reading(line, name, texts, file.compared)
    except InputError as error:
        raise InputError(f"{file.path}: {error}") from None


def read_object(line: Any) -> Lattice:
    if line.particle_ref is None:
        raise InputError("The xtrack.Line has no particle_ref, so no energy. Give it one.")
    return _checked_reading(line.copy(), line.name or "ring", line.ref_manager.dump(), compared=False)


def _checked_reading(line: Any, name: str, texts: Sequence[Any], compared: bool) -> Lattice:
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        lattice = to_neutral(line, plain_name(name), texts)
    return held_to(lattice, own_optics(line, lattice)) if compared or needs_sizing(lattice) else lattice
