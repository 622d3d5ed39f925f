"""MAD-X files, run by MAD-X itself and read back from its expanded sequence."""

import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from ...lattice.element import Element, Origin, with_origin
from ...lattice.expressions import Expression
from ...lattice.line import Item, Line
from ...lattice.losses import Dropped, Loss, summarise_losses
from ...lattice.model import Lattice
from ...physics.constants import SPEED_OF_LIGHT
from ...support.errors import InputError, NoEnergyWarning, ReadWarning
from ...support.files import scratch_folder
from ...support.text import some_of
from ..lattice_file import LatticeFile
from ..own_code import held_to
from ..reader_parts import hamiltonian_of_exact_code, particle_loss
from ..variables import Scope
from . import elements as madx_elements
from .conventions import ALIGNMENT_KEYS, CODE, MadxElement
from .elements import Attributes, with_errors
from .own_optics import own_optics
from .process import QUERIES, add_placements, madx_with
from .variables import deferred, scope_of, with_madx_formulas, with_places

_MONITOR_ERRORS = ("mrex", "mrey", "mredx", "mredy", "mscalx", "mscaly")


def read(file: LatticeFile) -> Lattice:
    with madx_with(file) as process:
        nodes, found = process.expanded(with_placements=True)
        beam = dict(process.madx.sequence[process.sequence].beam, rbarc=process.madx.options["rbarc"])
        variables = process.query("variables")
        undefined = process.script.never_set([name for name, (_, value) in variables.items() if not value])
        of_script = tuple(_losses_of_settings(process.madx, beam, found))
        own = own_optics(process, nodes, found)
    if undefined:
        message = f"{file.path}: never set, so taken as 0 by MAD-X: {some_of(undefined, 8)}."
        warnings.warn(message, ReadWarning, stacklevel=2)
    lacks_energy = not process.script.sets_energy and file.energy is None
    if lacks_energy:
        message = f"{file.path}: no beam energy is given; as in MAD-X, it is 1 GeV."
        warnings.warn(message, NoEnergyWarning, stacklevel=2)
    is_line = process.sequence in process.script.lines()[0]
    scope = scope_of(variables)
    lattice = _lattice(process.sequence, nodes, found, beam, is_line, of_script, scope)
    if not is_line:
        lattice = replace(lattice, line=with_places(lattice.line, process.script.code, scope))
    if lacks_energy and lattice.origin:
        lattice = replace(lattice, origin=replace(lattice.origin, assumed_energy=lattice.energy))
    return held_to(lattice, own)


def read_object(madx: Any) -> Lattice:
    """The sequence that a cpymad `Madx` has in use, with its errors and corrections."""
    try:
        queries = madx._service.get_module(QUERIES)
        sequence = queries.sequences()[2]
    except (AttributeError, RuntimeError, ValueError):
        raise InputError("The Madx has ended, or was not started by cpymad.") from None
    if sequence is None:
        raise InputError("The Madx has no sequence in use. Call its `use` first.")
    nodes, found = queries.expanded(sequence, True)
    with scratch_folder() as folder:
        madx.input(f'save, sequence={sequence}, file="{(folder / "saved.seq").as_posix()}";')
        add_placements(nodes, found, folder / "saved.seq", sequence, madx)
    beam = dict(madx.sequence[sequence].beam, rbarc=madx.options["rbarc"])
    losses = tuple(_losses_of_settings(madx, beam, found))
    return _lattice(sequence, nodes, found, beam, False, losses, scope_of(queries.variables()))


def _lattice(
    sequence: str,
    nodes: list[str],
    found: dict[str, dict[str, Any]],
    beam: dict[str, Any],
    is_line: bool,
    losses: tuple[Loss, ...],
    scope: Scope,
) -> Lattice:
    length = math.fsum(found[name]["arc"] for name in nodes)
    revolution = beam["beta"] * SPEED_OF_LIGHT / max(1e-300, length)
    of_beam = {"beta": beam["beta"], "revolution": revolution, "rbarc": beam["rbarc"]}
    elements, of_elements = _elements(found, of_beam, is_line, scope)
    own_ends = (f"{sequence}$start", f"{sequence}$end")
    line = _nested(sequence, [node for node in nodes if node not in own_ends], elements)
    return Lattice(
        line,
        beam["energy"] * 1e9,
        losses=of_elements + losses + particle_loss(beam["particle"], CODE),
        hamiltonian=hamiltonian_of_exact_code(line),
        radiates=bool(beam["radiate"]),
        origin=Origin(CODE, {key: beam[key] for key in ("particle", "mass", "charge")}),
        declared=scope.declared,
    )


def _losses_of_settings(madx: Any, beam: dict[str, Any], found: dict[str, dict[str, Any]]) -> Iterator[Loss]:
    """What a script has set beyond its elements. None of it is written back."""
    if beam["bv"] != 1:
        yield Loss("the beam's bv = -1, which reverses every field, is dropped", True)
    if not madx.options["thin_foc"] and any(a.get("lrad") for a in found.values()):
        yield Loss("thin dipoles get the weak focusing that thin_foc = false switches off", True)
    dropped = []
    for name, a in found.items():
        errors = a.get("alignment_errors", {})
        if a.get("phase_errors"):
            dropped.append(Dropped(name, "the errors of RF phases are dropped", "optics"))
        if any(errors.get(key) for key in _MONITOR_ERRORS):
            dropped.append(Dropped(name, "the errors of monitors' readings are dropped", "note"))
    yield from summarise_losses(dropped)


def _elements(
    found: dict[str, dict[str, Any]], of_beam: dict[str, float], is_line: bool, scope: Scope
) -> tuple[dict[str, Element], tuple[Loss, ...]]:
    elements = {}
    dropped = []
    gaps: dict[float, Element] = {}
    for node, values in found.items():
        name = node.partition("[")[0]
        a = Attributes(values | of_beam)
        if (
            is_line and a["base"] != "translation"
        ):  # MAD-X applies an element's misalignment only in a sequence
            a.update(dict.fromkeys(ALIGNMENT_KEYS, 0.0))
        a, of_errors = with_errors(a)
        made, findings = madx_elements.element(name, a)
        findings += of_errors
        dropped += [Dropped(name, *finding) for finding in findings]
        if re.fullmatch(r"drift_\d+", name):  # MAD-X's own name for a gap; equal gaps become one element
            elements[node] = gaps.setdefault(round(made.length, 11), replace(made, name=f"dr_{len(gaps)}"))
        else:
            family = None if a["parent"] in (a["base"], name) else a["parent"]
            expressions = deferred(values, a, scope)
            made = with_madx_formulas(made, a, expressions, is_line) if expressions else made
            elements[node] = with_origin(made, CODE, _definition(a, expressions), family)
    return elements, summarise_losses(dropped, CODE)


def _definition(a: Attributes, expressions: dict[str, Any]) -> MadxElement:
    """The element as an export defines it, with its node's errors and corrections as attributes."""
    of_node = ("at", "from", "chkick", "cvkick", *ALIGNMENT_KEYS)
    whole = {key: each for key, each in expressions.items() if _is_whole(each)}
    attributes = {key: value for key, value in (a["given"] | whole).items() if key not in of_node}
    attributes |= {key: value for key, value in madx_elements.misalignment(a)._asdict().items() if value}
    if a["base"] == "rbend" and a["angle"] and a["l"] == a["arc"]:  # the script has set rbarc = false
        attributes["l"] = a["arc"] * math.sin(a["angle"] / 2) / (a["angle"] / 2)
    if "correction" in a:
        kicks = {"hkicker": ("kick", None), "vkicker": (None, "kick")}.get(a["base"], ("hkick", "vkick"))
        steps = zip(kicks, a["correction"], strict=True)
        attributes |= {key: whole.get(key, a[key]) + step for key, step in steps if key}
    return MadxElement(a["base"], attributes)


def _is_whole(value: Any) -> bool:
    """Whether all of an attribute's expression was read, so that it can be written again."""
    if isinstance(value, list):
        return all(map(_is_whole, value))
    return not isinstance(value, Expression) or all(term.operator != "?" for term in value.terms())


def _nested(name: str, nodes: list[str], elements: dict[str, Element]) -> Line:
    """Rebuild the inner sequences from the markers that MAD-X leaves at their ends."""
    stack: list[list[Item]] = [[]]
    known: dict[tuple[object, ...], Line] = {}
    for node in nodes:
        if node.endswith("$start"):
            stack.append([])
        elif not node.endswith("$end"):
            stack[-1].append(elements[node])
        elif len(stack) > 1:
            items = tuple(stack.pop())
            key = (node, *map(id, items))
            if key not in known:
                known[key] = Line(node.removesuffix("$end"), items)
            stack[-1].append(known[key])
    return Line(name, tuple(item for items in stack for item in items))
