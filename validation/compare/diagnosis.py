"""Compare two lattices element by element, and name the usual slips."""

import cmath
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mathieu_bridge.lattice.element import Element, Misalignment
from mathieu_bridge.lattice.model import Lattice
from mathieu_bridge.lattice.rows import boundaries
from mathieu_bridge.lattice.walls import reach_of
from mathieu_bridge.support.arrays import Pair, Real
from mathieu_bridge.support.text import counted_noun, some_of

# Ten significant digits, as MAD-X saves them, are within this; six decimals are not.
_RELATIVE = 2e-9
_POSITION = 2e-6
"""MAD-X saves positions along a ring to ten digits too, so drifts are only this good [m]."""
_DERIVED = 1e-11
"""The tolerance of numbers that a file holds in another form, and that reading works out again."""
_FIELD_ERROR = 1e-8
"""A bend's field that is off by less is read as a rounded one."""
_ENTRANCE_FRINGE, _EXIT_FRINGE = "entrance fringe (gap x fint)", "exit fringe (gap x fint)"
_DIRECTIONS = np.exp(2j * np.pi * (np.arange(12) + 0.1) / 12)
_FACTORS = (
    (-1.0, "has the opposite sign"),
    (2.0, "is twice too large: MAD-X's K2 is twice the coefficient that pyAT and OPA take"),
    (0.5, "is half as large: MAD-X's K2 is twice the coefficient that pyAT and OPA take"),
    (180 / math.pi, "is in degrees where radians are needed"),
    (math.pi / 180, "is in radians where degrees are needed"),
)


class _Piece(NamedTuple):
    """What an element does to the beam, whatever it is called and however its fields are spelt."""

    name: str
    kind: str
    values: dict[str, float]


def _field_values(e: Element, roll: float) -> dict[str, float]:
    values = {}
    integrated = "" if e.length else "l"
    for n in range(1, max(len(e.kn), len(e.ks))):
        field = complex(e.normal(n), e.skew(n)) * cmath.exp(-1j * (n + 1) * roll)
        for key, part in ((f"k{n}{integrated}", field.real), (f"k{n}s{integrated}", field.imag)):
            if abs(part) > 1e-14 * abs(field):
                values[key] = part
    return values


def _kind_of_piece(e: Element, values: dict[str, float]) -> str:
    if set(values) <= {"length"}:
        return "drift"
    if e.kind in ("cavity", "rotation", "matrix", "energy_loss", "wiggler"):
        return e.kind
    return "magnet" if e.length else "thin"


def _piece(e: Element) -> _Piece:
    values = {"length": e.length, "hkick": e.hkick, "vkick": e.vkick, "solenoid ks": e.solenoid}
    values |= {"energy loss": e.energy_loss, "radiation length": e.radiation_length}
    shift = e.misalignment or Misalignment()
    if e.angle:
        if math.hypot(e.hkick, e.vkick) < _FIELD_ERROR * abs(e.angle):
            values |= {"hkick": 0.0, "vkick": 0.0}
        values |= _field_values(e, 0.0)
        values |= {"angle": e.angle, "edge angle e1": e.e1, "edge angle e2": e.e2}
        values |= {_ENTRANCE_FRINGE: e.gap * e.fint1, _EXIT_FRINGE: e.gap * e.fint2}
        values["tilt"] = math.remainder(e.tilt + 1, math.tau) - 1 if abs(e.tilt) > 2 else e.tilt
    else:  # a straight magnet's roll is the same as a skew field
        values |= _field_values(e, e.tilt + shift.dpsi)
        shift = shift._replace(dpsi=0.0)
    if any(e.kn) or any(e.ks) or e.angle or e.solenoid:
        values |= {f"misalignment {key}": value for key, value in shift._asdict().items()}
    if e.kind == "rotation":
        values["roll"] = math.remainder(e.tilt, math.tau)
    if e.curvature:  # neither the sign of a wiggler's field nor half a turn of roll changes what it does
        values |= {"wiggler period": e.period, "wiggler curvature": abs(e.curvature)}
        values["tilt"] = math.remainder(e.tilt - 0.5, math.pi) + 0.5 if abs(e.tilt) > 1 else e.tilt
    if e.kind == "cavity":
        phase = math.remainder(e.phase - math.pi / 2, math.tau) + math.pi / 2
        values |= {"RF voltage": e.voltage, "harmonic number": e.harmonic, "RF phase": phase}
    for index, value in enumerate(e.matrix):
        values[f"matrix element {index // 6 + 1}{index % 6 + 1}"] = value
    values = {key: value for key, value in values.items() if value}
    return _Piece(e.name, _kind_of_piece(e, values), values)


def _joined(first: _Piece, second: _Piece, magnets: bool) -> _Piece | None:
    """One piece for two neighbours, where that is the same physics."""
    a = defaultdict(float, first.values)
    b = defaultdict(float, second.values)
    if first.kind != second.kind or first.kind not in ("drift", "thin", "magnet"):
        return None
    if any(key.startswith("misalignment") for key in (*a, *b)):
        return None
    if first.kind != "magnet":
        return first._replace(values={key: a[key] + b[key] for key in {*a, *b}})
    inner = a["edge angle e2"], a[_EXIT_FRINGE], b["edge angle e1"], b[_ENTRANCE_FRINGE]
    fields = [key for key in {*a, *b} if key.startswith(("k", "tilt", "solenoid"))]
    pairs = [(a["angle"] / a["length"], b["angle"] / b["length"]), *((a[key], b[key]) for key in fields)]
    if not magnets or any(inner) or not all(math.isclose(x, y, rel_tol=_RELATIVE) for x, y in pairs):
        return None
    summed = {key: a[key] + b[key] for key in ("length", "angle", "hkick", "vkick")}
    return first._replace(values={**second.values, **first.values, **summed})


def _pieces(lattice: Lattice, magnets: bool) -> list[_Piece]:
    known = {id(e): _piece(e) for e in lattice.line.distinct}
    row: list[_Piece] = []
    for e in lattice.line.elements * lattice.periods:
        piece = known[id(e)]
        if piece.kind == "drift" and abs(e.length) < _POSITION:
            continue
        if row and (both := _joined(row[-1], piece, magnets)):
            row[-1] = both
        else:
            row.append(piece)
    return row


def slice_count(lattice: Lattice, cell_length: float) -> int | None:
    """The number of equal slices that a cell of this length was cut into, if that is what the bends are."""
    lengths = [piece.values["length"] for piece in _pieces(lattice, True) if piece.kind == "magnet"]
    if not lengths:
        return None
    shortest = min(lengths)
    equal = all(abs(math.remainder(length / shortest, 1)) < 1e-8 for length in set(lengths))
    slices = cell_length / shortest if equal else 0.5
    return round(slices) if abs(slices - round(slices)) < 1e-7 * slices else None


def _slip(key: str, pairs: list[tuple[float, float]]) -> str:
    """The likely cause, from all (found, expected) that differ in one attribute."""
    if all(not expected for _, expected in pairs):
        return "is a stray edge angle: slices have none" if key.startswith("edge") else "should be zero"
    ratios = [found / expected if expected else math.inf for found, expected in pairs]
    for factor, text in _FACTORS:
        is_angle = key.startswith(("angle", "edge", "tilt"))
        applies = is_angle if "degrees" in text else factor < 0 or key.startswith("k2")
        if applies and all(math.isclose(ratio, factor, rel_tol=1e-4) for ratio in ratios):
            return text
    for unit in (1.0, 0.5, 180 / math.pi):  # as MAD-X, pyAT and OPA spell a value
        if all(abs(found * unit - round(expected * unit, 6)) < 1e-10 for found, expected in pairs):
            return "was rounded to six decimals: keep all digits"
    if len(pairs) > 1 and all(math.isclose(ratio, ratios[0], rel_tol=1e-7) for ratio in ratios):
        return f"is scaled by {ratios[0]:.7g}"
    return "differs"


def _structure(found: list[_Piece], expected: list[_Piece]) -> str:
    def same(a: _Piece, b: _Piece) -> bool:
        return a.kind == b.kind and all(
            math.isclose(a.values.get(k, 0), v, rel_tol=1e-4) for k, v in b.values.items()
        )

    index = next((i for i, pair in enumerate(zip(found, expected, strict=False)) if not same(*pair)), None)
    index = min(len(found), len(expected)) if index is None else index
    s = sum(piece.values.get("length", 0) for piece in expected[:index])
    ours, theirs = (
        f"{row[index].name} ({row[index].kind})" if index < len(row) else "the end"
        for row in (expected, found)
    )
    return (
        f"it has {len(found)} active elements where {len(expected)} are expected; "
        f"at s = {s:.6g} m it has {theirs} in place of {ours}"
    )


def extra_fields(found: Lattice) -> Iterator[str]:
    """One sentence for each thing in a file that acts on the beam and that reading left out."""
    for loss in found.losses:
        if loss.effect in ("optics", "approximate", "tracking") or loss.changes_beam:
            yield f"it holds what the design does not ({loss.text})"


def _outlines(lattice: Lattice, implied: Pair | None) -> dict[float, tuple[str, Real]]:
    """At each position [m] with walls: an element there, and their distance [m] in each of `_DIRECTIONS`."""
    row = lattice.line.elements * lattice.periods
    known: dict[int, list[Real]] = {}
    found: dict[float, tuple[str, Real]] = {}
    for e, start in zip(row, boundaries(row).tolist(), strict=False):
        if e.has_walls and (e.aperture != implied or e.rectangle):
            if id(e) not in known:
                known[id(e)] = [reach_of(e, _DIRECTIONS, distance) for distance in (0.0, e.length)]
            for s, reach in zip((start, start + e.length), known[id(e)], strict=True):
                s = round(s + math.pi * 1e-7, 4)  # so that no usual position is on the edge of a digit
                found[s] = e.name, np.minimum(reach, found.get(s, (e.name, 1e2))[1])
    return found


def aperture_differences(found: Lattice, expected: Lattice, implied: Pair | None = None) -> Iterator[str]:
    """`implied` is the ellipse [m] that the file's code takes by default, and that reading leaves out."""
    theirs, ours = (_outlines(lattice, implied) for lattice in (found, expected))
    for s in sorted(ours.keys() | theirs.keys()):
        name, _ = theirs.get(s) or ours[s]
        if s not in theirs:
            yield f"it lacks the aperture of {name} at s = {s:g} m"
        elif s not in ours:
            yield f"it has an aperture at {name}, s = {s:g} m, that its source does not"
        elif not np.allclose(theirs[s][1], ours[s][1], rtol=1e-6, atol=0):
            yield f"the aperture of {name} at s = {s:g} m has another shape or place than its source's"
        else:
            continue
        return


def plane_differences(found: Lattice, expected: Lattice) -> Iterator[str]:
    """Whether the correctors and monitors of one plane are all there."""

    def counts(lattice: Lattice) -> Counter[tuple[str, str]]:
        row = lattice.line.elements * lattice.periods
        return Counter((e.kind, e.planes) for e in row if e.planes in ("x", "y"))

    for (kind, plane), count in (counts(expected) - counts(found)).items():
        yield f"it lacks {counted_noun(count, kind)} of the plane {plane} alone"


def differences(found: Lattice, expected: Lattice) -> Iterator[str]:
    """One sentence for each attribute that differs; none if the physics is the same."""
    if not math.isclose(found.energy, expected.energy, rel_tol=_RELATIVE):
        yield f"the beam energy is {found.energy / 1e9:.9g} GeV, expected {expected.energy / 1e9:.9g} GeV"
    copies = round(found.length / expected.length)
    if copies > 1 and math.isclose(found.length, copies * expected.length):
        yield f"it is {copies} times as long as the design; a ring of cells needs [ring] in the cell file"
        return
    for magnets in (False, True):  # another tool may have cut magnets into pieces
        theirs = _pieces(found, magnets)
        ours = _pieces(expected, magnets)
        if [piece.kind for piece in theirs] == [piece.kind for piece in ours]:
            break
    else:
        yield _structure(theirs, ours)
        return
    pairs = {(id(a), id(b)): (a, b) for a, b in zip(theirs, ours, strict=True)}.values()
    largest: dict[str, float] = defaultdict(float)
    for _, b in pairs:
        for key, value in b.values.items():
            largest[key] = max(largest[key], abs(value))
    wrong: dict[str, dict[tuple[str, float, float], None]] = defaultdict(dict)
    for a, b in pairs:
        for key in dict.fromkeys((*b.values, *a.values)):
            have = a.values.get(key, 0.0)
            want = b.values.get(key, 0.0)
            allowed = _RELATIVE * largest[key] + 1e-14
            if key.startswith(("misalignment", "matrix", "tilt")):
                allowed += _DERIVED
            if abs(have - want) > (_POSITION if b.kind == "drift" else allowed):
                wrong[key][a.name, have, want] = None
    for key, cases in wrong.items():
        name, have, want = max(cases, key=lambda case: abs(case[1] - case[2]))
        names = list(dict.fromkeys(case[0] for case in cases))
        yield (
            f"{key} of {some_of(names, 3)} {_slip(key, [case[1:] for case in cases])} "
            f"({name} has {have:.10g}, expected {want:.10g})"
        )
