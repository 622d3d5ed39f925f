"""Every quantity that is compared: its scale, its engine tolerance with the reason, and its cap.

A tolerance is a fraction of the quantity's scale. The cap bounds the slicing error: past it, a
lattice no longer stands for its cell. The nonlinear quantities have none: how well they must be kept
depends on what the lattice is for.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Literal

from mathieu_bridge.physics.beam_parameters import Optics
from mathieu_bridge.physics.nonlinear import RESONANCES
from mathieu_bridge.reports.labels import LABELS

Scale = Literal[
    "relative", "one", "tune", "chromatic", "path", "compaction", "i2", "dispersion", "alpha2", "terms"
]


@dataclass(frozen=True)
class Quantity:
    """One row of the comparison. The tolerance `engine` and the `cap` are fractions of the scale."""

    key: str
    label: str
    unit: str
    scale: Scale
    engine: float
    reason: str
    cap: float | None
    summed: bool = False
    """Grows with the number of cells, and is shown per cell."""


EXACT = "no approximation on either side; this allows for files saved with ten digits"
MATRICES = "pyAT, PTC and Xsuite integrate in steps, and pyAT takes its matrices by finite differences"
DIFFERENCES = "the engines differentiate the tune over a small step in momentum"
COMPACTION = (
    "it passes through zero, so it is judged against <|h|> max|D|; the engines take it by finite differences"
)
SECOND_ORDER = "a second difference of the path length, over momentum steps of 1e-5"
INTEGRALS = "the engines' own formulas for each magnet, and their physical constants"
TRACKED_TUNE = "a fit to turn-by-turn data; what is left is detuning at an amplitude of 2 nm"
TRACKED_CHROMATICITY = "the difference of two tracked tunes, 8e-6 apart in momentum"
ENVELOPE = (
    "in 6D the energy has a sawtooth around the ring and the cavity couples to the dispersion, which the "
    "integrals omit; MAD-X's EMIT damps only at the ends of a bend, so it gets long bends in pieces, and is "
    "allowed the computed rest; extreme cells get the further terms that the manual lists"
)
SYNCHROTRON = "as for 6D; EMIT leaves out the damping and pyAT the 1/gamma^2, so each has its own row"
DECAY = "a straight-line fit to 2 % of decay, on top of the 6D effects"

HIGHER_ORDERS = "pyAT's tunes, from finite differences, are differentiated up to three times"
PERTURBATION = (
    "the engines integrate in steps; it is judged against the size of the terms that make it up, which may "
    "cancel"
)
TRACKED_SHIFT = "what the window leaves of the beats between the resonances"

_TUNE_CAP = 5e-4
_CHROMATIC_CAP = 1e-2
_CAP = 0.02


def _figure(
    key: str, scale: Scale, engine: float, reason: str, cap: float | None, summed: bool = False
) -> Quantity:
    """A quantity that other tables show too, with the label that it has there."""
    label = LABELS[key].in_si()
    return Quantity(key, label.name, label.unit, scale, engine, reason, cap, summed)


def _planes(template: Quantity, planes: Iterable[str] = "xy") -> list[Quantity]:
    """One quantity for each plane, whose letters replace the {} in the key and the label."""
    return [replace(template, key=template.key.format(*p), label=template.label.format(*p)) for p in planes]


def _chromatic(stage: str, engine: float, reason: str) -> Iterator[Quantity]:
    """The chromaticity in x and y, for both Hamiltonians and for elegant's two kinds of faces."""
    for model in ("exact", "expanded", "edge_order_1", "edge_order_2"):
        key = f"{stage}_{model}_{{}}"
        label = f"{stage} chromaticity {{}}, {model.replace('_', ' ')}".removeprefix("corrected ")
        yield from _planes(Quantity(key, label, "", "chromatic", engine, reason, _CHROMATIC_CAP, True))


def _damping_times(key_prefix: str, label_prefix: str, engine: float, reason: str) -> list[Quantity]:
    key, label = key_prefix + "damping_time_{}", label_prefix + "damping time {}"
    return _planes(Quantity(key, label, "s", "relative", engine, reason, _CAP), "xys")


def _tune_shifts(key_prefix: str, label_prefix: str, engine: float, reason: str) -> list[Quantity]:
    key, label = key_prefix + "shift_{}{}", label_prefix + "dQ{}/dJ{}"
    return _planes(Quantity(key, label, "1/m", "terms", engine, reason, None, True), ("xx", "xy", "yy"))


_TABLE = [
    _figure("length", "relative", 1e-8, EXACT, 1e-12, summed=True),
    *_planes(Quantity("tune_{}", "tune {}", "", "tune", 1e-7, MATRICES, _TUNE_CAP, summed=True)),
    *_chromatic("natural", 1e-5, DIFFERENCES),
    *_chromatic("corrected", 1e-5, DIFFERENCES),
    *_planes(Quantity("beta_{}", "beta {} at s = 0", "m", "relative", 1e-5, MATRICES, _CAP)),
    Quantity("dispersion", "D at s = 0", "m", "dispersion", 1e-5, MATRICES, _CAP),
    Quantity("beta_residual", "largest beta residual", "", "one", 1e-5, MATRICES, _CAP),
    Quantity("dispersion_residual", "largest D residual", "", "one", 1e-5, MATRICES, _CAP),
    _figure("momentum_compaction", "compaction", 1e-6, COMPACTION, _CAP),
    _figure("second_order_compaction", "alpha2", 1e-3, SECOND_ORDER, _CAP),
    _figure("i1", "path", 1e-6, COMPACTION, _CAP, summed=True),
    _figure("i2", "relative", 1e-6, INTEGRALS, _CAP, summed=True),
    _figure("i3", "relative", 1e-6, INTEGRALS, _CAP, summed=True),
    _figure("i4", "i2", 1e-5, INTEGRALS, _CAP, summed=True),
    _figure("i5", "relative", 1e-4, INTEGRALS, _CAP, summed=True),
    _figure("emittance", "relative", 1e-4, INTEGRALS, _CAP),
    _figure("energy_spread", "relative", 1e-5, INTEGRALS, _CAP),
    _figure("energy_loss", "relative", 1e-6, INTEGRALS, _CAP, summed=True),
    *_planes(Quantity("j{}", "partition J{}", "", "one", 1e-5, INTEGRALS, _CAP), "xs"),
    *_damping_times("", "", 1e-5, INTEGRALS),
    *_planes(
        Quantity("tracked_tune_{}", "tracked tune {}", "", "tune", 1e-7, TRACKED_TUNE, _TUNE_CAP, summed=True)
    ),
    *_chromatic("tracked", 1e-4, TRACKED_CHROMATICITY),
    _figure("envelope_emittance", "relative", 5e-5, ENVELOPE, _CAP),
    _figure("envelope_energy_spread", "relative", 5e-5, ENVELOPE, _CAP),
    _figure("envelope_energy_loss", "relative", 5e-5, ENVELOPE, _CAP, summed=True),
    *_planes(Quantity("envelope_j{}", "6D partition J{}", "", "relative", 5e-5, ENVELOPE, _CAP), "xys"),
    *_damping_times("envelope_", "6D ", 5e-5, ENVELOPE),
    _figure("synchrotron_tune", "relative", 2e-4, SYNCHROTRON, None),
    Quantity(
        "synchrotron_tune_fast", "synchrotron tune, damped, v = c", "", "relative", 2e-4, SYNCHROTRON, None
    ),
    *_damping_times("tracked_", "tracked ", 2e-3, DECAY),
    *_planes(
        Quantity("xi{1}_{0}", "chromaticity {0}, order {1}", "", "terms", 2e-3, HIGHER_ORDERS, None, True),
        ("x2", "y2", "x3", "y3"),
    ),
    *_tune_shifts("", "", 1e-4, PERTURBATION),
    *_tune_shifts("tracked_", "tracked ", 1e-3, TRACKED_SHIFT),
    *(
        Quantity(key, f"driving term |{key}|", "1/sqrt(m)", "terms", 1e-5, PERTURBATION, None)
        for key in RESONANCES
    ),
]
QUANTITIES = {quantity.key: quantity for quantity in _TABLE}


def scale_of(quantity: Quantity, value: float, optics: Optics, largest_dispersion: float) -> float:
    """What a tolerance is a fraction of, for one cell (or a whole lattice that has no equal cells)."""
    compaction = math.sqrt(optics.i2 / optics.length) * largest_dispersion
    scales = {
        "relative": abs(value),
        "one": 1.0,
        "tune": max(1.0, value),
        "chromatic": max(1.0, *map(abs, optics.natural["exact"])),
        "path": compaction * optics.length,
        "compaction": compaction,
        "i2": max(optics.i2, abs(value)),
        "dispersion": largest_dispersion,
        "alpha2": max(abs(value), compaction),
    }
    return scales[quantity.scale] + 1e-30  # never zero
