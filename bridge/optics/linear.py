"""Linear optics of a neutral lattice about its closed orbit, with no engine."""

import math
from collections.abc import Sequence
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
from .integrals import integrate, project
from .maps import NODES, WEIGHTS
from .orbit import Orbit, closed_orbit
from .steps import Steps, accumulate, body_matrices, running_products, steps_of

_DELTA_STEP = 1e-5
"""For the chromaticity and the momentum compaction off the design orbit."""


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
    largest_orbit : (float, float)
        The largest |x| and |y| of the closed orbit [m].

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> lattice_optics(read_lattice("lattices/host.opa")).emittance_y
    0.0
    """

    curves: Curves = field(repr=False)
    coupled: bool = False
    i5_y: float = field(default=0.0, kw_only=True, repr=False)
    largest_orbit: tuple[float, float] = field(default=(0.0, 0.0), kw_only=True, repr=False)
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
        orbit = dict(zip(("largest_orbit_x", "largest_orbit_y"), self.largest_orbit, strict=True))
        return super().as_dict() | {"emittance_y": self.emittance_y} | (orbit if any(orbit.values()) else {})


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


class Modes(NamedTuple):
    """The periodic solution along one period."""

    steps: Steps
    vectors: Complex
    """[step, coordinate, (first mode, second mode, dispersion)] at the end of each step."""
    upright: NDArray[np.bool]
    """Which steps end in the lattice's own frame, and not inside a rolled magnet."""
    planes_mix: bool
    orbit: Orbit | None = None
    """None where the closed orbit is the design orbit."""

    def closed_orbit(self) -> Real:
        """[(x, px, y, py), step] at the end of each step. The momenta are in units of the beam's own."""
        if self.orbit is None:
            return np.zeros((4, len(self.upright)))
        return np.asarray(self.orbit.passage.leaving[:4] * _per_own_momentum(self.orbit.delta)[:4, None])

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

    def advance(self) -> Real:
        """The phase advance [turns] of each mode over all steps."""
        return np.array(self.phases())[:, -1]


def _per_own_momentum(delta: float) -> Real:
    """The factors that take (x, px, y, py, δ) from units of the design momentum to those of a beam at δ."""
    return np.asarray((1 + delta) ** -np.array([0.0, 1, 0, 1, 1]))


def matrices_about_orbit(lattice: Lattice, steps: Steps, delta: float = 0.0) -> tuple[Real, Orbit | None]:
    """The matrices from the start to each step's end, and the closed orbit unless it is the design orbit."""
    if not (delta or lattice.has_orbit):
        return accumulate(steps), None
    orbit = closed_orbit(lattice, steps, delta)
    scale = _per_own_momentum(delta)
    return running_products(orbit.passage.matrices.copy()) * scale[:, None] / scale, orbit


def periodic_modes(lattice: Lattice, delta: float = 0.0) -> Modes:
    """About the closed orbit at δ = Δp/p. Raises `UnstableError`, naming the plane."""
    steps = steps_of(lattice.line.elements)
    upright = steps.table["rolled"][steps.order] == 0
    try:
        total, orbit = matrices_about_orbit(lattice, steps, delta)
        planes_mix = bool(np.abs(total[upright, :2, 2:4]).max() > 1e-10)
        vectors = total @ periodic_vectors(total[-1], planes_mix)
    except UnstableError as error:
        message = f"Lattice {lattice.name!r} is unstable: {error}."
        dropped = texts_of(lattice.losses, "optics")
        if dropped:
            message += f" The cause may be what was not read from its file: {'; '.join(dropped)}."
        raise UnstableError(message) from None
    return Modes(steps, vectors, upright, planes_mix, orbit)


def ring_tunes(lattice: Lattice) -> Real:
    """The tunes of all periods together, without the rest of the optics."""
    return lattice.periods * periodic_modes(lattice).advance()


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
    for node, weight in zip(NODES, WEIGHTS, strict=True):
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
    """The periodic optics of a lattice, about the closed orbit that its kicks and misalignments cause.

    The orbit is that of the design momentum, without RF or radiation. Each magnet acts on it with its
    feed-down, and radiates in the field that it meets.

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


def _add_terms_of_orbit(sums: dict[str, float], modes: Modes, orbit: Orbit) -> None:
    """Make the chromaticity and I1 those of the tunes and the path lengths at two nearby momenta."""
    step_maps = orbit.step_maps
    scale = _per_own_momentum(orbit.delta)
    vectors = modes.vectors / scale[:, None]
    dispersion = np.vstack((vectors[:1, :, 2], vectors[:-1, :, 2])).real.T
    above, below = (
        step_maps.passage(orbit.passage.entering + step * dispersion) for step in (_DELTA_STEP, -_DELTA_STEP)
    )
    sums["i1"] = float((above.leaving[5] - below.leaving[5]).sum()) / (2 * _DELTA_STEP)
    start = vectors[0, :, :2]
    first, second = (
        project(running_products(each.matrices)[-1] @ start, start)[0] for each in (above, below)
    )
    for plane, advance in zip("xy", np.angle(first / second).tolist(), strict=True):
        of_formula = sums[f"expanded_{plane}"] + step_maps.exact * sums[f"curvature_{plane}"]
        if not step_maps.linear_faces:
            of_formula = sums[f"exact_{plane}"]
        for hamiltonian in ("exact", "expanded"):
            sums[f"{hamiltonian}_{plane}"] += advance / _DELTA_STEP - of_formula - sums[f"sextupole_{plane}"]


def optics_along(lattice: Lattice, modes: Modes) -> LatticeOptics:
    """The figures that the lattice gives, or adds to a ring, with these optical functions."""
    steps = modes.steps
    vectors = modes.vectors
    upright = modes.upright
    sums = integrate(steps, vectors, modes.orbit)
    if modes.orbit:
        _add_terms_of_orbit(sums, modes, modes.orbit)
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
        largest_orbit=tuple(np.abs(modes.closed_orbit()[::2, steps.ends]).max(axis=1).tolist()),
    )
