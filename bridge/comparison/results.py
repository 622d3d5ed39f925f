"""The result of a comparison of rings."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from ..lattice.model import Lattice
from ..physics.operation import Operation
from ..physics.undulator import Light, Undulator
from ..rings.design import Design
from ..rings.summary import cell_figures
from ..studies.error_results import ErrorStudy
from ..studies.lifetime_results import Lifetime
from ..studies.light import SourceBeam, current_text
from ..support.tables import Shown

FORMAT_VERSION = 1
BRIGHTNESS_UNIT = "photons/s/mm²/mrad²/0.1 %"


@dataclass(frozen=True, eq=False, kw_only=True)
class ComparedRing:
    """One ring of a `Comparison`, whose docstring describes the fields."""

    label: str
    lattice: Lattice
    design: Design | None = field(repr=False)
    figures: dict[str, Any] = field(repr=False)
    operation: Operation = field(repr=False)
    free_length: float
    beam: dict[str, float]
    sources: list[SourceBeam] = field(repr=False)
    floor_shift: float | None = None
    straight: int | None = None
    spectrum: Light | None = field(default=None, repr=False)
    light: dict[str, float] | None = None
    aperture: dict[str, float] | None = None
    lifetime: Lifetime | None = field(default=None, repr=False)
    study: ErrorStudy | None = field(default=None, repr=False)

    def as_dict(self) -> dict[str, Any]:
        data = dict(self.figures)
        if self.design:
            data = cell_figures(self.design) | data | {"ring": self.figures}
        for key in ("label", "free_length", "floor_shift", "beam", "straight", "light", "aperture"):
            data[key] = getattr(self, key)
        data["sources"] = [source._asdict() for source in self.sources]
        data["spectrum"] = None
        if self.spectrum:
            data["spectrum"] = {key: values.tolist() for key, values in self.spectrum._asdict().items()}
        data["lifetime"] = self.lifetime and self.lifetime.as_dict()
        data["errors"] = self.study and _study_as_dict(self.study)
        return data


def _study_as_dict(study: ErrorStudy) -> dict[str, Any]:
    keys = dict.fromkeys(key for seed in study.seeds for key in seed.figures)
    spread = {}
    for key in keys:
        least, median, most = np.quantile(study.values(key), (0, 0.5, 1)).tolist()
        spread[key] = {"least": least, "median": median, "most": most}
    return {
        "name": study.name,
        "correct": study.correct,
        "passed": study.passed,
        "seeds": len(study.seeds),
        "corrected": sum(not seed.failure for seed in study.seeds),
        "figures": spread,
    }


@dataclass(frozen=True, eq=False)
class Comparison(Shown):
    """Rings side by side, in SI units and eV. Jupyter shows its tables.

    Attributes
    ----------
    rings : list
        In the order given. Each has its `label`, `lattice`, `figures` (those of `ring_figures`),
        `free_length` and `floor_shift` [m]; its `operation`; the `beam`'s emittances and energy spread,
        and with a current its length and Boussard's limit; `sources`, one for each straight;
        the number of the undulator's `straight`, counted from 1, with its `spectrum` and its
        `light` at `photon_energy`; and `aperture`, `lifetime` and `study`. What it lacks is None.
    undulator : Undulator
    photon_energy : float
        At which the tables give the light [eV].
    current : float or None
        [A]. With None the beams are those of no current, and the light is scaled to 100 mA.
    notes : list of str
    summary : str
        The verdict in a sentence or two.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> from mathieu_bridge.rings import compare_rings
    >>> host = read_lattice("lattices/host.opa")
    >>> len(compare_rings([host, host]).rings[1].sources)
    8
    """

    rings: list[ComparedRing] = field(repr=False)
    undulator: Undulator
    photon_energy: float
    current: float | None
    notes: list[str] = field(repr=False)

    @property
    def summary(self) -> str:
        return " ".join(verdict(self))

    def as_dict(self) -> dict[str, Any]:
        """The data of `compare --json`."""
        return {
            "format": FORMAT_VERSION,
            "summary": self.summary,
            "current": self.current,
            "undulator": asdict(self.undulator),
            "photon_energy": self.photon_energy,
            "rings": [ring.as_dict() for ring in self.rings],
            "notes": self.notes,
        }


def photon_text(found: Comparison) -> str:
    return f"{found.photon_energy / 1e3:.4g} keV"


def _on_emittance(found: Comparison) -> str:
    first = found.rings[0]
    lowest, second, *_ = sorted(found.rings, key=lambda ring: ring.beam["emittance_x"])
    when = "at no current" if found.current is None else current_text(found.current)
    least = 1e12 * lowest.beam["emittance_x"]
    if max(1e12 * ring.beam["emittance_x"] for ring in found.rings) < 1.001 * least:
        return f"The rings have the same emittance {when}, {least:.4g} pm."
    other = second if lowest is first else first
    return (
        f"{lowest.label} has the lowest emittance {when}: {least:.4g} pm, against "
        f"{1e12 * other.beam['emittance_x']:.4g} pm in {other.label}."
    )


def verdict(found: Comparison) -> list[str]:
    """The ring of lowest emittance, and the brightest, each against the first or else the next best."""
    said = [_on_emittance(found)]
    brightness = {ring.label: ring.light["brightness"] for ring in found.rings if ring.light}
    if len(brightness) > 1:
        best, other, *rest = sorted(brightness, key=lambda label: -brightness[label])
        if found.rings[0].label in rest:
            other = found.rings[0].label
        ratio = brightness[best] / brightness[other]
        times = "as bright as" if ratio < 1.005 else f"{ratio:.3g} times as bright as"
        said.append(f"At {photon_text(found)}, {best} is {times} {other}.")
    return said
