"""Plans for making a ring of cells. They are plain data; `Design.lattice` carries them out."""

import math
from dataclasses import MISSING, dataclass
from numbers import Integral

import numpy as np

from ..lattice.separate_magnets import Magnet
from ..support.arrays import Pair
from ..support.bounds import whole_number
from ..support.errors import InputError
from ..support.keys import ABOVE_ZERO, GAP, LENGTH, POSITIVE, STRENGTH, key

_VOLTAGE = "rf_voltage_mv", None, (ABOVE_ZERO, 1e5), "rf_voltage_v"
_HARMONIC = "harmonic_number", None, (1, 10**7)


@dataclass(frozen=True, kw_only=True)
class Equipment:
    """What a ring of equal cells and an achromat have besides their magnets."""

    orbit_correction: bool = key("orbit_correction", False, repr=False)
    cavity_length: float = key("cavity_length_m", 0.0, GAP, repr=False)
    monitor_length: float = key("monitor_length_m", 0.0, GAP, repr=False)
    corrector_length: float = key("corrector_length_m", 0.0, GAP, repr=False)

    def _check_equipment(self, voltage: float | None, harmonic: int | None) -> None:
        if harmonic is not None:
            whole_number("harmonic", harmonic)
        if voltage is not None and not voltage > 0:
            raise InputError(f"voltage = {voltage!r}: give the peak RF voltage in volts, above 0.")
        for name in ("cavity_length", "monitor_length", "corrector_length"):
            if not 0 <= getattr(self, name) < math.inf:
                raise InputError(f"{name} = {getattr(self, name)!r}: give a length in metres, of 0 or more.")
        if (self.monitor_length or self.corrector_length) and not self.orbit_correction:
            raise InputError(
                "The monitors or correctors have a length, but without orbit_correction there are none."
            )


@dataclass(frozen=True)
class Ring(Equipment):
    """A ring of equal cells with one cavity.

    Parameters
    ----------
    cells : int
        Each must bend by 360°/cells.
    voltage : float, optional
        RF voltage [V]; by default three times the energy loss.
    harmonic : int, optional
        The harmonic number; by default that nearest to 500 MHz.
    orbit_correction : bool
        Add two monitors and two correctors to each cell.
    cavity_length, monitor_length, corrector_length : float
        [m]. They are taken out of gaps, so the circumference stays.

    Examples
    --------
    >>> Ring(96, voltage=1.2e6)
    Ring(cells=96, voltage=1200000.0, harmonic=None)
    """

    cells: int = key("cells", MISSING, (1, 65535))
    voltage: float | None = key(*_VOLTAGE)
    harmonic: int | None = key(*_HARMONIC)

    def __post_init__(self) -> None:
        _check_count("cells", self.cells, 1)
        self._check_equipment(self.voltage, self.harmonic)


@dataclass(frozen=True)
class Straight:
    """One of an achromat's unequal straights.

    Parameters
    ----------
    length : float
        From quadrupole to quadrupole [m].
    beta : (float, float)
        βx and βy at its centre [m].

    Examples
    --------
    >>> Straight(8, [12, 4])
    Straight(length=8.0, beta=(12.0, 4.0))
    """

    length: float = key("length_m", MISSING, LENGTH)
    beta: Pair = key("beta_m", MISSING, LENGTH)

    def __post_init__(self) -> None:
        if np.shape(self.beta) != (2,) or not all(0 < each < math.inf for each in (self.length, *self.beta)):
            raise InputError(f"{self!r} needs a length, and a β for x and for y, all above 0.")
        object.__setattr__(self, "length", float(self.length))
        object.__setattr__(self, "beta", (float(self.beta[0]), float(self.beta[1])))


@dataclass(frozen=True, kw_only=True)
class Layout:
    """The matching sections and the end cell of an achromat, as a search found them.

    Parameters
    ----------
    gaps, gradients : tuple of float
        From the arc outwards: the gap [m] in front of each quadrupole, and its K1 [1/m²]. With unequal
        straights, the sections of all kinds follow one another, in the order in which they first occur.
    end_b, end_k : tuple of float
        The c_j of Σ c_j cos(jπs/L), which the end cell has more than the unit cell's b and k. s runs
        outwards.
    end_m : float
        The factor on the end cell's sextupoles.
    end_magnets : tuple of Magnet
        In place of those three, for separate magnets: all that follow the half magnet of the last unit cell.
    end_scales : (float, float), optional
        In place of all those, where only the end cell's bending differs: the factors on its reverse bend, and
        on all beyond that.

    Examples
    --------
    >>> Layout(gaps=[0.1, 0.2, 0.1], gradients=[-3, 8, -4]).gradients
    (-3.0, 8.0, -4.0)
    """

    gaps: tuple[float, ...] = key("gaps_m", MISSING, (0, 1e5))
    gradients: tuple[float, ...] = key("k1_per_m2")
    end_b: tuple[float, ...] = key("end_b", ())
    end_k: tuple[float, ...] = key("end_k", ())
    end_m: float = key("end_m", 1.0)
    end_magnets: tuple[Magnet, ...] = key("end_magnets", ())
    end_scales: Pair | None = key("end_scales", None)

    def __post_init__(self) -> None:
        for name in ("gaps", "gradients", "end_b", "end_k"):
            object.__setattr__(self, name, tuple(map(float, getattr(self, name))))
        object.__setattr__(self, "end_magnets", tuple(self.end_magnets))
        if self.end_scales is not None:
            if len(self.end_scales) != 2 or self.end_b or self.end_k or self.end_m != 1 or self.end_magnets:
                raise InputError(
                    "end_scales takes two factors, and stands in place of the other end_ values."
                )
            object.__setattr__(self, "end_scales", tuple(map(float, self.end_scales)))
        if len(self.gaps) != len(self.gradients) or min(self.gaps, default=-1) < 0:
            raise InputError("A layout needs a gap of 0 m or more for each of its quadrupoles.")


@dataclass(frozen=True, kw_only=True)
class Multipoles:
    """Sextupole and octupole fields in an achromat's matching quadrupoles, each over that magnet's length.

    With them, the ring also keeps the sextupoles that its cells were given. They change only as far as the
    chromaticity needs.

    Parameters
    ----------
    sextupoles, octupoles : tuple of float
        K2 [1/m³] and K3 [1/m⁴] of each quadrupole, in the order of `Layout.gradients`.
    cell_factors : tuple of (float, float)
        For each unit cell from the arc's centre outwards, the factors on its positive and on its negative
        sextupoles. The arc stays mirror-symmetric. A separate magnet that two cells share is not scaled.

    Examples
    --------
    >>> Multipoles(sextupoles=[0, 40, -25], octupoles=[0, 0, 9000]).sextupoles
    (0.0, 40.0, -25.0)
    """

    sextupoles: tuple[float, ...] = key("k2_per_m3")
    octupoles: tuple[float, ...] = key("k3_per_m4", MISSING, STRENGTH)
    cell_factors: tuple[Pair, ...] = key("cell_factors", ())

    def __post_init__(self) -> None:
        if any(np.shape(pair) != (2,) for pair in self.cell_factors):
            raise InputError(
                "cell_factors needs two numbers for each cell: for its positive and its negative sextupoles."
            )
        factors = tuple((float(positive), float(negative)) for positive, negative in self.cell_factors)
        object.__setattr__(self, "cell_factors", factors)
        for name in ("sextupoles", "octupoles"):
            object.__setattr__(self, name, tuple(map(float, getattr(self, name))))


@dataclass(frozen=True, kw_only=True)
class Achromat(Equipment):
    """A multi-bend achromat: arcs of cells, joined by straights without dispersion.

    Parameters
    ----------
    arcs : int
    cells_per_arc : int
        With the two end cells.
    beta : (float, float), optional
        βx and βy at the centre of a straight [m].
    circumference, straight : float, optional
        Give one of them [m]. A straight runs from quadrupole to quadrupole.
    straights : tuple of Straight
        In place of `beta` and `straight`. They repeat around the ring, which starts at the centre of the
        first. Equal ones are of one kind, and each kind has its own matching section. A `circumference` must
        then be what the parts add up to.
    tunes : (float, float), optional
        The ring's, with their integer parts. By default they are left free.
    chromaticity : (float, float)
        The ring's.
    matching_length : float
        From the end of an arc to the start of the straight [m].
    quadrupoles : int
        In each matching section.
    quadrupole_length : float
        [m]
    strongest_quadrupole : float
        The largest |K1| of those quadrupoles [1/m²].
    voltage, harmonic : optional
        As for `Ring`.
    fractional_tunes : (float, float), optional
        In place of `tunes`; the integer parts are then found.
    orbit_correction : bool
        Add monitors and correctors: two of each to a cell, and three to a matching section.
    cavity_length, monitor_length, corrector_length : float
        As for `Ring`. The cavity ends at the centre of the first straight.
    layout : Layout, optional
        With it the ring is built without a search, as long as it meets the other values.
    multipoles : Multipoles, optional

    Examples
    --------
    >>> Achromat(arcs=12, cells_per_arc=9, circumference=288, beta=(6, 3)).quadrupoles
    5
    """

    arcs: int = key("arcs", MISSING, (2, 200))
    cells_per_arc: int = key("cells_per_arc", MISSING, (3, 200))
    beta: Pair | None = key("beta_m", None, LENGTH)
    circumference: float | None = key("circumference_m", None, LENGTH)
    straight: float | None = key("straight_m", None, LENGTH)
    straights: tuple[Straight, ...] = key("straights", ())
    tunes: Pair | None = key("tunes", None, POSITIVE)
    chromaticity: Pair = key("chromaticity", (1.0, 1.0))
    matching_length: float = key("matching_m", 2.4, LENGTH)
    quadrupoles: int = key("quadrupoles", 5, (3, 8))
    quadrupole_length: float = key("quadrupole_length_m", 0.2, (0.01, 5))
    strongest_quadrupole: float = key("quadrupole_per_m2", 12.0, (0.01, 1000))
    voltage: float | None = key(*_VOLTAGE)
    harmonic: int | None = key(*_HARMONIC)
    fractional_tunes: Pair | None = key("fractional_tunes", None, (ABOVE_ZERO, 1))
    layout: Layout | None = key("layout", None, repr=False)
    multipoles: Multipoles | None = key("multipoles", None, repr=False)

    def __post_init__(self) -> None:
        self._check_equipment(self.voltage, self.harmonic)
        if self.tunes and self.fractional_tunes:
            raise InputError("An achromat takes either tunes or fractional_tunes, and not both.")
        _check_count("arcs", self.arcs, 2)
        _check_count("cells_per_arc", self.cells_per_arc, 3)
        _check_count("quadrupoles", self.quadrupoles, 3)
        object.__setattr__(self, "straights", tuple(self.straights))
        self._check_straights()
        if self.multipoles:
            self._check_multipoles(self.multipoles)
        for name in ("beta", "tunes", "fractional_tunes", "chromaticity"):
            pair = getattr(self, name)
            if pair is None:
                continue
            if len(pair) != 2:
                raise InputError(f"{name} = {pair!r}: give two numbers, for x and y.")
            object.__setattr__(self, name, (float(pair[0]), float(pair[1])))
        if self.beta and min(self.beta) <= 0:
            raise InputError(f"beta = {self.beta}: both must be above 0.")

    def _check_straights(self) -> None:
        if not self.straights:
            if self.beta is None:
                raise InputError("An achromat needs beta, or its straights.")
            if (self.circumference is None) == (self.straight is None):
                raise InputError("An achromat needs either its circumference or its straight, and not both.")
        elif not all(isinstance(each, Straight) for each in self.straights):
            raise InputError(f"straights = {self.straights!r}: give a Straight for each.")
        elif self.beta is not None or self.straight is not None:
            raise InputError("straights stands in place of beta and straight: leave those out.")
        elif self.arcs % len(self.straights):
            raise InputError(
                f"The {len(self.straights)} straights repeat around the ring, so their number must divide "
                f"arcs = {self.arcs}."
            )

    def _check_multipoles(self, multipoles: Multipoles) -> None:
        quadrupoles = self._kind_count * self.quadrupoles
        counts = len(multipoles.sextupoles), len(multipoles.octupoles)
        if counts != (quadrupoles, quadrupoles):
            raise InputError(
                f"The multipoles need a K2 and a K3 for each of the {quadrupoles} matching "
                f"quadrupoles, and {counts[0]} and {counts[1]} are given."
            )
        given = len(multipoles.cell_factors)
        needed = max(self.cell_places) + 1
        if given not in (0, needed):
            raise InputError(
                f"cell_factors has {given} pairs, and an arc of {self.cells_per_arc} cells needs "
                f"{needed}: one for each unit cell from its centre outwards, without the end cell."
            )

    @property
    def _kind_count(self) -> int:
        return len(set(self.straights)) or 1

    @property
    def mean_cell_angle(self) -> float:
        """The ring's angle over its number of cells [rad]."""
        return math.tau / (self.arcs * self.cells_per_arc)

    @property
    def cell_places(self) -> list[int]:
        """For each unit cell along an arc, its place from the centre outwards, counted from 0."""
        count = self.cells_per_arc - 2
        return [abs(2 * index + 1 - count) // 2 for index in range(count)]

    def straight_length(self, cell_length: float) -> float:
        """The length [m] of the first straight, with cells of this length [m]."""
        if self.straights:
            return self.straights[0].length
        if self.straight is not None:
            return self.straight
        assert self.circumference is not None
        taken = self.cells_per_arc * cell_length + 2 * self.matching_length
        straight = self.circumference / self.arcs - taken
        if straight <= 0:
            raise InputError(
                f"[achromat] circumference_m = {self.circumference:g}: the cells and matching sections alone "
                f"take {self.arcs * taken:g} m. Raise it, or use fewer or shorter cells."
            )
        return straight


def _check_count(name: str, count: object, least: int) -> None:
    if not (isinstance(count, Integral) and int(count) >= least):
        raise InputError(f"{name} = {count!r}: give a whole number of at least {least}.")
