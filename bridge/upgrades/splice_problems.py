"""Why a spliced ring, although stable, would not work, and what to do about it."""

from collections.abc import Iterator, Sequence

from ..lattice.element import Element
from ..optics.linear import LatticeOptics
from ..support.arrays import Pair
from ..support.errors import PhysicsWarning

_MOST_BEAT = 1.0
# Relative to the host's strongest magnet of the same order.
STRONG = 2.0
_TOO_STRONG = 10.0
_REMEDIES = {
    1: "Name more quadrupole families, or use `fit=True`.",
    2: (
        "Name sextupoles that stand at larger dispersion, or give the cell file the chromaticity that is "
        "missing."
    ),
}


class UnsoundRingWarning(PhysicsWarning):
    """One of the problems below."""


def pushed_magnets(host: Sequence[Element], changed: Sequence[Element], factor: float) -> Iterator[str]:
    """Thin and thick magnets have strengths in different units, so each is compared with its own sort."""
    for order, remedy in _REMEDIES.items():
        ratios: dict[Element, float] = {}
        for is_thick in (True, False):
            strongest = max((abs(e.normal(order)) for e in host if bool(e.length) == is_thick), default=0.0)
            if strongest:
                ratios |= {e: abs(e.normal(order)) / strongest for e in changed if bool(e.length) == is_thick}
        e = max(ratios, key=ratios.__getitem__, default=None)
        if e is not None and ratios[e] > factor:
            yield (
                f"The magnet {e.name!r} is pushed to K{order} = {e.normal(order):.5g}, {ratios[e]:.3g} "
                f"times the host's strongest. {remedy}"
            )


def problems_of(
    after: LatticeOptics, beta_beat: Pair, host: Sequence[Element], changed: Sequence[Element]
) -> Iterator[str]:
    """`changed` are the host's magnets that were retuned."""
    if not after.damped:
        yield (
            f"The ring is not damped: Jx = {after.jx:.3g}, and must lie between 0 and 3. Choose a range "
            "from the centre of one bend to the next, or another b1; `upgrade` keeps Jx in range."
        )
    if max(beta_beat) > _MOST_BEAT:
        yield (
            f"β outside the new cells changes by {100 * max(beta_beat):.0f} %. Use `fit=True` on a periodic "
            "range, or a cell whose tunes are nearer to the host's; `inspect` lists such ranges."
        )
    yield from pushed_magnets(host, changed, _TOO_STRONG)
