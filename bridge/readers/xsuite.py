"""Xsuite lines and environments, through xtrack's own loader."""

import warnings
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

from ..engines.lattice_file import LatticeFile
from ..engines.xsuite import CODE, load_line
from ..lattice.element import Origin, with_origin
from ..lattice.losses import Dropped, Loss, summarise_losses
from ..lattice.model import Item, Lattice, Line, check_size
from ..lattice.names import plain_name
from ..physics.constants import ELECTRON_MASS, SPEED_OF_LIGHT
from ..support.errors import InputError
from . import xsuite_elements
from .common import hamiltonian_of_exact_code, particle_loss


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
    """Equal for elements that differ only in name, of which a sliced ring has thousands.

    It is taken from the element's memory, since Xsuite is slow to give one attribute after another.
    """
    stored = getattr(e, "_xobject", None)
    if stored is None or hasattr(e, "parent_name"):
        return name
    others = {key: value for key, value in vars(e).items() if key != "_xobject"}
    if not all(isinstance(value, str | None) for value in others.values()):
        return name
    return type(e), bytes(stored._buffer.to_bytearray(stored._offset, stored._size)), *others.items()


def to_neutral(line: Any, title: str) -> Lattice:
    check_size(len(line.element_names), f"Lattice {title!r}")
    particle = line.particle_ref
    beta = float(particle.beta0[0])
    beam = xsuite_elements.Beam(beta, beta * SPEED_OF_LIGHT / max(1e-300, line.get_length()))
    elements: dict[str, Item] = {}
    dropped = []
    built: dict[Hashable, xsuite_elements.Built] = {}
    for name in dict.fromkeys(line.element_names):
        e = _resolved(line, name)
        parent = _resolved(line, e.parent_name) if hasattr(e, "parent_name") else None
        content = _content(name, e)
        if content not in built:
            built[content] = xsuite_elements.element(name, e, parent, beam)
        made, findings = built[content]
        made = replace(made, name=name)
        dropped += [Dropped(name, *finding) for finding in findings]
        parts = xsuite_elements.as_tracked(e, made)
        if parts:
            dropped.append(
                Dropped(name, "a gradient in knl or ksl is one thin kick, as in Xsuite", "approximate")
            )
            elements[name] = Line(name, parts, origin=Origin(CODE, (e, parent)))
        else:
            elements[name] = with_origin(made, CODE, (e, parent))
    losses = summarise_losses(dropped, CODE) + particle_loss(_particle_name(particle), CODE)
    if line.ref_manager is not None and line.ref_manager.tasks:
        losses += (Loss("variables and expressions become numbers"),)
    settings = {"mass": float(particle.mass0), "charge": float(particle.q0), "config": dict(line.config)}
    row = Line(title, tuple(elements[name] for name in line.element_names))
    return Lattice(
        row,
        float(particle.energy0[0]),
        losses=losses,
        hamiltonian=hamiltonian_of_exact_code(row),
        origin=Origin(
            CODE, settings | {"twiss_default": dict(line.twiss_default), "metadata": dict(line.metadata)}
        ),
    )


def read(file: LatticeFile) -> Lattice:
    line = load_line(file)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            return to_neutral(line, plain_name(file.segment or file.path.name.partition(".")[0]))
    except InputError as error:
        raise InputError(f"{file.path}: {error}") from None
