"""The result of a study of a ring with current in it."""

from dataclasses import asdict, dataclass, field

from ..support.arrays import Pair
from ..support.tables import Table, html_paragraph
from .aperture_results import LocalAcceptance, acceptance_text, percent_range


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
class Lifetime:
    """A ring's beam at a given current, in SI units and eV.

    Attributes
    ----------
    current, bunches : float, int
        The whole current [A], and how many buckets share it.
    emittance_x, emittance_y, energy_spread, bunch_length : float
        The rms values in equilibrium.
    touschek_lifetime : float
        The current over its rate of loss [s].
    against_current : dict
        Lists of "current" and of those five figures. The first entry is for no current, and has no lifetime.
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

    def _repr_html_(self) -> str:
        paragraphs = "".join(map(html_paragraph, remarks(self)))
        return beam_table(self).as_html() + paragraphs + checks_table(self).as_html()


BEAM_FIGURES = {
    "emittance_x": ("emittance x [pm]", 1e12),
    "emittance_y": ("emittance y [pm]", 1e12),
    "energy_spread": ("energy spread [1e-3]", 1e3),
    "bunch_length": ("bunch length [mm]", 1e3),
    "touschek_lifetime": ("Touschek lifetime [h]", 1 / 3600),
}
"""Each figure's label, and the factor to that unit."""


def beam_table(found: Lifetime) -> Table:
    rows = []
    for key, (label, factor) in BEAM_FIGURES.items():
        values = found.against_current[key][0], getattr(found, key)
        rows.append((label, *("" if value is None else f"{factor * value:.4g}" for value in values)))
    return Table(("", "no current", f"{1e3 * found.current:g} mA"), rows)


def remarks(found: Lifetime) -> list[str]:
    rf = f"{found.rf_voltage / 1e6:.3g} MV hold {percent_range(found.rf_bucket)} in momentum"
    return [
        f"{found.bunches} of {found.harmonic_number} buckets are filled. {rf}.",
        f"The momentum acceptance is {acceptance_text(found.acceptance)}.",
        *found.notes,
    ]


def checks_table(found: Lifetime) -> Table:
    rows = [
        (
            f"{check.engine}: {check.label}",
            *(f"{value:.5g}" for value in (check.ours, check.ours_at_their_points, check.theirs)),
            "pass" if check.passed else "FAIL",
        )
        for check in found.checks
    ]
    failed = [index for index, check in enumerate(found.checks) if not check.passed]
    return Table(("check", "ours", "at its points", "engine", "verdict"), rows, failed)
