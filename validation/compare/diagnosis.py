"""Compare two lattices element by element, and name the usual slips."""

import cmath
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from mathieu_bridge.lattice.element import Element
from mathieu_bridge.lattice.model import Lattice
from mathieu_bridge.support.text import some_of

# Ten significant digits, as MAD-X saves them, are within this; six decimals are not.
_RELATIVE = 2e-9
_POSITION = 2e-6
"""MAD-X saves positions along a ring to ten digits too, so drifts are only this good [m]."""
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


def _piece(e: Element) -> _Piece:
    values = {"length": e.length, "hkick": e.hkick, "vkick": e.vkick, "solenoid ks": e.solenoid}
    roll = 0.0 if e.angle else e.tilt  # a straight magnet's roll is the same as a skew field
    for n in range(1, max(len(e.kn), len(e.ks))):
        field = complex(e.normal(n), e.skew(n)) * cmath.exp(-1j * (n + 1) * roll)
        per = "" if e.length else "l"
        values |= {
            f"k{n}{per}": field.real,
            f"k{n}s{per}": field.imag if abs(field.imag) > 1e-14 * abs(field) else 0,
        }
    if e.angle:
        fringes = {
            "entrance fringe (gap x fint)": e.gap * e.fint1,
            "exit fringe (gap x fint)": e.gap * e.fint2,
        }
        values |= {"angle": e.angle, "edge angle e1": e.e1, "edge angle e2": e.e2, "tilt": e.tilt, **fringes}
    if e.kind == "rotation":
        values["roll"] = e.tilt
    if e.kind == "cavity":
        phase = math.remainder(e.phase - math.pi / 2, math.tau) + math.pi / 2
        values |= {"RF voltage": e.voltage, "harmonic number": e.harmonic, "RF phase": phase}
    values = {key: value for key, value in values.items() if value}
    kind = (
        "drift"
        if set(values) <= {"length"}
        else "cavity"
        if e.kind == "cavity"
        else "magnet"
        if e.length
        else "thin"
    )
    return _Piece(e.name, "rotation" if e.kind == "rotation" and e.tilt else kind, values)


def _joined(first: _Piece, second: _Piece, magnets: bool) -> _Piece | None:
    """One piece for two neighbours, where that is the same physics."""
    a, b = defaultdict(float, first.values), defaultdict(float, second.values)
    if first.kind != second.kind or first.kind not in ("drift", "thin", "magnet"):
        return None
    if first.kind != "magnet":
        return first._replace(values={key: a[key] + b[key] for key in {*a, *b}})
    inner = (
        a["edge angle e2"],
        a["exit fringe (gap x fint)"],
        b["edge angle e1"],
        b["entrance fringe (gap x fint)"],
    )
    fields = [key for key in {*a, *b} if key.startswith(("k", "tilt", "solenoid"))]
    pairs = [(a["angle"] / a["length"], b["angle"] / b["length"]), *((a[key], b[key]) for key in fields)]
    if not magnets or any(inner) or not all(math.isclose(x, y, rel_tol=_RELATIVE) for x, y in pairs):
        return None
    summed = {key: a[key] + b[key] for key in ("length", "angle", "hkick", "vkick")}
    return first._replace(values={**second.values, **first.values, **summed})


def _pieces(lattice: Lattice, magnets: bool) -> list[_Piece]:
    known = {id(e): _piece(e) for e in lattice.line.definitions() if isinstance(e, Element)}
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
        applies = (
            key.startswith(("angle", "edge", "tilt"))
            if "degrees" in text
            else factor < 0 or key.startswith("k2")
        )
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


def differences(found: Lattice, expected: Lattice) -> Iterator[str]:
    """One sentence for each attribute that differs; none if the physics is the same."""
    if not math.isclose(found.energy, expected.energy, rel_tol=_RELATIVE):
        yield f"the beam energy is {found.energy / 1e9:.9g} GeV, expected {expected.energy / 1e9:.9g} GeV"
    yield from (
        f"it holds what the reference does not ({loss.text})"
        for loss in found.losses
        if loss.changes_optics or loss.changes_beam
    )
    if (copies := round(found.length / expected.length)) > 1 and math.isclose(
        found.length, copies * expected.length
    ):
        yield f"it is {copies} times as long as the design; a ring of cells needs [ring] in the cell file"
        return
    for magnets in (False, True):  # another tool may have cut magnets into pieces
        theirs, ours = _pieces(found, magnets), _pieces(expected, magnets)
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
            have, want = a.values.get(key, 0.0), b.values.get(key, 0.0)
            if abs(have - want) > (_POSITION if b.kind == "drift" else _RELATIVE * largest[key] + 1e-14):
                wrong[key][a.name, have, want] = None
    for key, cases in wrong.items():
        name, have, want = max(cases, key=lambda case: abs(case[1] - case[2]))
        names = list(dict.fromkeys(case[0] for case in cases))
        yield (
            f"{key} of {some_of(names, 3)} {_slip(key, [case[1:] for case in cases])} "
            f"({name} has {have:.10g}, expected {want:.10g})"
        )
