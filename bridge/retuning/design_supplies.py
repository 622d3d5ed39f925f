"""The strengths of a design that a retuning may change, and the design that holds the new ones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..achromats.working_point import fits_as_it_is, with_betas
from ..lattice.element import Element
from ..lattice.families import family_names, members
from ..lattice.model import Lattice
from ..lattice.separate_magnets import Magnet
from ..optics.linear import lattice_optics
from ..physics.figures import PEAK_UNITS
from ..plans.plans import Achromat
from ..rings.design import Design, arc_of, as_built, period_of, sextupoles_of, usage_of, with_sextupoles
from ..support.arrays import Real
from ..support.errors import InputError, MatchError
from ..support.keys import keys_of
from ..support.text import some_of
from .supplies import Supply, quantity_of

_HARMONIC = "harmonic"


class _Strength(NamedTuple):
    """One entry of a design's gradients, or of its sextupoles."""

    supply: Supply
    place: int
    is_straight: bool


def _is_straight(magnet: Magnet) -> bool:
    return not magnet.series[:, 0].any()


def _gradients(design: Design) -> list[_Strength]:
    """The gradients that may vary. In an achromat, any but the matching ones would leak dispersion."""
    if isinstance(design.ring, Achromat):
        arc = arc_of(design)
        names = [name.removeprefix(f"{design.name}_") for name in arc.quadrupole_names()]
        return [
            _Strength(Supply(names[place], quantity_of(1), k1), place, True)
            for place, k1 in enumerate(arc.layout.gradients)
        ]
    if design.magnets:
        return [
            _Strength(Supply(f"m{place + 1}", quantity_of(1), magnet.k1), place, _is_straight(magnet))
            for place, magnet in enumerate(design.magnets.half)
            if "q" in magnet.fields
        ]
    return [_Strength(Supply(f"k{n}", _HARMONIC, k), n, False) for n, k in enumerate(design.cell.k)]


def _added(values: ArrayLike, strengths: Sequence[_Strength], steps: Real) -> Real:
    """The values with a step added at the place of each strength."""
    changed = np.array(values, dtype=float)
    changed[[each.place for each in strengths]] += steps
    return changed


def _with_gradients(design: Design, strengths: Sequence[_Strength], steps: Real) -> Design:
    def added(values: Sequence[float]) -> tuple[float, ...]:
        return tuple(_added(values, strengths, steps).tolist())

    if isinstance(design.ring, Achromat):
        layout = arc_of(design).layout
        layout = replace(layout, gradients=added(layout.gradients))
        return replace(design, ring=replace(design.ring, layout=layout))
    if design.magnets:
        old = design.magnets.half
        half = [replace(each, k1=k1) for each, k1 in zip(old, added([each.k1 for each in old]), strict=True)]
        return replace(design, magnets=replace(design.magnets, half=tuple(half)))
    return replace(design, cell=replace(design.cell, k=added(design.cell.k)))


def _sextupoles(design: Design) -> list[_Strength]:
    """The sextupoles that may vary. Of a smooth magnet, only the mean is a current."""
    if not design.magnets:
        return [_Strength(Supply(f"m{n}", _HARMONIC, m), n, False) for n, m in enumerate(design.cell.m)]
    named = {f"m{n}": magnet for n, magnet in enumerate(design.magnets.half, 1)}
    if isinstance(design.ring, Achromat):
        named |= {f"e{n}": magnet for n, magnet in enumerate(arc_of(design).layout.end_magnets, 2)}
    found = []
    place = 0
    for name, magnet in named.items():
        if "s" in magnet.fields:
            found.append(_Strength(Supply(name, quantity_of(2), magnet.k2), place, _is_straight(magnet)))
            place += 1 + (len(magnet.profile.k2) if magnet.profile else 0)
    return found


def _with_its_own_targets(design: Design) -> Design:
    """An achromat whose plan asks for just what its magnets give, so that it is built as it stands."""
    assert isinstance(design.ring, Achromat)
    optics = lattice_optics(period_of(design))
    tune_x, tune_y, chromaticity_x, chromaticity_y = (
        round(value, 8) + 0.0 for value in (optics.tune_x, optics.tune_y, *optics.corrected())
    )
    plan = replace(
        design.ring,
        tunes=(tune_x, tune_y),
        fractional_tunes=None,
        chromaticity=(chromaticity_x, chromaticity_y),
    )
    arc = arc_of(replace(design, ring=plan))
    arc = with_betas(arc, arc.in_straights(optics.curves)[:, :2])
    if not fits_as_it_is(arc, design.limits):
        raise MatchError("With the new currents the achromat would not load as it stands. Move it less far.")
    return replace(design, ring=arc.plan)


def _check_beam_limits(before: Design, after: Design) -> None:
    """Refuse gradients that take the compaction or Jx past a limit which the ring had kept."""

    def passed(design: Design) -> dict[str, str]:
        optics = lattice_optics(period_of(design))
        limits = design.limits
        found = {}
        if abs(optics.momentum_compaction) < limits.min_abs_compaction:
            found["min_abs_compaction"] = f"a momentum compaction of {optics.momentum_compaction:.3g}"
        if limits.jx and not limits.jx[0] <= optics.jx <= limits.jx[1]:
            found["jx"] = f"Jx = {optics.jx:.4g}"
        return found

    for key, what in passed(after).items():
        if key not in passed(before):
            raise MatchError(f"The new currents would give {what}, which [limits] {key} forbids.")


@dataclass(frozen=True, eq=False)
class DesignSupplies:
    design: Design
    gradients: list[_Strength]
    sextupoles: list[_Strength]
    sextupole_note: str

    @property
    def gradient_supplies(self) -> list[Supply]:
        return [each.supply for each in self.gradients]

    @property
    def sextupole_supplies(self) -> list[Supply]:
        return [each.supply for each in self.sextupoles]

    def _changed(self, gradients: Real, sextupoles: Real) -> Design:
        design = _with_gradients(self.design, self.gradients, gradients)
        return with_sextupoles(design, _added(sextupoles_of(design), self.sextupoles, sextupoles))

    def period(self, gradients: Real, sextupoles: Real) -> Lattice:
        return period_of(self._changed(gradients, sextupoles))

    def usage(self, gradients: Real, sextupoles: Real) -> dict[str, float]:
        design = self._changed(gradients, sextupoles)
        limits = design.limits
        found = {}
        if isinstance(design.ring, Achromat):
            strongest = max(abs(each.supply.strength) for each in _gradients(design))
            found["quadrupole_per_m2"] = strongest / design.ring.strongest_quadrupole
        if not any(getattr(limits, name) for name in PEAK_UNITS):
            return found
        ratios = usage_of(design, period_of(design))
        return found | {keys_of(limits)[name].name: ratio for name, ratio in ratios.items()}

    def ring(self, gradients: Real, sextupoles: Real) -> Design:
        design = self._changed(gradients, sextupoles)
        if isinstance(design.ring, Achromat):
            return _with_its_own_targets(design)
        _check_beam_limits(self.design, design)
        return design


def _named(design: Design, strengths: list[_Strength], names: Sequence[str], kind: str) -> list[_Strength]:
    """The strengths of these names or patterns, which may begin with the design's name as in its files."""
    labels = [Element(each.supply.name, "marker") for each in strengths]
    chosen = set()
    for name in family_names(names):
        found = members(labels, name.lower().removeprefix(f"{design.name.lower()}_"))
        if not found:
            raise InputError(
                f"The design has no {kind} family {name!r} that can be retuned. "
                f"It has: {some_of([label.name for label in labels], 30) or 'none'}. "
                "In an exported lattice file, any magnet can be named."
            )
        chosen |= {label.name for label in found}
    return [each for each in strengths if each.supply.name in chosen]


def design_supplies(
    design: Design, tune_families: Sequence[str], chromatic_families: Sequence[str], moves_tunes: bool
) -> DesignSupplies:
    if not design.is_ring:
        raise InputError(
            f"{design.name!r} is a lone cell, which has no working point. Give it [ring] or [achromat]."
        )
    design = as_built(design)
    all_gradients = _gradients(design)
    gradients = [each for each in all_gradients if each.is_straight]
    if tune_families:
        gradients = _named(design, all_gradients, tune_families, "quadrupole")
    elif moves_tunes and len(gradients) < 2:
        raise InputError(
            f"The tunes need two families of straight quadrupoles, and the cells of {design.name!r} have "
            f"{len(gradients) or 'none'}. To change the gradients in its bends, name them with "
            f"`tune_families=`: it has {some_of([each.supply.name for each in all_gradients], 30)}."
        )
    all_sextupoles = _sextupoles(design)
    sextupoles = [each for each in all_sextupoles if each.is_straight]
    note = ""
    if chromatic_families:
        sextupoles = _named(design, all_sextupoles, chromatic_families, "sextupole")
    elif len(sextupoles) < 2:
        sextupoles = all_sextupoles
        note = (
            "The design lacks two families of straight sextupoles with dispersion, so the sextupole fields "
            "in its cells' bends set the chromaticity."
        )
    return DesignSupplies(design, gradients, sextupoles, note)
