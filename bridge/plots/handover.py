"""An arc on the floor with its magnets' outlines, and a magnet's poles and profile."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Ellipse

from ..handover.floor_survey import Survey, frames_at
from ..handover.sheets import FIELD_COLUMNS, SKEW_COLUMNS, MagnetSheets
from ..lattice.magnet_fields import WholeMagnet, magnet_kinds
from ..support.arrays import Complex, Pair, Real
from .style import BLUE, DASHES, GREEN, GREY, ORANGE, PURPLE, RED, SERIES, SKY, panels

_OUTLINES = {
    "bend": (BLUE, 0.25),
    "reverse bend": (ORANGE, 0.25),
    "quadrupole": (GREEN, 0.2),
    "sextupole": (PURPLE, 0.15),
    "other magnet": (SKY, 0.12),
    "wiggler": (RED, 0.1),
}
"""The colour, and the half width [m], which a lattice does not give."""
_FIELD_LABELS = ("$B$ [T]", "$B'$ [T/m]", "$B''/2$ [T/m²]", "$B'''/6$ [T/m³]")
_SHOWN = 3.0
"""In pole radii."""

_View = Callable[[Real], tuple[Complex, Complex]]
"""From s [m] to the orbit's points and directions on the floor."""


class _Body(NamedTuple):
    label: str
    entrance: float
    length: float
    faces: Pair


def _one_arc(found: Survey) -> Pair:
    """From one straight's centre to the next behind a bend [m]; without straights, whole bends for 30°."""
    length = found.lattice.length
    straights = found.sources[found.sources.KIND == "straight"]
    turn = abs(found.lattice.angle)
    if len(straights) > 1:
        bent = np.flatnonzero(np.abs(straights.THETA - straights.THETA.iloc[0]) > turn / len(straights) / 2)
        if len(bent):
            return float(straights.S.iloc[0]), float(straights.S.iloc[bent[0]])
    if len(straights) or turn < math.radians(30):
        return 0.0, length
    is_beyond = found.table.ANGLE.cumsum().abs() >= math.radians(30) - 1e-9
    return 0.0, float(found.table.S[is_beyond].min()) if is_beyond.any() else length


def _label(magnet: WholeMagnet, ring_angle: float) -> str:
    if abs(magnet.angle) > 1e-9:
        return "reverse bend" if magnet.angle * ring_angle < 0 else "bend"
    if magnet.fields[:, 1].any():
        return "quadrupole"
    return "sextupole" if magnet.fields[:, 2].any() else "other magnet"


def _outline(orbit: Complex, direction: Complex, half_width: float, faces: Pair) -> Complex:
    """Around the orbit's points, with faces at these angles [rad]; a positive one shortens the +x side."""
    sides = []
    for x in (half_width, -half_width):
        side = orbit + 1j * x * direction
        side[0] += x * math.tan(faces[0]) * direction[0]
        side[-1] -= x * math.tan(faces[1]) * direction[-1]
        sides.append(side)
    return np.concatenate((sides[0], sides[1][::-1]))


def _draw_outlines(ax: Any, bodies: list[_Body], span: Pair, seen: _View) -> None:
    """Draw the outline of each magnet that lies between these two positions [m]."""
    start, end = span
    shown = [each for each in bodies if each.entrance < end and each.entrance + each.length > start]
    if not shown:
        return
    along = [
        np.linspace(max(start, entrance), min(end, entrance + length), 2 + int(min(200, 12 * length)))
        for _, entrance, length, _ in shown
    ]
    # Each call of `seen` walks the whole ring, so all points are asked for at once.
    cuts = np.cumsum([len(s) for s in along])[:-1]
    orbits, directions = (np.split(values, cuts) for values in seen(np.concatenate(along)))
    unlabelled = set(_OUTLINES)
    for body, orbit, direction in zip(shown, orbits, directions, strict=True):
        colour, half_width = _OUTLINES[body.label]
        outline = _outline(orbit, direction, half_width, body.faces)
        label = body.label if body.label in unlabelled else None
        ax.fill(outline.real, outline.imag, fc=(colour, 0.45), ec=colour, lw=0.9, label=label)
        unlabelled.discard(body.label)


def _seen_from_above(found: Survey, start: float, end: float) -> _View:
    """The view of the orbit from above, with the arc's chord as the real axis."""

    def on_floor(s: Real) -> tuple[Complex, Complex]:
        frames = frames_at(found.lattice.line.elements, found._frames, s)[1]
        return frames[:, 2, 3] + 1j * frames[:, 0, 3], frames[:, 2, 2] + 1j * frames[:, 0, 2]

    first, last = on_floor(np.array([start, end]))[0]
    turn = abs(last - first) / (last - first) if abs(last - first) > 1e-3 * (end - start) else 1.0

    def along_chord(s: Real) -> tuple[Complex, Complex]:
        points, directions = on_floor(s)
        return (points - first) * turn, directions * turn

    return along_chord


def plot_survey(found: Survey, ax: Any = None) -> Figure:
    """One arc from above and to scale, with its source points and its magnets, whose widths are nominal.

    Parameters
    ----------
    found : Survey
        From `rings.survey`.
    ax : matplotlib Axes, optional
        Where to draw.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice, rings
    >>> figure = plot_survey(rings.survey(read_lattice("lattices/host.opa")))
    """
    lattice = found.lattice
    start, end = _one_arc(found)
    seen = _seen_from_above(found, start, end)
    orbit, _ = seen(np.linspace(start, end, 400))
    height = 10 * (np.ptp(orbit.imag) + 1.5) / (np.ptp(orbit.real) + 1)
    figure, (ax,) = panels(1, 1, (11, min(9, height + 1.5)), ax)
    ax.plot(orbit.real, orbit.imag, color="black", lw=0.6)
    sources = found.sources[found.sources.S.between(start - 1e-6, end + 1e-6)]
    wigglers = sources[sources.KIND == "wiggler"]
    bodies = [_Body("wiggler", each.S - each.L / 2, each.L, (0.0, 0.0)) for each in wigglers.itertuples()]
    for _, magnet, places in magnet_kinds(lattice.line.elements):
        length = 0.0 if magnet.is_thin else magnet.length
        for place in places:
            faces = magnet.mirrored().faces if place.is_mirrored else magnet.faces
            for turn in (0, lattice.length):
                entrance = place.start + (magnet.length - length) / 2 - turn
                bodies.append(_Body(_label(magnet, lattice.angle), entrance, length, faces))
    _draw_outlines(ax, bodies, (start, end), seen)
    points, _ = seen(sources.S.to_numpy(dtype=float))
    if len(points):
        ax.plot(points.real, points.imag, "*", color=RED, mec="black", mew=0.4, ms=8, label="source point")
    for name, point in zip(sources.NAME, points, strict=True):
        if name.startswith("straight"):
            ax.annotate(
                name, (point.real, point.imag), (0, -14), textcoords="offset points", ha="center", size=8
            )
    ax.set_title(f"{lattice.name}, from s = {start:.3f} to {end:.3f} m", parse_math=False, size=10)
    ax.set(xlabel="along the chord [m]", ylabel="across [m]")
    ax.margins(0.05, 0.15)
    ax.set_aspect("equal", adjustable="datalim")
    ax.legend(loc="lower center", ncols=4, fontsize=8)
    return figure


def _draw_poles(ax: Any, sheets: MagnetSheets, name: str) -> None:
    radius = 1e3 * sheets.pole_radius
    sections = sheets._sections(name)
    for number, section in enumerate(sections):
        colour = SERIES[number % len(SERIES)]
        for pole in section.poles:
            z = 1e3 * pole.points
            ax.plot(z.real, z.imag, DASHES[pole.potential < 0], color=colour, lw=1.3)
    ax.add_patch(Circle((0, 0), radius, fill=False, color=GREY, ls=":"))
    (kind,) = sheets.table[sheets.table.name == name].itertuples()
    if sheets.aperture is not None:
        room = 2e3 * kind.room_x_m, 2e3 * kind.room_y_m
        ax.add_patch(Ellipse((0, 0), *room, angle=-math.degrees(kind.roll_rad), color=GREY, alpha=0.3, lw=0))
    limits = -_SHOWN * radius, _SHOWN * radius
    ax.set(xlim=limits, ylim=limits, xlabel="$x$ [mm]", ylabel="$y$ [mm]", aspect="equal")


def _draw_profile(ax: Any, sheets: MagnetSheets, name: str, order: int) -> None:
    profile = sheets.profiles[sheets.profiles.name == name]
    edges = np.append(0, profile.length_m.cumsum())
    ax.stairs(profile[FIELD_COLUMNS[order]], edges, baseline=None, color="black")
    if profile[SKEW_COLUMNS[order]].any():
        ax.stairs(profile[SKEW_COLUMNS[order]], edges, baseline=None, color=GREY, label="skew")
        ax.legend(fontsize=8)
    for number, section in enumerate(sheets._sections(name)):
        ax.axvline(section.s, color=SERIES[number % len(SERIES)], lw=1)
    ax.set(ylabel=_FIELD_LABELS[order], xlim=(0, edges[-1]))


def plot_magnet(sheets: MagnetSheets, name: str, ax: Any = None) -> Figure:
    """A magnet's ideal poles, around its pole radius and the beam's room; beside them, any varying fields.

    Solid poles are south poles, which the field enters. Each colour is one place along the magnet.

    Parameters
    ----------
    sheets : MagnetSheets
        From `rings.magnet_sheets`.
    name : str
        Of a kind of magnet.
    ax : matplotlib Axes, optional
        Where to draw the poles alone.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice, rings
    >>> figure = plot_magnet(rings.magnet_sheets(read_lattice("lattices/host.opa")), "qf")
    """
    sheets._sections(name)  # refuses an unknown name
    fields = sheets._magnets[name].fields[:, : len(FIELD_COLUMNS)]
    orders = np.flatnonzero(fields.any(axis=0))
    if ax is not None or len(fields) == 1 or not len(orders):
        margins = {"left": 0.2, "right": 0.97, "bottom": 0.17, "top": 0.97}
        figure, (ax,) = panels(1, 1, (3.1, 3.0), ax, gridspec_kw=margins)
    else:
        figure, axes = panels(len(orders), 2, (8, max(3.6, 1.2 * len(orders))), sharex="col")
        grid = axes[0].get_gridspec()
        for unused in axes[::2]:
            unused.remove()
        ax = figure.add_subplot(grid[:, 0])
        ax.grid(alpha=0.25)
        for order, axis in zip(orders.tolist(), axes[1::2], strict=True):
            _draw_profile(axis, sheets, name, order)
        axes[-1].set_xlabel("$s$ from the entrance [m]")
        figure.align_ylabels()
    _draw_poles(ax, sheets, name)
    return figure
