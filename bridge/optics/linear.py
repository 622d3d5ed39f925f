"""Linear optics of a neutral lattice on its design orbit, from closed-form matrices and no engine."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..lattice.element import Element
from ..lattice.losses import texts_of
from ..lattice.model import HasLattice, Lattice, as_lattice
from ..physics.beam_parameters import Curves, Optics
from ..physics.constants import C_GAMMA, C_Q, ELECTRON_MASS
from ..support.arrays import Complex, Real
from ..support.errors import UnstableError
from . import chromatic
from .steps import Steps, accumulate, body_matrices, steps_of

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_CHUNK = 8192


@dataclass(frozen=True, eq=False)
class LatticeOptics(Optics):
    """The optics of a whole lattice. It has the same figures as `CellOptics`, and those below.

    Attributes
    ----------
    energy, length : float
        [eV] and [m].
    tune_x, tune_y : float
        With their integer parts. In a coupled ring, x and y stand for the two normal modes.
    i1, i2, i3, i4, i5 : float
        The radiation integrals, in SI units.
    i4_y, i5_y : float
        The vertical mode's part of I4, and its own I5 [1/m].
    natural, from_sextupoles, alpha2
        As in `CellOptics`.
    curves : Curves
        s, β and the dispersion [m] over one period.
    coupled : bool
        Whether x and y mix, or a bend or a wiggler leaves the horizontal plane.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> lattice_optics(read_lattice("lattices/host.opa")).emittance_y
    0.0
    """

    curves: Curves = field(repr=False)
    coupled: bool = False
    i5_y: float = field(default=0.0, kw_only=True, repr=False)
    _from_curvature: tuple[float, float] = field(default=(0.0, 0.0), kw_only=True, repr=False)
    """The exact chromaticity less the expanded one, inside the bends and without their faces."""
    _from_fringes: tuple[float, float] = field(default=(0.0, 0.0), kw_only=True, repr=False)
    """The chromaticity of the faces' fringe integrals, which the expanded one has and the exact one lacks."""

    @property
    def emittance_y(self) -> float | None:
        """The vertical emittance [m] that vertical bends and coupling cause; None without an equilibrium."""
        if not self.damped:
            return None
        return C_Q * (self.energy / ELECTRON_MASS) ** 2 * self.i5_y / (self.jy * self.i2)

    def as_dict(self) -> dict[str, object]:
        """The figures under the names that `optics --json` prints."""
        return super().as_dict() | {"emittance_y": self.emittance_y}


def uncoupled_mode(matrix: Real, plane: str) -> Complex:
    """The periodic (√β, (i − α)/√β) of a 2 × 2 matrix."""
    cosine = np.trace(matrix) / 2
    if not abs(cosine) < 1:
        raise UnstableError(f"the {plane} plane has no periodic solution (cos μ = {cosine:.6g})")
    sine = math.copysign(math.sqrt(1 - cosine**2), matrix[0, 1])
    beta = matrix[0, 1] / sine
    alpha = (matrix[0, 0] - matrix[1, 1]) / (2 * sine)
    return np.array([math.sqrt(beta), (1j - alpha) / math.sqrt(beta)])


def transported(matrix: Real, beta: float, alpha: float) -> tuple[float, float]:
    """β [m] and α behind a 2 × 2 matrix."""
    (m11, m12), (m21, m22) = matrix
    u = m11 * beta - m12 * alpha
    v = m21 * beta - m22 * alpha
    return (u**2 + m12**2) / beta, -(u * v + m12 * m22) / beta


def periodic_vectors(turn: Real, coupled: bool) -> Complex:
    """Columns: the two modes, each with Im(x* px + y* py) = 1, and the dispersion."""
    start = np.zeros((5, 3), dtype=complex)
    if not np.isfinite(turn).all():
        raise UnstableError("its matrix overflows")
    if coupled:
        values, vectors = np.linalg.eig(turn[:4, :4])
        norms = (vectors[0].conj() * vectors[1] + vectors[2].conj() * vectors[3]).imag
        if np.abs(values).max() > 1 + 1e-8 or (norms > 0).sum() != 2:
            raise UnstableError(f"the coupled motion grows by a factor {np.abs(values).max():.6g} a period")
        modes = vectors[:, norms > 0] / np.sqrt(norms[norms > 0])
        start[:4, :2] = modes[:, np.argsort(-(modes[0].conj() * modes[1]).imag)]
    else:
        problems = []
        for i, plane in enumerate(("horizontal", "vertical")):
            block = slice(2 * i, 2 * i + 2)
            try:
                start[block, i] = uncoupled_mode(turn[block, block], plane)
            except UnstableError as error:
                problems.append(str(error))
        if problems:
            raise UnstableError(" and ".join(problems))
    start[:, 2] = *np.linalg.solve(np.eye(4) - turn[:4, :4], turn[:4, 4]), 1
    return start


def _radiation_terms(t: chromatic.Table, z: Complex, k1: Real, k1s: Real) -> Iterator[tuple[str, Real]]:
    """The integrands of I2 to I5 at one point of each step; z is [vector, coordinate, step]."""
    d = z[2].real
    h = t["h"]
    yield "i2", h * h
    yield "i3", abs(h) ** 3
    for plane, v in zip("xy", z[:2], strict=True):
        amplitude, share = _project(d, v)
        yield f"i4_{plane}", h * ((h * h + 2 * k1) * share[0] - 2 * k1s * share[2])
        yield f"i5_{plane}", abs(h) ** 3 * abs(amplitude) ** 2


def _wiggler_terms(t: chromatic.Table, z: Complex) -> Iterator[tuple[str, Real]]:
    """The integrands of I1 to I5 in a wiggler, as means over a period.

    The curvature h·cos(ks) adds −(h/k²)·cos(ks) to the ring's dispersion, and (h/k)·sin(ks) to its slope.
    """
    d = z[2].real
    h = abs(t["wiggle"])
    swing = t["swing"]
    mean_cube = 4 / (3 * math.pi) * h**3
    yield "i1", -(swing**2) / 2
    yield "i2", h**2 / 2
    yield "i3", mean_cube
    for plane, v in zip("xy", z[:2], strict=True):
        amplitude, _ = _project(d, v)
        share_of_mode = (v[0].conj() * v[1]).imag
        beta = abs(v[0]) ** 2
        yield f"i4_{plane}", -((h * swing) ** 2) / 8 * share_of_mode
        yield f"i5_{plane}", mean_cube * (abs(amplitude) ** 2 + beta * swing**2 / 5)


def _body_terms(t: chromatic.Table, z: Complex) -> Iterator[tuple[str, Real]]:
    """All integrands at one point of each body."""
    d = z[2].real
    yield "i1", t["h"] * d[0]
    yield from _radiation_terms(t, z, t["k1"], t["k1s"])
    if t["wiggle"].any():
        yield from _wiggler_terms(t, z)
    for plane, v in zip("xy", z[:2], strict=True):
        expanded, exact = chromatic.body(t, d, v)
        yield f"expanded_{plane}", expanded
        yield f"exact_{plane}", exact
        yield f"curvature_{plane}", exact - expanded
    yield from zip(("expanded_path", "exact_path"), chromatic.body_path(t, d), strict=True)
    yield from _sextupole_terms(t, z)


def _sextupole_terms(t: chromatic.Table, z: Complex) -> Iterator[tuple[str, Real]]:
    yield "sextupole_path", chromatic.sextupole_path(t, z[2].real)
    for plane, v in zip("xy", z[:2], strict=True):
        yield f"sextupole_{plane}", chromatic.sextupole(t, z[2].real, v)


def _face_terms(t: chromatic.Table, z: Complex, out: Complex) -> Iterator[tuple[str, Real]]:
    d = z[2].real
    yield "exact_path", chromatic.face_path(t, d, out[2].real)
    for plane, v, behind in zip("xy", z[:2], out[:2], strict=True):
        yield f"i4_{plane}", -(t["h"] ** 2) * np.tan(t["edge"]) * _project(d, v)[1][0]
        expanded, exact = chromatic.face(t, d, v, behind)
        yield f"expanded_{plane}", expanded
        yield f"fringe_{plane}", expanded
        yield f"exact_{plane}", exact


def _project(d: Real, v: Complex) -> tuple[Complex, Real]:
    """The amplitude of the dispersion in one mode (its square is ℋ), and that mode's share of it."""
    amplitude = v[0].conj() * d[1] - v[1].conj() * d[0] + v[2].conj() * d[3] - v[3].conj() * d[2]
    return amplitude, (amplitude * v).imag


def _inside_thin_bends(centre: Complex, h: Real, length: Real, node: float) -> Complex:
    """The vectors in the magnets that thin bends stand for, from -1 at their entrance to 1 at their exit.

    `centre` is [bend, coordinate, vector], the mean of both sides of each kick. The dispersion's kink there
    becomes a parabola of the curvature `h` [1/m] over the `length` [m].
    """
    s = node * length / 2
    inside = centre.copy()
    inside[:, [0, 2]] += s[:, None, None] * centre[:, [1, 3]]
    inside[:, 0, 2] += h * (s**2 / 2 + length**2 / 8)
    inside[:, 1, 2] += h * s
    return inside


def _integrate(steps: Steps, vectors: Complex) -> dict[str, float]:
    """Sum every term over the steps; `vectors` is [step, coordinate, vector] at each step's end."""
    sums: dict[str, float] = defaultdict(float)

    def gather(terms: Iterator[tuple[str, Real]], weight: Real | float = 1.0) -> None:
        for key, values in terms:
            sums[key] += float((weight * values).sum())

    to_nodes = [body_matrices(steps.table, (1 + node) / 2) for node in _NODES]
    for first in range(1, len(steps.order), _CHUNK):
        places = np.arange(first, min(first + _CHUNK, len(steps.order)))
        rows = steps.order[places]
        t = steps.table[rows]
        entering = vectors[places - 1]
        leaving = vectors[places]

        bodies = t["length"] != 0
        for matrices, weight in zip(to_nodes, _WEIGHTS, strict=True):
            at_node = matrices[rows[bodies]] @ entering[bodies]
            gather(_body_terms(t[bodies], at_node.T), t["length"][bodies] * weight / 2)
        faces = t["face"] != 0
        gather(_face_terms(t[faces], entering[faces].T, leaving[faces].T))
        thin = t["thin"] != 0
        gather(_sextupole_terms(t[thin], leaving[thin].T))

        sums["i1"] += float(t["angle"] @ leaving[:, 0, 2].real)
        radiating = thin & (t["h"] != 0)
        if radiating.any():
            bends = t[radiating]
            centre = (entering[radiating] + leaving[radiating]) / 2
            length = bends["angle"] / bends["h"]
            for node, weight in zip(_NODES, _WEIGHTS, strict=True):
                inside = _inside_thin_bends(centre, bends["h"], length, node)
                terms = _radiation_terms(bends, inside.T, bends["k1"] / length, bends["k1s"] / length)
                gather(terms, length * weight / 2)
        given = t["matrix"] > 0
        path_rows = steps.given[t["matrix"][given].astype(int) - 1, 5, :5]
        sums["i1"] += float((path_rows * entering[given, :, 2].real).sum())
    return sums


class Modes(NamedTuple):
    """The periodic solution along one period."""

    steps: Steps
    vectors: Complex
    """[step, coordinate, (first mode, second mode, dispersion)] at the end of each step."""
    upright: NDArray[np.bool]
    """Which steps end in the lattice's own frame, and not inside a rolled magnet."""
    planes_mix: bool

    def advances(self, mode: int) -> Real:
        """A mode's phase advance [rad] from each upright step to the next."""
        z = self.vectors[self.upright, 2 * mode, mode]
        return np.asarray(np.angle(z[1:] * z[:-1].conj()), dtype=float)

    def phases(self) -> tuple[Real, Real]:
        """The phase advance [turns] of each mode from the start to each step's end."""
        advances = np.zeros((2, len(self.upright)))
        advances[:, np.flatnonzero(self.upright)[1:]] = self.advances(0), self.advances(1)
        x, y = np.cumsum(advances, axis=1) / math.tau
        return x, y


def periodic_modes(lattice: Lattice) -> Modes:
    """Raises `UnstableError`, naming the plane."""
    steps = steps_of(lattice.line.elements)
    total = accumulate(steps)
    upright = steps.table["rolled"][steps.order] == 0
    planes_mix = bool(np.abs(total[upright, :2, 2:4]).max() > 1e-10)
    try:
        vectors = total @ periodic_vectors(total[-1], planes_mix)
    except UnstableError as error:
        message = f"Lattice {lattice.name!r} is unstable: {error}."
        dropped = texts_of(lattice.losses, "optics")
        if dropped:
            message += f" The cause may be what was not read from its file: {'; '.join(dropped)}."
        raise UnstableError(message) from None
    return Modes(steps, vectors, upright, planes_mix)


def modes_from(elements: Sequence[Element], entering: Complex) -> Modes:
    """Along an uncoupled row, for the modes and the dispersion [coordinate, vector] at its entrance."""
    steps = steps_of(elements)
    return Modes(steps, accumulate(steps) @ entering, steps.table["rolled"][steps.order] == 0, False)


def sextupole_response(lattice: Lattice) -> Real:
    """[x or y, element]: the chromaticity of all periods that a unit of each element's `kn[2]` adds."""
    modes = periodic_modes(lattice)
    steps = modes.steps
    t = steps.table[steps.order]
    t["k2"] = 1.0
    t["k2s"] = 0.0
    entering = np.roll(modes.vectors, 1, axis=0)
    points = [(t["thin"], modes.vectors)]
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        points.append(
            (t["length"] * weight / 2, body_matrices(steps.table, (1 + node) / 2)[steps.order] @ entering)
        )
    of_steps = np.zeros((2, len(t)))
    for span, vectors in points:
        z = vectors.T
        of_steps += span * np.array([chromatic.sextupole(t, z[2].real, mode) for mode in z[:2]])
    up_to_ends = np.cumsum(of_steps, axis=1)[:, steps.ends]
    return np.diff(up_to_ends, prepend=0.0) * lattice.periods / (4 * math.pi)


def lattice_optics(lattice: Lattice | HasLattice) -> LatticeOptics:
    """The periodic optics of a lattice on its design orbit, from closed-form matrices.

    Parameters
    ----------
    lattice : Lattice or Design

    Returns
    -------
    LatticeOptics
        Tunes, chromaticities and radiation integrals of all periods together, in SI units and eV.

    Raises
    ------
    UnstableError
        If there is no periodic solution. It names the plane.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> round(lattice_optics(read_lattice("lattices/host.opa")).length, 2)
    143.52
    """
    lattice = as_lattice(lattice)
    return optics_along(lattice, periodic_modes(lattice))


def optics_along(lattice: Lattice, modes: Modes) -> LatticeOptics:
    """The figures that the lattice gives, or adds to a ring, with these optical functions."""
    steps = modes.steps
    vectors = modes.vectors
    upright = modes.upright
    sums = _integrate(steps, vectors)
    # An energy loss damps as bends of that I2 would.
    lumped_loss = sum(e.energy_loss for e in lattice.line.elements)
    sums["i2"] += lumped_loss / (C_GAMMA / math.tau * lattice.energy**4)
    for key in sums:
        sums[key] *= lattice.periods
    curves = Curves(
        s=np.cumsum((steps.table["length"] + steps.table["span"])[steps.order])[upright],
        beta_x=np.abs(vectors[upright, 0, 0]) ** 2,
        beta_y=np.abs(vectors[upright, 2, 1]) ** 2,
        dispersion=vectors[upright, 0, 2].real,
    )
    rolled = steps.table[steps.table["rolled"] != 0]
    has_tilted_bends = bool(rolled["h"].any() or rolled["wiggle"].any())

    def chromaticity(key: str) -> tuple[float, float]:
        return sums[f"{key}_x"] / (4 * math.pi), sums[f"{key}_y"] / (4 * math.pi)

    return LatticeOptics(
        energy=lattice.energy,
        length=lattice.length,
        tune_x=lattice.periods * float(modes.advances(0).sum()) / math.tau,
        tune_y=lattice.periods * float(modes.advances(1).sum()) / math.tau,
        i1=sums["i1"],
        i2=sums["i2"],
        i3=sums["i3"],
        i4=sums["i4_x"] + sums["i4_y"],
        i4_y=sums["i4_y"],
        i5=sums["i5_x"],
        i5_y=sums["i5_y"],
        natural={"expanded": chromaticity("expanded"), "exact": chromaticity("exact")},
        from_sextupoles=chromaticity("sextupole"),
        alpha2={
            "expanded": (sums["expanded_path"] + sums["sextupole_path"]) / lattice.length,
            "exact": (sums["exact_path"] + sums["sextupole_path"]) / lattice.length,
        },
        curves=curves,
        _from_curvature=chromaticity("curvature"),
        _from_fringes=chromaticity("fringe"),
        coupled=modes.planes_mix or has_tilted_bends,
    )
