"""A comparison of rings, as paragraphs and tables."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from ..comparison.results import BRIGHTNESS_UNIT, ComparedRing, Comparison, photon_text
from ..physics.undulator import USUAL_UNIT
from ..studies.light import current_text
from ..support.tables import Block, Table
from . import account, labelled
from .labels import label_of, named, table_of
from .rings import review_keys, scalars
from .studies import aperture_table, spread_of

_OF_A_STUDY = (
    *("corrected", "seeds_corrected"),
    *("orbit_x", "orbit_y", "corrector_max_x", "corrector_max_y", "beta_beat_x", "beta_beat_y"),
    *("emittance_x", "emittance_y", "aperture_x_high", "aperture_x_low", "aperture_y"),
    *("acceptance_least", "stored_emittance_x", "touschek_lifetime", "lifetime"),
)
_LIFETIMES = ("touschek_lifetime", "gas_lifetime", "lifetime")
_NO_PARAMETERS = ("energy", "length", "emittance", "straight", "cells_per_arc", "beta_x", "beta_y")
"""These are key figures, or only our own rings have them."""


def undulator_text(found: Comparison) -> str:
    undulator = found.undulator
    return (
        f"The undulator is {undulator.length:g} m long, with a period of {1e3 * undulator.period:g} mm and "
        f"K up to {undulator.k:g}. Brightness is in {BRIGHTNESS_UNIT} bandwidth, "
        f"{current_text(found.current)}."
    )


def _figures(ring: ComparedRing) -> dict[str, Any]:
    """The figures of a ring's beam, light and straights, by the keys of `LABELS`."""
    lengths = [source.length for source in ring.sources]
    return {
        **{key: ring.figures[key] for key in ("energy", "length", "emittance")},
        **ring.beam,
        **(ring.light or {}),
        "brightness": ring.light and ring.light["brightness"] / USUAL_UNIT,
        "floor_shift": ring.floor_shift,
        **{key: getattr(ring.lifetime, key, None) for key in _LIFETIMES},
        "free_length": ring.free_length,
        "length_of_straights": math.fsum(lengths),
        "straights": len(lengths),
        "longest_straight": max(lengths, default=None),
        "the_undulator's_straight": ring.straight,
    }


def _with_errors(ring: ComparedRing) -> dict[str, str]:
    if not (study := ring.study):
        return {}
    least, median, most = spread_of(study).values()
    texts = {
        key: text + f" ({least[key]} to {most[key]})" * (least[key] != most[key])
        for key, text in median.items()
    }
    counted = f"{len(study.values('orbit_x'))} of {len(study.seeds)}"
    return texts | {"corrected": study.correct, "seeds_corrected": counted}


def ring_tables(found: Comparison) -> list[Table]:
    """The tables with a column for each ring. The first has the key figures."""

    def table(title: str, keys: Iterable[Any], of: Callable[[ComparedRing], Any] = _figures) -> Table:
        return table_of({ring.label: of(ring) for ring in found.rings}, keys, missing="-", title=title)

    at_photon = f"{{}} at {photon_text(found)}"
    key_figures = [
        *("energy", *named("circumference", "length"), "emittance"),
        *(named(f"emittance {current_text(found.current)}", "emittance_x") if found.current else ()),
        *(*named(at_photon, "brightness", "coherent_fraction"), "floor_shift", *_LIFETIMES),
    ]
    light = [
        *("emittance_y", "energy_spread", "bunch_length", "harmonic_voltage", "harmonic_phase"),
        *("microwave_limit", "the_undulator's_straight", *named(at_photon, "harmonic", "k", "flux")),
    ]
    tables = [
        table("Key figures", key_figures),
        table("Optics and peak fields", review_keys("exact", _NO_PARAMETERS), lambda r: scalars(r.figures)),
        table("Room", ["free_length", "length_of_straights", "straights", "longest_straight"]),
        table(f"Beam and light, {current_text(found.current)}", light),
    ]
    if apertures := {ring.label: ring.aperture for ring in found.rings if ring.aperture}:
        tables.append(replace(aperture_table(apertures, "aperture"), title="Without errors"))
    if any(ring.study for ring in found.rings):
        tables.append(table("With errors: the median seed, and the range", _OF_A_STUDY, _with_errors))
    return tables


def sources_table(ring: ComparedRing) -> Table:
    """The beam in each straight. Straights that print alike share a row."""
    labels = {key: label_of(key) for key in ("size_x", "size_y", "divergence_x", "divergence_y")}
    numbers: dict[tuple[str, ...], list[int]] = {}
    for number, source in enumerate(ring.sources, 1):
        beam = (label.text(getattr(source, key)) for key, label in labels.items())
        numbers.setdefault((f"{source.length:.2f}", *beam), []).append(number)
    rows = []
    for texts, alike in numbers.items():
        is_all = len(numbers) == 1 and len(alike) > 1
        label = f"all {len(alike)}" if is_all else ", ".join(map(str, alike))
        rows.append((label, f"{ring.sources[alike[0] - 1].s:.2f}", *texts))
    headings = ("straight", "first s [m]", "l [m]", *(label.heading for label in labels.values()))
    return Table(headings, rows, title=f"The rms beam in the straights of {ring.label}")


@account.register
def _comparison(found: Comparison) -> list[Block]:
    tables = [*ring_tables(found), *map(sources_table, found.rings)]
    return [found.summary, *tables, undulator_text(found), *labelled("note", found.notes)]
