"""The lattice as Tao lists it after Bmad has expanded it and applied its controllers.

`write bmad` gives each element's attributes that differ from the defaults, as plain numbers.
"""

import math
import re
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from ...support.errors import EngineError
from .conventions import FLOOR_KEYS, OFFSET_KEYS, BmadElement, Term
from .process import COPY_MARK, Tao, listing

CONTROLLERS = ("overlay", "group", "ramper", "girder")
_MOVABLE = (
    "sbend quadrupole sextupole octupole thick_multipole multipole ab_multipole solenoid sol_quad wiggler "
    "undulator rfcavity kicker hkicker vkicker rcollimator ecollimator"
)
_THIN_LENS_FACES = ("none", "linear_edge", "soft_edge_only")
_PART = re.compile(r"""(?:"[^"]*"|\{(?:[^{}]|\{[^{}]*\})*\}|\([^()]*\)|[^,"{(])+""")
_TERM = re.compile(r"\{(\d): *([^|,]+)(?:\|([ \d]*)|,([ \d]*))\}")
_NUMBER = re.compile(r"[-+]?\d+(\.\d*)?(E[-+]\d+)?")
# Bmad's codes for an element's place among lords and slaves.
_SUPER_SLAVE = "2"
_SUPER_LORD = "5"
_NO_LORD = "10"


class TaoPlace(NamedTuple):
    """An element in the expanded lattice."""

    name: str
    number: int
    """Tao's index of it."""
    length: float
    definition: BmadElement | None
    """None for a stretch on which elements are superimposed."""


@dataclass
class Listing:
    line_name: str
    energy: float
    """The total energy at the start [eV]."""
    settings: dict[str, str] = field(default_factory=dict)
    """Such as parameter[p0c], with the values as Bmad writes them."""
    row: list[TaoPlace] = field(default_factory=list)
    superimposed: list[TaoPlace] = field(default_factory=list)
    lords: dict[int, list[tuple[TaoPlace, float]]] = field(default_factory=dict)
    """By a stretch's number: each element that lies on it, and how far [m] into that the stretch starts."""
    angles: dict[int, float] = field(default_factory=dict)
    """By a bend's number: its angle times the cosine of its tilt [rad]."""
    floor: tuple[float, ...] = ()
    controllers: list[tuple[str, BmadElement]] = field(default_factory=list)
    reversed_names: list[str] = field(default_factory=list)
    late_settings: list[str] = field(default_factory=list)
    """What Bmad can only set in the expanded lattice, as NAME[attribute]."""
    branches: int = 1


def plain_name(name: str) -> str:
    """The name in lower case, and without the number of a copy or of a pass."""
    return re.sub(r"\\\d+$", "", name.partition(COPY_MARK)[0]).lower()


def _definition(text: str) -> BmadElement:
    """An element's definition, from all that follows its name."""
    head, *parts = (part.strip() for part in _PART.findall(text))
    attributes: dict[str, float | str] = {}
    terms = []
    for part in parts:
        name, _, value = (side.strip() for side in part.partition("="))
        if term := _TERM.fullmatch(part):
            powers = enumerate((term[4] or "").split(), 1)
            inputs = term[3] or "".join(str(index) * int(power) for index, power in powers)
            terms.append(Term(int(term[1]), float(term[2]), inputs.strip()))
        elif part.startswith("{"):
            attributes["spin_map"] = part
        elif value:
            attributes[name.lower()] = float(value) if _NUMBER.fullmatch(value) else value
    return BmadElement(head.partition("=")[0].strip().lower(), attributes, tuple(terms))


def _parse(text: str, found: Listing) -> dict[str, BmadElement]:
    """The definitions by name. All else goes into `found`."""
    definitions = {}
    known: dict[str, BmadElement] = {}
    is_expanded = False
    for statement in map(str.strip, re.sub(r"&\n|(?<=,) *\n", "", text).splitlines()):
        if statement.startswith("!"):
            continue
        if defined := re.fullmatch(r"([^\s:\[,]+): *(.*)", statement):
            name, body = defined.groups()
            if re.match(r"line\b", body):
                found.reversed_names += map(plain_name, re.findall(r"--([^\s,)]+)", body))
                continue
            if body not in known:
                known[body] = _definition(body)
            definitions[name] = known[body]
            if known[body].key in CONTROLLERS:
                found.controllers.append((plain_name(name), known[body]))
        elif statement.startswith("use,"):
            found.branches = statement.count(",")
        elif statement == "expand_lattice":
            is_expanded = True
        elif setting := re.fullmatch(r"(\S+\[\w+\]) *= *(.*)", statement):
            if is_expanded:
                found.late_settings.append(setting[1].lower())
            else:
                found.settings[setting[1].lower()] = setting[2]
    return definitions


def _of_passes(names: list[str], definitions: dict[str, BmadElement]) -> dict[str, BmadElement]:
    """The definitions of Q\\1, Q\\2 and so on, which are the passes through the Q of a multipass line."""
    passes = defaultdict(list)
    for name in dict.fromkeys(names):
        if name not in definitions and re.search(r"\\\d+$", name.partition(COPY_MARK)[0]):
            passes[name.partition(COPY_MARK)[0]].append(name)
    namesakes = defaultdict(list)
    for name, definition in definitions.items() if passes else ():
        namesakes[plain_name(name)].append(definition)
    found: dict[str, BmadElement] = {}
    for name, copies in passes.items():  # Bmad lists the elements of multipass lines last
        found |= dict(zip(copies, namesakes[plain_name(name)][-len(copies) :], strict=False))
    return found


def _misalignments(tao: Tao, keys: set[str], unique_names: bool) -> dict[int, dict[str, float]]:
    """The whole misalignment of each magnet, by its index in the lattice. A thin one has no pitch."""
    attributes = {}
    for key in filter(keys.__contains__, _MOVABLE.split()):
        offsets = OFFSET_KEYS[:3] if key in ("multipole", "ab_multipole") else OFFSET_KEYS
        attributes[key] = *offsets, "roll" if key == "sbend" else "tilt"
    commands = []
    for key, names in attributes.items():
        columns = ",".join(["ele.ix_ele", *(f"ele.{name}_tot" for name in names)])
        commands.append(listing(key, columns, f"{key}::*", tracked_only=False))
    tao.run(commands, unique_names=unique_names)
    return {
        int(index): dict(zip(names, map(float, values), strict=True))
        for key, names in attributes.items()
        for index, *values in tao.rows(key)
    }


def _lords_of_stretches(tao: Tao, found: Listing) -> dict[int, list[tuple[TaoPlace, float]]]:
    """Bmad is asked for them, since positions do not tell where a negative drift makes elements overlap."""
    tao.run(
        [f"pipe -append lords.out ele:lord_slave 1@0>>{lord.number}|model" for lord in found.superimposed]
    )
    stretches: dict[str, list[int]] = {}
    for role, location, *_, status in tao.rows("lords"):
        if role == "Element":
            slaves = stretches[location] = []
        elif status == "Super_Slave":
            slaves.append(int(location.partition(">>")[2]))
    lords = defaultdict(list)
    for lord in found.superimposed:
        distance = 0.0
        for number in stretches[f"0>>{lord.number}"]:
            lords[number].append((lord, distance))
            distance += found.row[number - 1].length
    return lords


def _list(tao: Tao, unique_names: bool) -> Listing:
    columns = "ele.name,ele.l,ele.slave_status,ele.lord_status"
    commands = [
        "write bmad lattice.out",
        listing("row", columns, tracked_only=False),
        listing("bends", "ele.ix_ele,ele.angle,ele.ref_tilt_tot", "sbend::*"),
        listing("start", ",".join(f"ele.{key}" for key in ("e_tot", *FLOOR_KEYS)), "0"),
    ]
    tao.run(commands, unique_names=unique_names)
    energy, *floor = map(float, tao.rows("start")[0])
    found = Listing(tao.settings("done")["name"].lower(), energy, floor=tuple(floor))
    for number, angle, roll in tao.rows("bends") if tao.has("bends") else ():
        found.angles[int(number)] = float(angle) * math.cos(float(roll))
    definitions = _parse(tao.text("lattice"), found)
    rows = tao.rows("row")
    definitions |= _of_passes([row[0] for row in rows], definitions)
    moved = {}
    # `write bmad` leaves out a girder's share of a misalignment, and all of it where magnets overlap.
    if any(row[-1] == _SUPER_LORD for row in rows) or any(d.key == "girder" for _, d in found.controllers):
        moved = _misalignments(tao, {definition.key for definition in definitions.values()}, unique_names)
    for index, (name, length, as_slave, as_lord) in enumerate(rows):
        is_end = name == "END" and name not in definitions
        if index == 0 or is_end or as_lord not in (_NO_LORD, _SUPER_LORD):
            continue
        d = None
        if as_slave != _SUPER_SLAVE:
            if (d := definitions.get(name)) is None:
                raise EngineError(f"Tao does not list the attributes of {plain_name(name)}.")
            # `write bmad` leaves out a length that follows from other attributes.
            listed = {"l": float(length), **moved.get(index, {})}
            if changed := {key: value for key, value in listed.items() if abs(value - d.value(key)) > 1e-12}:
                d = d._replace(attributes=d.attributes | changed)
            if d.word("k0l_status") == "bends_reference":
                tilt = d.value("t0") + d.value("tilt")
                found.angles[index] = d.value("k0l") * math.cos(tilt) + d.value("k0sl") * math.sin(tilt)
        place = TaoPlace(plain_name(name), index, float(length), d)
        (found.superimposed if as_lord == _SUPER_LORD else found.row).append(place)
    if found.superimposed:
        found.lords = _lords_of_stretches(tao, found)
    return found


def thin_lens_faces(found: Listing) -> tuple[bool, list[str]]:
    """Whether all pole faces lack their second-order terms; and if only some do, the names of their bends.

    Two bends of one curvature that both leave out the face between them have none there.
    """
    apart = TaoPlace("", 0, 1.0, None)
    row = [place for place in found.row if place.length]
    row += [place for lord in found.superimposed for place in (apart, lord, apart)]
    faces = []
    for pair in zip(row, row[1:] + row[:1], strict=True):
        first, second = (place.definition or BmadElement("", {}) for place in pair)
        left_out = not first.fringe_ends[1], not second.fringe_ends[0]
        if not (all(left_out) and first.value("g") == second.value("g")):
            faces += [
                (place.name, is_left_out or d.word("fringe_type") in _THIN_LENS_FACES)
                for place, d, is_left_out in zip(pair, (first, second), left_out, strict=True)
                if d.value("g")
            ]
    linear = [name for name, is_linear in faces if is_linear]
    return (bool(faces), []) if len(linear) == len(faces) else (False, linear)


def list_lattice(tao: Tao) -> Listing:
    """`write bmad` defines each name once. So where namesakes may differ, each gets a name of its own."""
    if "expand_lattice" not in tao.code:
        found = _list(tao, unique_names=False)
        if not found.late_settings:
            return found
    return _list(tao, unique_names=True)
