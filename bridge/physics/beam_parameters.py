"""The figures that a cell and a lattice have in common, and what follows from the radiation integrals."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ..support.arrays import Pair, Real
from ..support.errors import PhysicsWarning
from ..support.tables import Shown
from .constants import C_GAMMA, C_Q, ELECTRON_MASS, SPEED_OF_LIGHT, lorentz_beta

Hamiltonian = Literal["paper", "expanded", "exact"]

# Below this, second-order compaction closes the RF bucket at a few per cent of momentum deviation.
NEARLY_ISOCHRONOUS = 1e-5
BARELY_DAMPED = 0.01

_FIGURES = (
    *("energy", "length", "tune_x", "tune_y", "natural_chromaticity_x", "natural_chromaticity_y"),
    *("chromaticity_x", "chromaticity_y", "momentum_compaction", "second_order_compaction"),
    *("i1", "i2", "i3", "i4", "i5", "jx", "jy", "js", "emittance", "energy_spread", "energy_loss"),
    *("damping_time_x", "damping_time_y", "damping_time_s"),
)


@dataclass(frozen=True, eq=False)
class Curves:
    """Optical functions along a cell or a lattice.

    Attributes
    ----------
    s : array
        Positions [m].
    beta_x, beta_y : array
        [m]
    dispersion : array
        Horizontal, with respect to δ = Δp/p [m].

    Examples
    --------
    >>> from mathieu_bridge import lattice_optics, load_design
    >>> curves = lattice_optics(load_design("lattices/sls2.toml")).curves
    >>> print(f"{curves.beta_x.max():.1f} m")
    8.7 m
    """

    s: Real
    beta_x: Real
    beta_y: Real
    dispersion: Real

    def where(self, chosen: NDArray[np.bool]) -> "Curves":
        """The curves at some of their points.

        Parameters
        ----------
        chosen : array of bool
            One for each position.

        Examples
        --------
        >>> from mathieu_bridge import load_design
        >>> curves = load_design("lattices/sls2.toml").optics.functions([0.0, 0.4, 0.8])
        >>> curves.where(curves.s < 0.5).s.tolist()
        [0.0, 0.4]
        """
        return Curves(self.s[chosen], self.beta_x[chosen], self.beta_y[chosen], self.dispersion[chosen])


@dataclass(frozen=True, eq=False)
class Integrals:
    """Tunes and integrals of a periodic structure, in SI units; `energy` in eV."""

    energy: float
    length: float
    tune_x: float
    tune_y: float
    i1: float
    i2: float
    i3: float
    i4: float
    i5: float
    i4_y: float = field(default=0.0, kw_only=True, repr=False)
    """The share of `i4` that coupling moves into the vertical mode."""

    @property
    def momentum_compaction(self) -> float:
        return self.i1 / self.length

    @property
    def jx(self) -> float:
        return 1 - (self.i4 - self.i4_y) / self.i2 if self.i2 else 1.0

    @property
    def jy(self) -> float:
        return 1 - self.i4_y / self.i2 if self.i2 else 1.0

    @property
    def js(self) -> float:
        return 4 - self.jx - self.jy

    @property
    def damped(self) -> bool:
        """Whether all three modes damp. Without that there is no equilibrium beam."""
        return self.i2 > 0 and min(self.jx, self.jy, self.js) > 0

    @property
    def energy_loss(self) -> float:
        """Energy radiated in one passage [eV]."""
        return C_GAMMA / (2 * math.pi) * self.energy**4 * self.i2

    @property
    def emittance(self) -> float | None:
        """Natural emittance [m]; None without an equilibrium."""
        if not self.damped:
            return None
        return self._excitation * self.i5 / (self.jx * self.i2)

    @property
    def energy_spread(self) -> float | None:
        """Relative rms energy spread; None without an equilibrium."""
        if not self.damped:
            return None
        return math.sqrt(self._excitation * self.i3 / (self.js * self.i2))

    @property
    def damping_time_x(self) -> float | None:
        return self._damping_time(self.jx)

    @property
    def damping_time_y(self) -> float | None:
        return self._damping_time(self.jy)

    @property
    def damping_time_s(self) -> float | None:
        return self._damping_time(self.js)

    @property
    def _excitation(self) -> float:
        """C_q γ² [m]."""
        return C_Q * (self.energy / ELECTRON_MASS) ** 2

    def _damping_time(self, partition: float) -> float | None:
        """Amplitude damping time [s]; None for a mode that does not damp."""
        if partition <= 0 or self.i2 == 0:
            return None
        passage = self.length / (lorentz_beta(self.energy) * SPEED_OF_LIGHT)
        return 2 * self.energy * passage / (partition * self.energy_loss)


@dataclass(frozen=True, eq=False)
class Optics(Integrals, Shown):
    """`Integrals`, with the chromatic terms under each Hamiltonian."""

    natural: Mapping[Hamiltonian, Pair]
    """Natural chromaticity (x, y)."""
    from_sextupoles: Pair
    """What the sextupoles add to each of them."""
    alpha2: Mapping[Hamiltonian, float] = field(repr=False)
    """Second-order compaction: ΔL/L = α δ + α2 δ²."""

    def corrected(self, hamiltonian: Hamiltonian = "exact") -> Pair:
        """The chromaticity with the sextupoles.

        Parameters
        ----------
        hamiltonian : {"exact", "expanded", "paper"}
            MAD-X TWISS, PTC and Xsuite use the exact one; pyAT and OPA the expanded one. Only a cell has
            "paper", the paper's formula.

        Returns
        -------
        (float, float)
            dν/dδ in x and y.

        Examples
        --------
        >>> from mathieu_bridge import load_design
        >>> x, y = load_design("lattices/sls2.toml").optics.corrected()
        >>> abs(x) < 1e-9
        True
        """
        x, y = self.natural[hamiltonian]
        return x + self.from_sextupoles[0], y + self.from_sextupoles[1]

    @property
    def natural_chromaticity_x(self) -> float:
        return self.natural["exact"][0]

    @property
    def natural_chromaticity_y(self) -> float:
        return self.natural["exact"][1]

    @property
    def chromaticity_x(self) -> float:
        return self.corrected()[0]

    @property
    def chromaticity_y(self) -> float:
        return self.corrected()[1]

    @property
    def second_order_compaction(self) -> float:
        return self.alpha2["exact"]

    def as_dict(self) -> dict[str, object]:
        """The figures under the names that `optics --json` prints.

        Returns
        -------
        dict
            In eV, m and s.

        Examples
        --------
        >>> from mathieu_bridge import lattice_optics, load_design
        >>> lattice_optics(load_design("lattices/sls2.toml")).as_dict()["energy"]
        2400000000.0
        """
        return {key: getattr(self, key) for key in _FIGURES}


def warn_about(optics: Optics) -> None:
    """Warn where the optics are sound but a ring made of them would not work well."""
    messages = []
    if optics.i2 > 0 and not optics.damped:
        if optics.jx <= 0:
            plane = "horizontal"
        elif optics.js <= 0:
            plane = "longitudinal"
        else:
            plane = "vertical"
        messages.append(
            f"Jx = {optics.jx:.4g}: the {plane} motion is not damped (Jx must lie between 0 and 3), "
            "so there is no equilibrium emittance or energy spread."
        )
    elif optics.js < BARELY_DAMPED:
        messages.append(f"Jx = {optics.jx:.4g}: the longitudinal motion is barely damped.")
    alpha = optics.momentum_compaction
    alpha2 = optics.second_order_compaction
    if optics.i2 > 0 and abs(alpha) < NEARLY_ISOCHRONOUS:
        messages.append(
            f"The momentum compaction is near zero ({alpha:.3g}), so its second order ({alpha2:.3g}) "
            "limits the RF bucket. In a cell file, min_abs_compaction or another b1 moves it away."
        )
    for message in messages:
        warnings.warn(message, PhysicsWarning, stacklevel=3)
