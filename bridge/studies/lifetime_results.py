"""The result of a study of a ring with current in it."""

from dataclasses import asdict, dataclass, field

from ..support.arrays import Pair
from ..support.tables import Shown
from .aperture_results import LocalAcceptance


@dataclass(frozen=True)
class CrossCheck:
    """One of our figures beside an engine's, for the same bunch."""

    label: str
    engine: str
    ours: float
    theirs: float
    ours_at_their_points: float
    """The engines take the optics at one point of each element. This is our formula at those points."""
    tolerance: float
    """For `theirs` against that, relative."""

    @property
    def passed(self) -> bool:
        return abs(self.theirs - self.ours_at_their_points) <= self.tolerance * abs(self.theirs)


@dataclass(frozen=True, kw_only=True)
class Lifetime(Shown):
    """A ring's beam at a given current, in SI units and eV.

    Attributes
    ----------
    current, bunches : float, int
        The whole current [A], and how many buckets share it.
    emittance_x, emittance_y, energy_spread, bunch_length : float
        The rms values in equilibrium.
    touschek_lifetime, gas_lifetime, lifetime : float
        The current over its rate of loss [s]; the last is the total. Without a pressure, that on gas is None.
    microwave_limit : float
        An estimate of the largest |Z/n| that the bunch bears [Ω], by Boussard's criterion.
    gas_lifetimes : dict
        Those of "elastic" scattering and of "bremsstrahlung" [s].
    cavities : list of dict
        The "harmonic", "voltage" and "phase" of the main cavity, and of each harmonic one, as in `Element`.
    against_current : dict
        Lists of "current" and of the first five figures. The first entry, for no current, has no lifetime.
    growth_rates : dict
        Of the amplitudes in "x", "y" and "s" from intrabeam scattering, in equilibrium [1/s].
    coulomb_logarithm : float
    rf_voltage, harmonic_number, rf_bucket
        The RF that was used, and the range of δ that it holds.
    acceptance
        The `low` and `high` δ at each `s`.
    checks : list
        The same rates from the engines: `label`, `engine`, `ours`, `theirs` and `passed`.
    notes : list of str
    passed : bool
        Whether every engine agrees.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> from mathieu_bridge.validation import beam_lifetime
    >>> beam_lifetime(read_lattice("lattices/host.opa"), 0.2, acceptance=0.02).passed
    True
    """

    current: float
    bunches: int
    emittance_x: float
    emittance_y: float
    energy_spread: float
    bunch_length: float
    touschek_lifetime: float
    gas_lifetime: float | None
    lifetime: float
    microwave_limit: float
    gas_lifetimes: dict[str, float] = field(repr=False)
    cavities: list[dict[str, float]] = field(repr=False)
    against_current: dict[str, list[float | None]] = field(repr=False)
    growth_rates: dict[str, float] = field(repr=False)
    coulomb_logarithm: float = field(repr=False)
    rf_voltage: float = field(repr=False)
    harmonic_number: int = field(repr=False)
    rf_bucket: Pair = field(repr=False)
    acceptance: LocalAcceptance = field(repr=False)
    checks: list[CrossCheck] = field(repr=False)
    notes: list[str] = field(repr=False)

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks)

    def as_dict(self) -> dict[str, object]:
        """The data of `lifetime --json`."""
        checks = [asdict(check) | {"passed": check.passed} for check in self.checks]
        return asdict(self) | {"checks": checks, "passed": self.passed}
