"""The result of tracking a ring's aperture."""

from dataclasses import dataclass

from ..support.arrays import Pair
from ..support.tables import Table, html_paragraph


@dataclass(frozen=True)
class Aperture:
    """Where particles survive, at the start of the ring.

    Attributes
    ----------
    turns : int
        How long they were tracked.
    beta_x, beta_y : float
        At that place [m].
    x, y : list of float
        The last stable point on each ray, from +x over +y to −x [m].
    momentum_low, momentum_high : float
        The range of Δp/p in which a particle on its closed orbit survives.
    rf_bucket : (float, float) or None
        The range of Δp/p that the RF holds, if the ring has one cavity on its stable phase.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> from mathieu_bridge.validation import track_aperture
    >>> len(track_aperture(read_lattice("lattices/host.opa"), turns=10, rays=3).x)
    3
    """

    turns: int
    beta_x: float
    beta_y: float
    x: list[float]
    y: list[float]
    momentum_low: float
    momentum_high: float
    rf_bucket: Pair | None = None

    def _repr_html_(self) -> str:
        first, table, last = aperture_text(self)
        return html_paragraph(first) + table.as_html() + html_paragraph(last)


def aperture_text(found: Aperture) -> tuple[str, Table, str]:
    """A heading, the boundary, and the momentum acceptance."""
    heading = (
        f"Stable for {found.turns} turns, at beta x = {found.beta_x:.4g} m and beta y = {found.beta_y:.4g} m:"
    )
    points = [(f"{x * 1e3:.3f}", f"{y * 1e3:.3f}") for x, y in zip(found.x, found.y, strict=True)]
    momentum = f"Momentum acceptance of the lattice: {_percent((found.momentum_low, found.momentum_high))}"
    if found.rf_bucket:
        momentum += f"\nRF bucket: {_percent(found.rf_bucket)}"
    return heading, Table(("x [mm]", "y [mm]"), points), momentum


def _percent(span: Pair) -> str:
    low, high = span
    return f"{100 * low:+.2f} % to {100 * high:+.2f} %"
