"""How far a batch of cells stays within the magnet limits, in a form that a search can follow."""

import numpy as np

from ..physics.constants import rigidity
from ..support.arrays import Complex, Real
from .limits import Limits

# Around the pole radius, the field has at most four extremes. Each lobe of sin 3φ is searched for one.
_LOBES = 3
_ANGLES = 48
_ORDERS = np.arange(1.0, 5.0)
_AROUND = np.sin(np.outer(_ORDERS, (np.arange(_LOBES * _ANGLES) + 0.5) * np.pi / (_LOBES * _ANGLES)))
"""[order, angle]: the radial field of a unit of each order."""
_WHOLE_FIELD = np.exp(1j * np.outer(_ORDERS - 1, np.linspace(0, np.pi, _LOBES * _ANGLES)))
"""The same for By + iBx."""


def _peaks_on_axis(values: Real, windows: int) -> Real:
    """The largest |value| in each window of points. The first row chooses the point for all."""
    grouped = np.abs(values).reshape(len(values), windows, -1)
    return grouped[:, np.arange(windows), grouped[0].argmax(axis=1)]


def _peaks_on_pole(poles: Real, windows: int, waves: Real | Complex = _AROUND) -> Real:
    """The same for the field on the pole radius, in each window and lobe; `poles` is [row, point, order]."""
    width = poles.shape[1] // windows
    around = waves[: poles.shape[2]]
    field = np.abs(poles[0] @ around).reshape(windows, width, _LOBES, _ANGLES)
    point, angle = np.divmod(field.swapaxes(1, 2).reshape(windows, _LOBES, -1).argmax(axis=2), _ANGLES)
    points = (point + width * np.arange(windows)[:, None]).ravel()
    angles = (angle + _ANGLES * np.arange(_LOBES)).ravel()
    return np.asarray(np.abs((poles[:, points] * around.T[angles]).sum(axis=2)))


def field_margins(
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
