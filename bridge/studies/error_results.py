"""The results of a study of errors, seed by seed and as their spread."""

from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np

from ..imperfections.errors import TYPICAL_MULTIPOLES, Errors
from ..support.arrays import Real
from ..support.tables import Table, html_paragraph
from ..support.text import counted_noun
from ..tracking.boundary import is_search_limit
from .aperture_figures import RAYS

FORMAT_VERSION = 1
METHOD = 2
"""Counts the changes of how a seed is corrected or measured. Seeds of two methods never share a figure."""
SEED_FIGURES = {
    "orbit_x": ("rms orbit x [µm]", 1e6),
    "orbit_y": ("rms orbit y [µm]", 1e6),
    "reading_x": ("rms monitor reading x [µm]", 1e6),
    "reading_y": ("rms monitor reading y [µm]", 1e6),
    "corrector_rms_x": ("rms corrector x [µrad]", 1e6),
    "corrector_rms_y": ("rms corrector y [µrad]", 1e6),
    "corrector_max_x": ("strongest corrector x [µrad]", 1e6),
    "corrector_max_y": ("strongest corrector y [µrad]", 1e6),
    "trim_rms": ("rms trim K1·l [1/km]", 1e3),
    "trim_max": ("strongest trim [1/km]", 1e3),
    "skew_trim_rms": ("rms skew trim [1/km]", 1e3),
    "skew_trim_max": ("strongest skew trim [1/km]", 1e3),
    "rf_shift": ("change of the RF frequency [ppm]", 1e6),
    "energy_offset": ("energy offset [%]", 100),
    "chromaticity_x": ("chromaticity x", 1),
    "chromaticity_y": ("chromaticity y", 1),
    "beta_beat_x": ("rms beta beat x [%]", 100),
    "beta_beat_y": ("rms beta beat y [%]", 100),
    "dispersion_error_x": ("rms dispersion error x [mm]", 1e3),
    "dispersion_error_y": ("rms dispersion error y [mm]", 1e3),
    "emittance_x": ("emittance x [pm]", 1e12),
    "emittance_y": ("emittance y [pm]", 1e12),
    "aperture_x_high": ("aperture x, outwards [mm]", 1e3),
    "aperture_x_low": ("aperture x, inwards [mm]", 1e3),
    "aperture_y": ("aperture y [mm]", 1e3),
    **{f"aperture_{key}": (f"aperture {ray.label} [mm]", 1e3) for key, ray in RAYS.items() if ray.delta},
    **{f"clear_{key}": (f"clear of the integers, {ray.label} [mm]", 1e3) for key, ray in RAYS.items()},
    "acceptance_low": ("mean acceptance below [%]", 100),
    "acceptance_high": ("mean acceptance above [%]", 100),
    "acceptance_least": ("least acceptance [%]", 100),
    "stored_emittance_x": ("emittance x with current [pm]", 1e12),
    "touschek_lifetime": ("Touschek lifetime [h]", 1 / 3600),
    "madx_orbit_gap": ("largest orbit gap to MAD-X [µm]", 1e6),
    "madx_beta_gap": ("largest beta gap to MAD-X [%]", 100),
    "madx_dispersion_gap": ("largest dispersion gap to MAD-X [mm]", 1e3),
}
"""Each figure's label, and the factor to that unit."""
ORBIT_GAP = (1e-7, 0.02)
"""MAD-X's orbit may differ from pyAT's by so many metres, plus this part of the rms orbit. The two differ in
the terms of second order."""
BETA_GAP = (1e-3, 0.1)
"""The same for β, relative, and the rms β beat."""
DISPERSION_GAP = (1e-5, 0.1)
"""The same for the dispersion [m], and its rms error. Here pyAT has its exact bends."""
_CHECKS = {
    "orbit": ("madx_orbit_gap", "orbit", ORBIT_GAP),
    "beta": ("madx_beta_gap", "beta_beat", BETA_GAP),
    "dispersion": ("madx_dispersion_gap", "dispersion_error", DISPERSION_GAP),
}


@dataclass(frozen=True)
class Seed:
    seed: int
    failure: str | None
    """The step at which the ring could not be brought into operation."""
    figures: dict[str, float]
    steps: dict[str, dict[str, float]] = field(default_factory=dict)
    """The figures after the main steps of the correction, by the step's name."""
    acceptance: dict[str, list[float]] = field(default_factory=dict)
    """Where it was tracked: `s` [m], and the `low` and `high` δ there."""
    method: int = 1

    @property
    def disagreements(self) -> list[str]:
        """What MAD-X finds otherwise than pyAT."""
        figures = self.figures
        found = []
        for name, (gap, size, (floor, part)) in _CHECKS.items():
            if gap in figures:
                allowed = floor + part * max(figures[f"{size}_x"], figures[f"{size}_y"])
                if not figures[gap] <= allowed + figures.get(f"{gap}_from_orbit", 0.0):
                    found.append(name)
        return found

    @property
    def codes_agree(self) -> bool:
        return not self.disagreements

    def as_dict(self) -> dict[str, object]:
        unset = {"steps": {}, "acceptance": {}, "method": 1}
        return {key: value for key, value in asdict(self).items() if key not in unset or value != unset[key]}


@dataclass(frozen=True)
class ErrorStudy:
    """A ring with many seeds of errors, each corrected.

    Attributes
    ----------
    name : str
    errors : Errors
    seeds : list
        Each has its `seed`, its `failure` or None, its `figures` in SI units, the figures after each of
        the correction's `steps`, and its local `acceptance` if that was tracked.
    ideal : dict
        The emittance and the aperture without errors.
    notes : list of str
    page : Path
        The report.
    correct : str
        "optics" or "orbit": the kind of study.
    summary : str
    passed : bool
        Whether some seed was corrected, and pyAT and MAD-X agree on each that was.

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> from mathieu_bridge.validation import study_errors
    >>> study = study_errors(load_design("lattices/magnets-288m.toml"), "out", seeds=1, turns=10)
    >>> study.values("orbit_x").shape
    (1,)
    """

    name: str
    errors: Errors
    seeds: list[Seed] = field(repr=False)
    ideal: dict[str, float] = field(repr=False)
    notes: list[str] = field(repr=False)
    page: Path
    correct: str = field(default="orbit", kw_only=True)

    def values(self, key: str) -> Real:
        """One figure of all the seeds that were corrected. If they are of two methods, of the newer one's.

        Parameters
        ----------
        key : str
            Such as "emittance_y" or "aperture_x_low".

        Returns
        -------
        array

        Examples
        --------
        >>> ErrorStudy("ring", Errors(), [], {}, [], Path("report.html")).values("orbit_x").size
        0
        """
        return np.array([seed.figures[key] for seed in self._counted if key in seed.figures])

    @property
    def _counted(self) -> list[Seed]:
        newest = max((seed.method for seed in self.seeds), default=METHOD)
        return [seed for seed in self.seeds if seed.method == newest]

    @property
    def passed(self) -> bool:
        return any(not seed.failure for seed in self.seeds) and all(seed.codes_agree for seed in self.seeds)

    @property
    def summary(self) -> str:
        good = sum(not seed.failure for seed in self.seeds)
        text = f"{good} of {counted_noun(len(self.seeds), 'seed')} of {self.name} could be corrected."
        if older := len(self.seeds) - len(self._counted):
            text += f" The spread leaves out {counted_noun(older, 'seed')} of an earlier method."
        if all(seed.codes_agree for seed in self.seeds):
            checked = "orbits, beta and dispersion" if self.correct == "optics" else "orbits"
            return text + (f" pyAT and MAD-X agree on their {checked}." if good else "")
        differing = ", ".join(str(seed.seed) for seed in self.seeds if not seed.codes_agree)
        what = " and ".join(dict.fromkeys(name for seed in self.seeds for name in seed.disagreements))
        return f"{text} FAIL: MAD-X and pyAT differ in the {what} of these seeds: {differing}."

    def as_dict(self) -> dict[str, object]:
        """The data of `errors --json`."""
        data = {key: value for key, value in asdict(self).items() if key != "page"}
        data |= {"errors": self.errors._as_dict(), "seeds": [seed.as_dict() for seed in self.seeds]}
        return {"format": FORMAT_VERSION, "passed": self.passed, "summary": self.summary} | data

    def _repr_html_(self) -> str:
        return "".join(map(html_paragraph, (self.summary, *failures(self)))) + spread_table(self).as_html()


def failures(study: ErrorStudy) -> list[str]:
    return [f"Seed {seed.seed} failed: {seed.failure}." for seed in study.seeds if seed.failure]


def shown(key: str, value: float) -> str:
    """A figure in the unit of its label."""
    is_unbounded = key.startswith(("aperture", "clear")) and is_search_limit(value)
    return f"{'beyond ' * is_unbounded}{SEED_FIGURES[key][1] * value:.3g}"


def spread_table(study: ErrorStudy) -> Table:
    rows = []
    for key, (label, _) in SEED_FIGURES.items():
        values = study.values(key)
        if len(values):
            ideal = shown(key, study.ideal[key]) if key in study.ideal else ""
            rows.append((label, ideal, *(shown(key, value) for value in np.quantile(values, (0, 0.5, 1)))))
    return Table(("", "no errors", "least", "median", "most"), rows)


def steps_table(study: ErrorStudy) -> Table | None:
    """The median seed after each step. None for a study that has only one."""
    followed = [seed.steps for seed in study._counted if seed.steps]
    if not followed:
        return None
    names = list(followed[0])
    rows = []
    for key, (label, factor) in SEED_FIGURES.items():
        columns = [[steps[name][key] for steps in followed if key in steps[name]] for name in names]
        if any(columns):
            rows.append((label, *(f"{factor * np.median(each):.3g}" if each else "" for each in columns)))
    return Table(("the median after", *names), rows)


def errors_text(study: ErrorStudy) -> str:
    errors = study.errors
    text = (
        f"The rms errors, cut off at {errors.cutoff:g} sigma: magnets {1e6 * errors.magnet_offset:g} µm and "
        f"{1e6 * errors.magnet_roll:g} µrad, girders {1e6 * errors.girder_offset:g} µm and "
        f"{1e6 * errors.girder_roll:g} µrad, monitors {1e6 * errors.monitor_offset:g} µm; dipoles "
        f"{errors.dipole:g}, gradients {errors.gradient:g} and sextupoles {errors.sextupole:g} "
        "of their fields."
    )
    if study.correct == "optics":
        text += (
            f" The monitors have a noise of {1e6 * errors.monitor_noise:g} µm, gain errors of "
            f"{errors.monitor_gain:g} and rolls of {1e6 * errors.monitor_roll:g} µrad."
        )
    radius, systematic, random = errors.multipoles
    if errors.has_typical_multipoles:
        return f"{text} {TYPICAL_MULTIPOLES.format(1e3 * radius)}"
    for kind, harmonics in (("Systematic", systematic), ("Random", random)):
        if harmonics:
            listed = ", ".join(f"{name} = {size:g} in {main}s" for main, name, size in harmonics)
            text += f" {kind} multipoles at {1e3 * radius:g} mm: {listed}."
    return text
