"""A Mathieu cell: its parameters and its fields."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..physics.constants import ELECTRON_MASS
from ..support import bounds
from ..support.arrays import Real
from ..support.errors import InputError
from . import series

Model = Literal["full", "paper"]


@dataclass(frozen=True, kw_only=True)
class Cell:
    """A Mathieu cell: smooth dipole, quadrupole and sextupole fields, each a cosine series.

    With u = πs/length, the normalised fields are
    b = 1 − 2 Σ b_p cos 2pu, k = k0 − 2 Σ k_p cos 2pu and m = m0 + 2 Σ m_p cos 2pu.

    Parameters
    ----------
    energy : float
        Of the electrons [eV].
    length : float
        Along the orbit [m].
    angle : float
        The net bending angle [rad].
    b : tuple of float
        (b1, b2, …). The curvature is (angle/length)·b [1/m].
    k : tuple of float
        (k0, k1, …). The gradient K1 is (π/length)²·k [1/m²].
    m : tuple of float
        (m0, m1, …). The sextupole strength K2/2 is π⁴/(angle·length³)·m [1/m³].
    model : {"full", "paper"}
        The "paper" model leaves out the weak focusing of the bends.

    Raises
    ------
    InputError
        If a value is out of range or not finite. Stability is tested only by `solve`.

    Examples
    --------
    >>> Cell(energy=2.4e9, length=1.614, angle=0.065, b=[-1.11], k=[0.048, 0.855]).k
    (0.048, 0.855)
    """

    energy: float
    length: float
    angle: float
    b: tuple[float, ...]
    k: tuple[float, ...]
    m: tuple[float, ...] = (0.0,)
    model: Model = "full"

    def __post_init__(self) -> None:
        for key, lowest in (("energy", ELECTRON_MASS), ("length", 0.0), ("angle", 0.0)):
            value = float(getattr(self, key))
            if not lowest < value < math.inf:
                raise InputError(f"{key} = {value:g}: must be finite and above {lowest:g} (eV, m and rad).")
            object.__setattr__(self, key, value)
        for key, fewest in (("b", 0), ("k", 1), ("m", 1)):
            try:
                values = tuple(float(value) for value in getattr(self, key))
            except (TypeError, ValueError):
                raise InputError(f"{key} = {getattr(self, key)!r}: needs a list of numbers.") from None
            most = bounds.HARMONICS + fewest
            if not (fewest <= len(values) <= most and all(map(math.isfinite, values))):
                raise InputError(f"{key} = {list(values)}: needs {fewest} to {most} finite numbers.")
            object.__setattr__(self, key, values)
        if self.model not in ("full", "paper"):
            raise InputError(f"model = {self.model!r}: use 'full' or 'paper'.")

    def fields(self, s: Real) -> tuple[Real, Real, Real]:
        """The fields along the cell, divided by the rigidity.

        Parameters
        ----------
        s : array
            Positions [m]. The cell repeats beyond its ends.

        Returns
        -------
        h, kappa, mu : array
            Curvature [1/m], gradient κ = K1 [1/m²] and sextupole μ = K2/2 [1/m³].

        Examples
        --------
        >>> cell = Cell(energy=2.4e9, length=2.0, angle=0.1, b=[-1.0], k=[0.048, 0.855])
        >>> h, kappa, mu = cell.fields([0.0, 1.0])
        >>> h.round(3).tolist()
        [0.15, -0.05]
        """
        phi = 2 * np.pi * np.asarray(s, dtype=float) / self.length
        h, kappa, mu = (series.evaluate(field, phi) for field in physical_series(self))
        return h, kappa, mu


def require_cell(cell: object) -> None:
    if not isinstance(cell, Cell):
        hint = " Pass its `cell`." if hasattr(cell, "cell") else ""
        raise InputError(f"A Cell is needed here, not a {type(cell).__name__}.{hint}")


def normalised_series(cell: Cell) -> tuple[Real, Real, Real]:
    """The cosine series of b, k and m."""
    return (
        series.amplitudes(1.0, cell.b, -1),
        series.amplitudes(cell.k[0], cell.k[1:], -1),
        series.amplitudes(cell.m[0], cell.m[1:], 1),
    )


def physical_series(cell: Cell) -> tuple[Real, Real, Real]:
    """The cosine series of h [1/m], κ [1/m²] and μ [1/m³]."""
    b, k, m = normalised_series(cell)
    curvature = cell.angle / cell.length
    wave = math.pi / cell.length
    return curvature * b, wave**2 * k, wave**4 / curvature * m


def weak_strength(cell: Cell) -> float:
    """(θ/π)², the factor of every term that the paper's model leaves out; 0 in that model."""
    return (cell.angle / math.pi) ** 2 if cell.model == "full" else 0.0


def weak_focusing(cell: Cell) -> Real:
    """The cosine series of h², normalised like k."""
    return weak_strength(cell) * series.square(normalised_series(cell)[0])
