"""A comparison of rings in words and as tables, for the terminal, the page and Jupyter."""

from collections.abc import Callable

import numpy as np

from ..physics.figures import designers_table
from ..physics.undulator import USUAL_UNIT
from ..studies.aperture_figures import aperture_table
from ..studies.error_results import SEED_FIGURES, shown
from ..support.tables import Table
from .results import NOMINAL_CURRENT, ComparedRing, Comparison

BRIGHTNESS_UNIT = "photons/s/mm²/mrad²/0.1 %"
_MISSING = "-"
_OF_A_STUDY = (
    *("orbit_x", "orbit_y", "corrector_max_x", "corrector_max_y", "beta_beat_x", "beta_beat_y"),
    *("emittance_x", "emittance_y", "aperture_x_high", "aperture_x_low", "aperture_y"),
    *("acceptance_least", "stored_emittance_x", "touschek_lifetime"),
)


def current_text(found: Comparison) -> str:
    if found.current is None:
        return f"for {1e3 * NOMINAL_CURRENT:g} mA without IBS"
    return f"at {1e3 * found.current:g} mA with IBS"


def photon_text(found: Comparison) -> str:
    return f"{found.photon_energy / 1e3:.4g} keV"


def undulator_text(found: Comparison) -> str:
    undulator = found.undulator
    return (
        f"The undulator is {undulator.length:g} m long, with a period of {1e3 * undulator.period:g} mm and "
        f"K up to {undulator.k:g}. Brightness is in {BRIGHTNESS_UNIT} bandwidth, {current_text(found)}."
    )


def _on_emittance(found: Comparison) -> str:
    first = found.rings[0]
    lowest, second, *_ = sorted(found.rings, key=lambda ring: ring.beam["emittance_x"])
    when = "at no current" if found.current is None else current_text(found)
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


def _row(
    found: Comparison, label: str, value: Callable[[ComparedRing], float | None], factor: float, form: str
) -> tuple[str, ...]:
    values = [value(ring) for ring in found.rings]
    return label, *(_MISSING if each is None else format(factor * each, form) for each in values)


def _table(found: Comparison, rows: list[tuple[str, ...]]) -> Table:
    filled = [row for row in rows if set(row[1:]) != {_MISSING}]
    return Table(("", *(ring.label for ring in found.rings)), filled)


def _of_light(key: str) -> Callable[[ComparedRing], float | None]:
    return lambda ring: ring.light[key] if ring.light else None


def key_figures(found: Comparison) -> Table:
    """What a committee asks first."""
    at = photon_text(found)
    rows = [
        _row(found, "energy [GeV]", lambda ring: ring.lattice.energy, 1e-9, ".4g"),
        _row(found, "circumference [m]", lambda ring: ring.lattice.length, 1, ".6g"),
        _row(found, "emittance [pm]", lambda ring: ring.figures["emittance"], 1e12, ".4g"),
    ]
    if found.current:
        label = f"emittance {current_text(found)} [pm]"
        rows.append(_row(found, label, lambda ring: ring.beam["emittance_x"], 1e12, ".4g"))
    rows += [
        _row(found, f"brightness at {at}", _of_light("brightness"), 1 / USUAL_UNIT, ".2e"),
        _row(found, f"coherent fraction at {at} [%]", _of_light("coherent_fraction"), 100, ".3g"),
        _row(found, "shift on the floor [mm]", lambda ring: ring.floor_shift, 1e3, ".2f"),
        _row(found, "Touschek lifetime [h]", _lifetime, 1 / 3600, ".3g"),
    ]
    return _table(found, rows)


def _lifetime(ring: ComparedRing) -> float | None:
    return ring.lifetime.touschek_lifetime if ring.lifetime else None


def _parameters(found: Comparison) -> Table:
    """Optics and peak fields, without the rows of `key_figures` and those that only our own rings have."""
    table = designers_table({ring.label: ring.figures for ring in found.rings})
    left_out = ("energy [", "circumference", "emittance", "straight", "cells in", "beta")
    rows = [(row[0], *(text or _MISSING for text in row[1:])) for row in table.rows]
    return _table(found, [row for row in rows if not row[0].startswith(left_out)])


def _room(found: Comparison) -> Table:
    def lengths(ring: ComparedRing) -> list[float]:
        return [source.length for source in ring.sources]

    rows = [
        _row(found, "free length between magnets [m]", lambda ring: ring.free_length, 1, ".2f"),
        _row(found, "of that, in straights [m]", lambda ring: sum(lengths(ring)), 1, ".2f"),
        _row(found, "straights", lambda ring: len(ring.sources), 1, ".0f"),
        _row(found, "longest straight [m]", lambda ring: max(lengths(ring), default=None), 1, ".2f"),
    ]
    return _table(found, rows)


def _beam_and_light(found: Comparison) -> Table:
    at = photon_text(found)
    rows = [
        _row(found, "emittance y [pm]", lambda ring: ring.beam["emittance_y"], 1e12, ".4g"),
        _row(found, "energy spread [%]", lambda ring: ring.beam["energy_spread"], 100, ".4g"),
        _row(found, "the undulator's straight", lambda ring: ring.straight, 1, ".0f"),
        _row(found, f"harmonic at {at}", _of_light("harmonic"), 1, ".0f"),
        _row(found, f"K at {at}", _of_light("k"), 1, ".3f"),
        _row(found, f"flux at {at} [photons/s/0.1 %]", _of_light("flux"), 1, ".2e"),
    ]
    return _table(found, rows)


def _with_errors(found: Comparison) -> Table:
    columns = []
    for ring in found.rings:
        column = {}
        if study := ring.study:
            column["corrected"] = study.correct
            column["seeds corrected"] = f"{len(study.values('orbit_x'))} of {len(study.seeds)}"
            for key in _OF_A_STUDY:
                if len(values := study.values(key)):
                    least, median, most = (shown(key, value) for value in np.quantile(values, (0, 0.5, 1)))
                    column[SEED_FIGURES[key][0]] = (
                        median if least == most else f"{median} ({least} to {most})"
                    )
        columns.append(column)
    labels = ["corrected", "seeds corrected", *(SEED_FIGURES[key][0] for key in _OF_A_STUDY)]
    return _table(found, [(label, *(each.get(label, _MISSING) for each in columns)) for label in labels])


def _sources(ring: ComparedRing) -> Table:
    """Straights that print alike share a row."""
    numbers: dict[tuple[str, ...], list[int]] = {}
    for number, source in enumerate(ring.sources, 1):
        beam = (source.size_x, source.size_y, source.divergence_x, source.divergence_y)
        texts = (f"{source.length:.2f}", *(f"{1e6 * value:.3g}" for value in beam))
        numbers.setdefault(texts, []).append(number)
    rows = []
    for texts, alike in numbers.items():
        is_all = len(numbers) == 1 and len(alike) > 1
        label = f"all {len(alike)}" if is_all else ", ".join(map(str, alike))
        rows.append((label, f"{ring.sources[alike[0] - 1].s:.2f}", *texts))
    headings = ("straight", "first s [m]", "l [m]", "x [µm]", "y [µm]", "x' [µrad]", "y' [µrad]")
    return Table(headings, rows)


def details(found: Comparison) -> dict[str, Table]:
    """By title: the tables with a column for each ring, other than the key figures."""
    titled = {
        "Optics and peak fields": _parameters(found),
        "Room": _room(found),
        f"Beam and light, {current_text(found)}": _beam_and_light(found),
    }
    if apertures := {ring.label: ring.aperture for ring in found.rings if ring.aperture}:
        titled["Without errors"] = aperture_table(apertures, "aperture")
    if any(ring.study for ring in found.rings):
        titled["With errors: the median seed, and the range"] = _with_errors(found)
    return titled


def source_tables(found: Comparison) -> dict[str, Table]:
    return {f"The rms beam in the straights of {r.label}": _sources(r) for r in found.rings if r.sources}


def tables(found: Comparison) -> dict[str, Table]:
    return {"Key figures": key_figures(found)} | details(found) | source_tables(found)
