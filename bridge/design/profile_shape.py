"""Smooth magnets with gaps between them, as the variables of a search."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..lattice.separate_magnets import Magnet, Magnets, Profile, cosines, shares_in_half_cell
from ..optimisation.problem import Batch, Constraints, Point, Vary, as_batch, vary
from ..support.arrays import Real
from .batch_optics import Pieces, Size, joined
from .field_margins import field_margins
from .limits import Limits
from .magnet_shape import require_lengths

_NAMES = ("dipole", "gradient", "sextupole", "octupole")
_POINTS_IN_A_WINDOW = 8
_SHORTEST_PART = 0.02
"""Of the cell's length."""


def _units(size: Size) -> Real:
    """[row, order]: what turns normalised values into h, K1, K2 and K3.

    The first three are those of a Mathieu cell. A unit of the octupole kicks as one of the sextupole at an
    offset of a third of Lθ, which is several times the dispersion.
    """
    curvature = size.angle / size.length
    wave = math.pi / size.length
    mu = wave**4 / curvature
    return np.column_stack((curvature, wave**2, 2 * mu, 6 * mu / (size.length * size.angle / 3)))


def smooth_magnets(
    fields: Callable[[Real], Real],
    length: float,
    gap: float,
    count: int,
    parts: Sequence[float],
    harmonics: int,
    slices: int,
    straight: float = 0.0,
) -> Magnets:
    """Magnets that follow given fields, as the start of a search. Their angles need not add up to anything.

    Parameters
    ----------
    fields : function
        From s [m] to the integrals of h, K1 and K2 up to there, as [order, point].
    length, gap : float
        Of the cell, and of each of its gaps [m].
    count : int
        The number of magnets, which is that of the gaps.
    parts : sequence of float
        In which proportion the magnets share the first half of the cell.
    harmonics, slices : int
        The half cell's terms beyond the means, and the whole cell's slices. The longer magnets get more.
    straight : float
        As in `Magnets`.
    """
    shares = np.array(parts) / sum(parts)
    lengths = shares * (length - count * gap - straight) / 2
    starts = np.cumsum([0.0, *(lengths[:-1] + gap)])
    # Each magnet takes over the fields up to the middle of the next gap.
    borders = [0.0, *(starts[1:] - gap / 2), length / 2]
    cuts = np.diff(np.round(np.cumsum([0, *shares]) * (slices // 2 - 2 * len(parts)))).astype(int) + 2
    magnets = []
    for index, part in enumerate(shares_in_half_cell(count).tolist()):
        terms = 1 + min(max(1, round(harmonics * shares[index])), max(1, cuts[index] // 2))
        edges = starts[index] + lengths[index] * np.linspace(0, 1, 65)
        edges[[0, -1]] = borders[index : index + 2]
        values = np.diff(fields(edges)) / lengths[index] * 64
        series = np.linalg.lstsq(cosines((np.arange(64) + 0.5) / 64, terms), values.T)[0]
        h, k1, k2 = series.T.tolist()
        whole = float(lengths[index] / part)
        profile = Profile(slices=int(cuts[index]), h=h[1:], k1=k1[1:], k2=k2[1:], k3=(0.0,) * (terms - 1))
        magnets.append(Magnet(whole, h[0] * whole, k1[0], k2[0], profile=profile))
    return Magnets(count, gap, tuple(magnets), _SHORTEST_PART * length, straight=straight)


@dataclass(frozen=True)
class ProfileShape:
    """The variables are each magnet's share of the cell's length, and the normalised terms of its fields.

    The longest magnet takes the length and the angle that the others leave.
    """

    start: Magnets
    free_octupoles: bool = False

    @cached_property
    def _shares(self) -> Real:
        return shares_in_half_cell(self.start.count)

    @cached_property
    def _main(self) -> int:
        return int(np.argmax(self._shares * [magnet.length for magnet in self.start.half]))

    @cached_property
    def _firsts(self) -> list[int]:
        """Where each magnet's terms begin in a group of variables, and where the last one's end."""
        return list(np.cumsum([0, *(len(magnet.series) for magnet in self.start.half)]).tolist())

    def variables(self, angle: float | None = None) -> dict[str, Vary]:
        """`angle` [rad] is the cell's, if the start has not quite that."""
        size = Size(np.array([self.start.length]), np.array([angle or self.start.angle]))
        terms = np.vstack([magnet.series for magnet in self.start.half]) / _units(size)
        lengths = self._shares * [magnet.length for magnet in self.start.half] / self.start.length
        found = {name: vary(values, 0.2, -2000, 2000) for name, values in zip(_NAMES, terms.T, strict=True)}
        found["dipole"] = found["dipole"].held(np.arange(len(terms)) == self._firsts[self._main])
        found["octupole"] = found["octupole"].held(not self.free_octupoles)
        return found | {
            "lengths": vary(lengths, 0.02, _SHORTEST_PART).held(np.arange(len(lengths)) == self._main)
        }

    def _parts(self, batch: Batch, size: Size) -> Iterator[tuple[Real, Real, int]]:
        """For each magnet: its length [m] in the half cell, its series [row, term, order], and its slices."""
        main = self._main
        lengths = batch["lengths"] * size.length[:, None]
        lengths[:, main] += (size.length - self.start.free_length) / 2 - lengths.sum(axis=1)
        terms = np.stack([batch[name] for name in _NAMES], axis=-1) * _units(size)[:, None]
        angle = (lengths * terms[:, self._firsts[:-1], 0]).sum(axis=1)
        terms[:, self._firsts[main], 0] += (size.angle / 2 - angle) / lengths[:, main]
        for index, magnet in enumerate(self.start.half):
            assert magnet.profile is not None
            yield (
                lengths[:, index],
                terms[:, self._firsts[index] : self._firsts[index + 1]],
                magnet.profile.slices,
            )

    def magnets(self, point: Point, length: float, angle: float) -> Magnets:
        batch = as_batch(point)
        half = []
        for share, (lengths, series, slices) in zip(
            self._shares, self._parts(batch, Size.of_each_row(batch, length, angle)), strict=True
        ):
            require_lengths(lengths)
            h, k1, k2, k3 = series[0].T.tolist()
            whole = float(lengths[0] / share)
            profile = Profile(slices=slices, h=h[1:], k1=k1[1:], k2=k2[1:], k3=k3[1:])
            half.append(Magnet(whole, h[0] * whole, k1[0], k2[0], k3=k3[0], profile=profile))
        return replace(self.start, half=tuple(half))

    def half_cell(self, batch: Batch, size: Size) -> Pieces:
        nothing = np.zeros((len(size.length), 1))
        gap = Pieces(
            nothing + self.start.gaps[0], nothing, nothing, nothing, nothing[..., None].repeat(2, -1), nothing
        )
        row = []
        for length, series, slices in self._parts(batch, size):
            step = np.repeat(length[:, None] / slices, slices, axis=1)
            h, k1, _, k3 = np.moveaxis(
                cosines((np.arange(slices) + 0.5) / slices, series.shape[1]) @ series, -1, 0
            )
            mu = series[..., 2] @ cosines(np.arange(slices + 1) / slices, series.shape[1]).T / 2
            end_kicks = np.stack((mu[:, :-1], mu[:, 1:]), axis=-1) * step[..., None] / 2
            row += [Pieces(step, h, k1, 0 * step, end_kicks, k3 / 6), gap]
        row[-1] = gap._replace(length=(gap.length * (self.start.count % 2) + self.start.straight) / 2)
        return joined(*row)

    def margins(self, batch: Batch, size: Size, energy: float, limits: Limits) -> Constraints:
        parts = list(self._parts(batch, size))
        fields = []
        for _, series, _ in parts:
            terms = series.shape[1]
            fields.append(
                cosines(np.linspace(0, 1, 3 * terms * _POINTS_IN_A_WINDOW), terms) @ series / (1, 1, 2, 6)
            )
        along = np.concatenate(fields, axis=1)
        main_length = parts[self._main][0]
        return {
            "shortest magnet": main_length / size.length - _SHORTEST_PART,
            **field_margins(along, energy, limits, along.shape[1] // _POINTS_IN_A_WINDOW),
        }
