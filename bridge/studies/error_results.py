"""The results of a study of errors, seed by seed and as their spread."""

from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np

from ..imperfections.errors import Errors
from ..support.arrays import Real
from ..support.tables import Table, html_paragraph
from ..support.text import counted_noun

FORMAT_VERSION = 1
SEED_FIGURES = {
    "orbit_x": ("rms orbit x [µm]", 1e6),
    "orbit_y": ("rms orbit y [µm]", 1e6),
    "reading_x": ("rms monitor reading x [µm]", 1e6),
    "reading_y": ("rms monitor reading y [µm]", 1e6),
    "corrector_rms_x": ("rms corrector x [µrad]", 1e6),
    "corrector_rms_y": ("rms corrector y [µrad]", 1e6),
    "corrector_max_x": ("strongest corrector x [µrad]", 1e6),
    "corrector_max_y": ("strongest corrector y [µrad]", 1e6),
    "beta_beat_x": ("rms beta beat x [%]", 100),
    "beta_beat_y": ("rms beta beat y [%]", 100),
    "emittance_x": ("emittance x [pm]", 1e12),
    "emittance_y": ("emittance y [pm]", 1e12),
    "aperture_x_high": ("aperture x, outwards [mm]", 1e3),
    "aperture_x_low": ("aperture x, inwards [mm]", 1e3),
    "aperture_y": ("aperture y [mm]", 1e3),
    "madx_orbit_gap": ("largest orbit gap to MAD-X [µm]", 1e6),
}
"""Each figure's label, and the factor to that unit."""
ORBIT_GAP = (1e-7, 0.02)
"""MAD-X's orbit may differ from pyAT's by so many metres, plus this part of the rms orbit. The two differ in
the terms of second order."""


@dataclass(frozen=True)
class Seed:
    seed: int
    failure: str | None
    """The step at which the ring could not be brought into operation."""
    figures: dict[str, float]

    @property
    def codes_agree(self) -> bool:
        if self.failure:
            return True
        floor, part = ORBIT_GAP
        return self.figures["madx_orbit_gap"] <= floor + part * max(
            self.figures["orbit_x"], self.figures["orbit_y"]
        )


@dataclass(frozen=True)
class ErrorStudy:
    """A ring with many seeds of errors, each corrected.

    Attributes
    ----------
    name : str
    errors : Errors
    seeds : list
        Each has its `seed`, its `failure` or None, and its `figures` in SI units.
    ideal : dict
        The emittance and the aperture without errors.
    notes : list of str
    page : Path
        The report.
    summary : str
    passed : bool
        Whether some seed was corrected, and pyAT and MAD-X agree on the orbit of each that was.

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

    def values(self, key: str) -> Real:
        """One figure of all the seeds that were corrected.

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
        return np.array([seed.figures[key] for seed in self.seeds if key in seed.figures])

    @property
    def passed(self) -> bool:
        return any(not seed.failure for seed in self.seeds) and all(seed.codes_agree for seed in self.seeds)

    @property
    def summary(self) -> str:
        good = sum(not seed.failure for seed in self.seeds)
        text = f"{good} of {counted_noun(len(self.seeds), 'seed')} of {self.name} could be corrected."
        if all(seed.codes_agree for seed in self.seeds):
            return text + (" pyAT and MAD-X agree on their orbits." if good else "")
        differing = ", ".join(str(seed.seed) for seed in self.seeds if not seed.codes_agree)
        return f"{text} FAIL: MAD-X and pyAT differ in the orbit of these seeds: {differing}."

    def as_dict(self) -> dict[str, object]:
        """The data of `errors --json`."""
        data = {key: value for key, value in asdict(self).items() if key != "page"}
        return {"format": FORMAT_VERSION, "passed": self.passed, "summary": self.summary} | data

    def _repr_html_(self) -> str:
        return "".join(map(html_paragraph, (self.summary, *failures(self)))) + spread_table(self).as_html()


def failures(study: ErrorStudy) -> list[str]:
    return [f"Seed {seed.seed} failed: {seed.failure}." for seed in study.seeds if seed.failure]


def spread_table(study: ErrorStudy) -> Table:
    rows = []
    for key, (label, factor) in SEED_FIGURES.items():
        values = factor * study.values(key)
        if len(values):
            ideal = f"{factor * study.ideal[key]:.3g}" if key in study.ideal else ""
            rows.append((label, ideal, *(f"{value:.3g}" for value in np.quantile(values, (0, 0.5, 1)))))
    return Table(("", "no errors", "least", "median", "most"), rows)


def errors_text(errors: Errors) -> str:
    return (
        f"The rms errors, cut off at {errors.cutoff:g} sigma: magnets {1e6 * errors.magnet_offset:g} µm and "
        f"{1e6 * errors.magnet_roll:g} µrad, girders {1e6 * errors.girder_offset:g} µm and "
        f"{1e6 * errors.girder_roll:g} µrad, monitors {1e6 * errors.monitor_offset:g} µm; dipoles "
        f"{errors.dipole:g}, gradients {errors.gradient:g} and sextupoles {errors.sextupole:g} "
        "of their fields."
    )
