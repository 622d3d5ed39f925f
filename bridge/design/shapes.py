"""The three shapes of a cell as the variables of a search: harmonics, uniform magnets and smooth magnets."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..fourier.cell import Cell
from ..lattice.separate_magnets import (
    FIELD_LETTERS,
    Magnet,
    Magnets,
    Profile,
    cosines,
    order_along,
    shares_in_half_cell,
)
from ..optimisation.problem import Batch, Constraints, InfeasibleError, Point, Vary, as_batch, vary
from ..physics.constants import rigidity
from ..support.arrays import Complex, Real
from .batch_optics import Pieces, Size, joined, thick_pieces
from .field import harmonic_growth
from .limits import Limits

_POINTS_IN_A_WINDOW = 8
_PARTS = 5
"""Each magnet is followed in so many pieces."""
_MAGNET_NAMES = ("lengths", "angles", "gradients", "sextupoles")
LENGTH, ANGLE, K1, MU = range(4)
"""The places of those four on the last axis of an array of magnets."""
_SCALES = (0.02, 0.05, 0.2, 0.3)
_LOWEST = (1e-3, -20, -200, -2000)
_END_WEIGHTS = (3.0, 0.0, 0.02, 0.05)
_ORDER_NAMES = ("dipole", "gradient", "sextupole", "octupole")
SHORTEST_PART = 0.02
"""The shortest smooth magnet, as a fraction of the cell's length."""
# Around the pole radius, the field has at most four extremes. Each lobe of sin 3φ is searched for one.
_LOBES = 3
_ANGLES = 48
_ORDERS = np.arange(1.0, 5.0)
_AROUND = np.sin(np.outer(_ORDERS, (np.arange(_LOBES * _ANGLES) + 0.5) * np.pi / (_LOBES * _ANGLES)))
"""[order, angle]: the radial field of a unit of each order."""
_WHOLE_FIELD = np.exp(1j * np.outer(_ORDERS - 1, np.linspace(0, np.pi, _LOBES * _ANGLES)))
"""[order, angle]: By + iBx of a unit of each order."""


def _peaks_on_axis(values: Real, windows: int) -> Real:
    """The largest |value| in each window of points. The first row chooses the point for all."""
    grouped = np.abs(values).reshape(len(values), windows, -1)
    return grouped[:, np.arange(windows), grouped[0].argmax(axis=1)]


def _peaks_on_pole(poles: Real, windows: int, waves: Real | Complex = _AROUND) -> Real:
    """The largest field on the pole radius in each window and lobe; `poles` is [row, point, order]."""
    width = poles.shape[1] // windows
    around = waves[: poles.shape[2]]
    field = np.abs(poles[0] @ around).reshape(windows, width, _LOBES, _ANGLES)
    point, angle = np.divmod(field.swapaxes(1, 2).reshape(windows, _LOBES, -1).argmax(axis=2), _ANGLES)
    points = (point + width * np.arange(windows)[:, None]).ravel()
    angles = (angle + _ANGLES * np.arange(_LOBES)).ravel()
    return np.asarray(np.abs((poles[:, points] * around.T[angles]).sum(axis=2)))


def _field_margins(
    fields: Real, energy: float, limits: Limits, windows: int | None = None, poles: Real | None = None
) -> dict[str, Real]:
    """1 − peak/limit for each limit that is set, under its name.

    `fields` is h, K1, μ and perhaps K3/6, as [row, point, order].
    One peak is taken in each of `windows` groups of points;
    by default each point counts. `poles` is each order's pole-tip field [T], if not that of uniform magnets.
    """
    windows = windows or fields.shape[1]
    brho = rigidity(energy)
    orders = _ORDERS[: fields.shape[2]]
    if poles is None:
        poles = brho * fields * limits.pole_radius ** (orders - 1)
    on_axis = {
        "dipole": brho * fields[..., 0],
        "gradient": brho * fields[..., 1],
        "sextupole": fields[..., 2],
    }
    on_pole = {"pole_tip": poles, "weighted_pole_tip": poles * orders}
    if len(orders) == 4:
        on_axis["octupole"] = fields[..., 3]
    margins = {}
    for values, peaks_of in ((on_axis, _peaks_on_axis), (on_pole, _peaks_on_pole)):
        for name, field in values.items():
            if getattr(limits, name):
                margins[name] = 1 - peaks_of(field, windows) / getattr(limits, name)
    if limits.pole_field:
        margins["pole_field"] = 1 - _peaks_on_pole(poles, windows, _WHOLE_FIELD) / limits.pole_field
    return margins


def _padded(values: tuple[float, ...], size: int) -> Real:
    """The first `size` values, filled up with zeros."""
    return np.pad(values[:size], (0, max(0, size - len(values))))


@dataclass(frozen=True)
class FourierShape:
    """The variables are "b" (b1 … bH), "k" (k0 … kH) and "m" (m0 … mP).

    An end cell adds Σ c_j cos(jπs/L) to b and to k, and scales m. Its variables are those two rows of c_j,
    "end b" and "end k", and that factor, "end m".
    """

    harmonics: int
    sextupole_order: int
    slices: int
    """The cell is modelled as so many slices."""
    compensated: bool = True

    def variables_of(self, cell: Cell) -> dict[str, Vary]:
        terms = {"b": self.harmonics, "k": self.harmonics + 1, "m": self.sextupole_order + 1}
        return {
            name: vary(_padded(getattr(cell, name), count), 0.1, -30, 30) for name, count in terms.items()
        }

    def cell(self, point: Point, template: Cell) -> Cell:
        """The cell with these harmonics, and all else from `template`."""
        return replace(template, b=tuple(point["b"]), k=tuple(point["k"]), m=tuple(point["m"]))

    def _series(self, batch: Batch, size: Size) -> Real:
        """The cosine series of h, K1 and μ, indexed [row, harmonic, order]."""
        b, k, m = (batch[name] for name in "bkm")
        series = np.zeros((len(b), max(self.harmonics, self.sextupole_order) + 1, 3))
        series[:, 0] = np.column_stack((np.ones(len(b)), k[:, 0], m[:, 0]))
        series[:, 1 : self.harmonics + 1, 0] = -2 * b
        series[:, 1 : self.harmonics + 1, 1] = -2 * k[:, 1:]
        series[:, 1 : self.sextupole_order + 1, 2] = 2 * m[:, 1:]
        curvature = size.angle / size.length
        wave = math.pi / size.length
        return np.asarray(series * np.column_stack((curvature, wave**2, wave**4 / curvature))[:, None])

    def _whole_cell(self, batch: Batch, size: Size) -> Pieces:
        series = self._series(batch, size)
        p = np.arange(series.shape[1])
        edges = np.linspace(0, math.tau, self.slices + 1)
        centres = (edges[1:] + edges[:-1]) / 2
        fields = np.cos(np.outer(centres, p)) / np.sinc(p / self.slices * self.compensated) @ series
        step = np.repeat(size.length[:, None] / self.slices, self.slices, axis=1)
        mu = series[..., 2] @ np.cos(np.outer(p, edges))
        end_kicks = np.stack((mu[:, :-1], mu[:, 1:]), axis=-1) * step[..., None] / 2
        return Pieces(step, fields[..., 0], fields[..., 1], 0 * step, end_kicks, 0 * step)

    def half_cell(self, batch: Batch, size: Size) -> Pieces:
        half = Pieces(*(values[:, : (self.slices + 1) // 2] for values in self._whole_cell(batch, size)))
        if self.slices % 2:  # it ends in the middle of a slice
            half.length[:, -1] /= 2
            half.end_kicks[:, -1, 1] = 0
        return half

    def margins(self, batch: Batch, size: Size, energy: float, limits: Limits) -> Constraints:
        series = self._series(batch, size)
        p = np.arange(series.shape[1])
        windows = 3 * len(p)
        waves = np.cos(np.outer(np.linspace(0, np.pi, windows * _POINTS_IN_A_WINDOW), p))
        poles = None
        if limits.bessel_growth:  # as in `limits.pole_series`
            radius = limits.pole_radius
            length = size.length[:, None]
            wave_numbers = math.tau * p / length
            shaped = series.copy()
            shaped[..., 2] -= series[..., 0] * wave_numbers**2 / 8
            growth = [radius ** (n - 1) * harmonic_growth(n, p, radius / length, 1.0) for n in (1, 2, 3)]
            poles = waves @ (rigidity(energy) * shaped * np.stack(growth, axis=-1))
        return _field_margins(waves @ series, energy, limits, windows, poles)

    def end_variables(self, b: tuple[float, ...], k: tuple[float, ...], m: float) -> dict[str, Vary]:
        terms = max(len(b), len(k), min(2 * self.harmonics + 3, self.slices))
        return {
            "end b": vary(_padded(b, terms), 0.1, -30, 30),
            "end k": vary(_padded(k, terms), 0.1, -30, 30),
            "end m": vary(m, 0.05, 0, 1.5),
        }

    def end_cell(self, batch: Batch, size: Size) -> Pieces:
        unit = self._whole_cell(batch, size)
        terms = np.arange(batch["end b"].shape[1])
        waves = np.cos(np.pi * np.outer(terms, (np.arange(self.slices) + 0.5) / self.slices))
        return unit._replace(
            h=unit.h + (size.angle / size.length)[:, None] * (batch["end b"] @ waves),
            k1=unit.k1 + (math.pi / size.length[:, None]) ** 2 * (batch["end k"] @ waves),
            end_kicks=unit.end_kicks * batch["end m"][..., None],
        )

    def end_margins(self, batch: Batch, size: Size, energy: float, limits: Limits) -> Constraints:
        pieces = self.end_cell(batch, size)
        fields = np.stack((pieces.h, pieces.k1, pieces.end_kicks.sum(axis=-1) / pieces.length), axis=-1)
        width = math.ceil(self.slices / 64)
        fields = np.pad(fields, ((0, 0), (0, -self.slices % width), (0, 0)), mode="edge")
        return _field_margins(fields, energy, limits, fields.shape[1] // width)

    def end_cost(self, batch: Batch) -> Real:
        """The sextupoles' resonances cancel over an arc only if the end cells focus like the others."""
        bending = (batch["end b"] ** 2).sum(axis=1)
        focusing = (batch["end k"] ** 2).sum(axis=1)
        return np.asarray(0.01 * bending + 0.5 * focusing + 5 * (batch["end m"][:, 0] - 1) ** 2)


def _magnet_units(size: Size) -> Real:
    """[row, 1, which]: what turns normalised values into a length [m], an angle [rad], K1 and K2/2."""
    length, angle = size
    units = np.column_stack((length, angle, (math.pi / length) ** 2, math.pi**4 / (angle * length**3)))
    return units[:, None]


def _as_values(magnets: Sequence[Magnet]) -> Real:
    return np.array([(each.length, each.angle, each.k1, each.k2 / 2) for each in magnets])


def _require_lengths(lengths: Real) -> None:
    """Refuse a search that leaves no length for the magnet that takes the remainder."""
    if not (lengths > 0).all():
        raise InfeasibleError("The search left no room for one of the magnets.", ("shortest magnet",))


def as_magnets(values: Real, kinds: Sequence[Magnet]) -> tuple[Magnet, ...]:
    """Magnets from rows of length, angle, K1 and μ. `kinds` say which fields each may have."""
    _require_lengths(values[:, LENGTH])
    rows = zip(values.tolist(), kinds, strict=True)
    return tuple(Magnet(length, angle, k1, 2 * mu, old.fields) for (length, angle, k1, mu), old in rows)


def _forbidden(magnets: Sequence[Magnet]) -> Real:
    """[magnet, which]: true for each field that a magnet may not have."""
    return np.array([[False, *(letter not in each.fields for letter in FIELD_LETTERS)] for each in magnets])


def _stacked(batch: Batch, prefix: str = "") -> Real:
    """The variables as [row, magnet, which]."""
    return np.stack([batch[prefix + name] for name in _MAGNET_NAMES], axis=-1)


@dataclass(frozen=True)
class MagnetShape:
    """The variables are each magnet's fraction of the cell's length and angle, and its normalised k and m.

    The main bend takes the length and the angle that the others leave. An end cell's variables are its
    differences from the unit cell, for each magnet but the first, which is half of a unit cell's magnet.
    """

    start: Magnets

    @cached_property
    def _main(self) -> int:
        return int(np.argmax([each.angle if "d" in each.fields else -math.inf for each in self.start.half]))

    @cached_property
    def _copies(self) -> Real:
        return np.bincount(order_along(self.start.count)[:-1]).astype(float)

    def _normalised(self, values: Real) -> Real:
        return np.asarray(
            values / _magnet_units(Size(np.array([self.start.length]), np.array([self.start.angle])))[0]
        )

    def _values(self, batch: Batch, size: Size) -> Real:
        """The lengths [m], angles [rad], K1 and K2/2, as [row, magnet, which]."""
        values = _stacked(batch) * _magnet_units(size)
        for which, total in ((LENGTH, size.length - self.start.free_length), (ANGLE, size.angle)):
            values[:, self._main, which] = 0
            values[:, self._main, which] = (total - values[..., which] @ self._copies) / self._copies[
                self._main
            ]
        return np.asarray(values)

    def variables(self) -> dict[str, Vary]:
        values = self._normalised(_as_values(self.start.half))
        fixed = _forbidden(self.start.half)
        fixed[self._main, [LENGTH, ANGLE]] = True
        return {
            name: vary(values[:, which], _SCALES[which], _LOWEST[which]).held(fixed[:, which])
            for which, name in enumerate(_MAGNET_NAMES)
        }

    def magnets(self, point: Point, length: float, angle: float) -> Magnets:
        """The magnets at a point of the search. They have no octupoles."""
        batch = as_batch(point)
        values = self._values(batch, Size.of_each_row(batch, length, angle))[0]
        return replace(self.start, half=as_magnets(values, self.start.half))

    def _pieces(self, values: Real, gaps: Sequence[float]) -> Pieces:
        """Each magnet, and the gap [m] behind it."""
        row = np.zeros((len(values), 2 * values.shape[1], len(_MAGNET_NAMES)))
        row[:, ::2] = values
        row[:, ::2, ANGLE] /= values[..., LENGTH]
        row[:, 1::2, LENGTH] = gaps
        length, h, k1, mu = np.moveaxis(row, -1, 0)
        return thick_pieces(length, h, k1, mu, _PARTS)

    def half_cell(self, batch: Batch, size: Size) -> Pieces:
        values = self._values(batch, size)
        values[..., [LENGTH, ANGLE]] *= self._copies[:, None] / 2
        gaps = self.start.gaps
        return self._pieces(values, (*gaps[:-1], gaps[-1] / 2) if self.start.count % 2 else (*gaps, 0.0))

    def _margins(self, values: Real, energy: float, limits: Limits) -> Constraints:
        lengths = values[..., LENGTH]
        fields = np.stack((values[..., ANGLE] / lengths, values[..., K1], values[..., MU]), axis=-1)
        return {"shortest magnet": lengths / self.start.shortest - 1.0001} | _field_margins(
            fields, energy, limits
        )

    def margins(self, batch: Batch, size: Size, energy: float, limits: Limits) -> Constraints:
        return self._margins(self._values(batch, size), energy, limits)

    def _end_values(self, batch: Batch, size: Size) -> Real:
        """The end cell is as long as a unit cell: its last magnet takes what the others leave."""
        values = self._values(batch, size)[:, order_along(self.start.count)]
        for end in (0, -1):
            values[:, end, [LENGTH, ANGLE]] /= 2
        changes = _stacked(batch, "end ") * _magnet_units(size)
        changes[:, -1, LENGTH] = -changes[:, :-1, LENGTH].sum(axis=1)
        values[:, 1:] += changes
        return values

    def end_variables(self, end_magnets: Sequence[Magnet]) -> dict[str, Vary]:
        """The end cell's variables. Without `end_magnets`, it starts as a copy of the unit cell."""
        row = self.start.row[1:]
        changes = self._normalised(_as_values(end_magnets or row) - _as_values(row))
        fixed = _forbidden(row)
        fixed[-1, LENGTH] = True
        return {
            f"end {name}": vary(changes[:, which], _SCALES[which]).held(fixed[:, which])
            for which, name in enumerate(_MAGNET_NAMES)
        }

    def end_magnets(self, point: Point, length: float, angle: float) -> tuple[Magnet, ...]:
        batch = as_batch(point)
        values = self._end_values(batch, Size.of_each_row(batch, length, angle))[0]
        return as_magnets(values[1:], self.start.row[1:])

    def end_cell(self, batch: Batch, size: Size) -> Pieces:
        return self._pieces(self._end_values(batch, size), (*self.start.gaps_along, 0.0))

    def end_margins(self, batch: Batch, size: Size, energy: float, limits: Limits) -> Constraints:
        return self._margins(self._end_values(batch, size)[:, 1:], energy, limits)

    def end_cost(self, batch: Batch) -> Real:
        """The sextupoles' resonances cancel over an arc only if the end cells focus like the others."""
        return np.asarray((_stacked(batch, "end ") ** 2 @ np.array(_END_WEIGHTS)).sum(axis=1))


def _field_units(size: Size) -> Real:
    """[row, order]: what turns normalised values into h, K1, K2 and K3.

    The first three are those of a Mathieu cell. A unit of the octupole kicks as one of the sextupole at an
    offset of a third of Lθ, which is several times the dispersion.
    """
    curvature = size.angle / size.length
    wave = math.pi / size.length
    mu = wave**4 / curvature
    return np.column_stack((curvature, wave**2, 2 * mu, 6 * mu / (size.length * size.angle / 3)))


@dataclass(frozen=True)
class ProfileShape:
    """The variables are each smooth magnet's fraction of the cell's length, and its normalised field terms.

    The longest magnet takes the length and the angle that the others leave.
    """

    start: Magnets
    free_octupoles: bool = False

    @cached_property
    def _fractions(self) -> Real:
        return shares_in_half_cell(self.start.count)

    @cached_property
    def _main(self) -> int:
        return int(np.argmax(self._fractions * [magnet.length for magnet in self.start.half]))

    @cached_property
    def _firsts(self) -> list[int]:
        """Where each magnet's terms begin in a group of variables, and where the last one's end."""
        return list(np.cumsum([0, *(len(magnet.series) for magnet in self.start.half)]).tolist())

    def variables(self, angle: float | None = None) -> dict[str, Vary]:
        """The variables at the start. `angle` [rad] is the cell's, if the magnets have not quite that."""
        size = Size(np.array([self.start.length]), np.array([angle or self.start.angle]))
        terms = np.vstack([magnet.series for magnet in self.start.half]) / _field_units(size)
        lengths = self._fractions * [magnet.length for magnet in self.start.half] / self.start.length
        found = {
            name: vary(values, 0.2, -2000, 2000) for name, values in zip(_ORDER_NAMES, terms.T, strict=True)
        }
        found["dipole"] = found["dipole"].held(np.arange(len(terms)) == self._firsts[self._main])
        found["octupole"] = found["octupole"].held(not self.free_octupoles)
        return found | {
            "lengths": vary(lengths, 0.02, SHORTEST_PART).held(np.arange(len(lengths)) == self._main)
        }

    def _parts(self, batch: Batch, size: Size) -> Iterator[tuple[Real, Real, int]]:
        """For each magnet: its length [m] in the half cell, its series [row, term, order], and its slices."""
        main = self._main
        lengths = batch["lengths"] * size.length[:, None]
        lengths[:, main] += (size.length - self.start.free_length) / 2 - lengths.sum(axis=1)
        terms = np.stack([batch[name] for name in _ORDER_NAMES], axis=-1) * _field_units(size)[:, None]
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
        for fraction, (lengths, series, slices) in zip(
            self._fractions, self._parts(batch, Size.of_each_row(batch, length, angle)), strict=True
        ):
            _require_lengths(lengths)
            h, k1, k2, k3 = series[0].T.tolist()
            whole = float(lengths[0] / fraction)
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
            "shortest magnet": main_length / size.length - SHORTEST_PART,
            **_field_margins(along, energy, limits, along.shape[1] // _POINTS_IN_A_WINDOW),
        }


Shape = FourierShape | MagnetShape | ProfileShape
