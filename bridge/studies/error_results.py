"""The results of a study of errors, seed by seed and as their spread."""

from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np

from ..imperfections.errors import Errors
from ..support.arrays import Real
from ..support.tables import Shown
from ..support.text import counted_noun

FORMAT_VERSION = 1
METHOD = 2
"""Counts the changes of how a seed is corrected or measured. Seeds of two methods never share a figure."""
ORBIT_GAP = (1e-7, 0.02)
"""MAD-X's orbit may differ from pyAT's by so many metres, plus this part of the rms orbit. The two differ in
the terms of second order."""
BETA_GAP = (1e-3, 0.1)
"""β may differ by this fraction, plus this part of the rms β beat."""
DISPERSION_GAP = (1e-5, 0.1)
"""The dispersion may differ by so many metres, plus this part of its rms error. pyAT has exact bends here."""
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
class ErrorStudy(Shown):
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
