"""The result of an upgrade."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from ..design.limits import PeakFields
from ..handover.sources import SourceMove, source_moves
from ..lattice.model import Lattice
from ..optics.linear import LatticeOptics, lattice_optics
from ..rings.design import Design
from ..rings.summary import cell_figures
from ..studies.kept_aperture import ApertureChange
from ..studies.light import Beamline
from ..support.arrays import Pair
from ..support.errors import InputError, MatchError, PhysicsWarning
from ..support.tables import Shown
from .aperture_trade import TradePoint
from .unit_cells import UnitCell


class NoUpgradeError(MatchError):
    """The ring repeats no symmetric part, or no Mathieu cell within the limits improves it.

    Examples
    --------
    >>> issubclass(NoUpgradeError, ValueError)
    True
    """


class LostApertureWarning(PhysicsWarning):
    """No upgrade was found that keeps the host's aperture."""


class Move(NamedTuple):
    """A monitor or a corrector that was moved into a gap."""

    name: str
    kind: str
    distance: float
    """Along the beam [m]."""


@dataclass(frozen=True, eq=False)
class Upgraded(Shown):
    """A ring with Mathieu cells in place of its own.

    Attributes
    ----------
    host, lattice : Lattice
        The ring before and after.
    before, after : LatticeOptics
    light : dict
        The undulator's brightness `before` and `after` [photons/s/m²/rad² in 0.1 % bandwidth] at each of
        the `photon_energies` [eV], with the `current` [A] and the `emittance_y` [m] of both beams.
    sources : tuple
        For each of the host's bends: its `name` as in `survey`, the `s` of its strongest field, how far that
        is `moved` along the beam [m], and the `field_before` and `field_after` [T].
    replaced : UnitCell
        The host's cell.
    design : Design
        The new cell, with the limits that it was held to. It has the multipoles that all copies share.
    old_fields, new_fields : PeakFields
        The highest in the old and in the new cells.
    beta_beat : (float, float)
        The largest relative change of β outside the new cells.
    survey_offset : float
        How far an element outside them moves on the floor at most, with the ring's start held [m].
    old_gaps, new_gaps : float
        The length without magnets in the host's cell, and in the new one [m].
    removed : tuple of str
        Octupoles and higher multipoles that went with the old cells.
    aperture : optional
        Its `before` and `after` on seven rays [m], as pyAT confirms them, and those rays that are `lost`.
        None if the search did not look at the aperture.
    keeps_aperture : bool
        False if a ray is lost.
    moved : tuple
        The `name`, `kind` and `distance` [m] of each monitor and corrector that was moved into a gap.
    changes : dict
        What was added to the K2 or K3 of the host's own families.
    copies : tuple of dict
        For each kind of copy that has multipoles of its own: its `starts` [m], which of those are `mirrored`,
        and the c_j of Σ c_j sin(jπs/L), j from 1, that it adds to the design's `k2` and `k3`.
    trade : tuple
        The `emittance` [m] and the `share` of the host's aperture of each ring that the search tracked.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> from mathieu_bridge.rings import upgrade
    >>> done = upgrade(read_lattice("lattices/host.opa"), harmonics=4, gaps=0, aperture_share=0)
    >>> max(done.beta_beat) < 1e-6
    True
    """

    host: Lattice
    lattice: Lattice
    before: LatticeOptics = field(repr=False)
    after: LatticeOptics = field(repr=False)
    replaced: UnitCell
    design: Design
    old_fields: PeakFields
    new_fields: PeakFields
    beta_beat: Pair
    survey_offset: float
    old_gaps: float
    removed: tuple[str, ...]
    _beamline: Beamline = field(repr=False)
    _with_chromaticity_lowered: Callable[[Pair], "Upgraded"] = field(repr=False)
    aperture: ApertureChange | None = field(default=None, kw_only=True)
    moved: tuple[Move, ...] = field(default=(), kw_only=True, repr=False)
    changes: dict[str, float] = field(default_factory=dict, kw_only=True, repr=False)
    copies: tuple[dict[str, Any], ...] = field(default=(), kw_only=True, repr=False)
    trade: tuple[TradePoint, ...] = field(default=(), kw_only=True, repr=False)

    @cached_property
    def light(self) -> dict[str, Any]:
        return {
            "photon_energies": self._beamline.photon_energies.tolist(),
            "before": self._beamline.of_host.brightness.tolist(),
            "after": self._beamline.brightness(self.lattice).tolist(),
            "current": self._beamline.operation.current,
            "emittance_y": self._beamline.bunch.emittance_y,
        }

    @cached_property
    def sources(self) -> tuple[SourceMove, ...]:
        return source_moves(self.host, self.lattice)

    @property
    def keeps_aperture(self) -> bool:
        return self.aperture is None or not self.aperture.lost

    @property
    def new_gaps(self) -> float:
        magnets = self.design.magnets
        return magnets.free_length if magnets else 0.0

    @property
    def _stands_alone(self) -> bool:
        """Whether the new cell has periodic optics of its own, as a cell file needs."""
        try:
            return bool(self.design.optics and lattice_optics(self.design))
        except InputError:
            return False

    def as_dict(self) -> dict[str, Any]:
        """The `upgrade` entry of `upgrade --json`."""
        plain = ("beta_beat", "survey_offset", "old_gaps", "new_gaps", "removed", "changes", "copies")
        return {key: getattr(self, key) for key in plain} | {
            "hamiltonian": self.host.nominal_hamiltonian,
            "replaced": self.replaced.as_dict(),
            "limits": asdict(self.design.limits),
            "cell": cell_figures(self.design) if self._stands_alone else None,
            "moved": [move._asdict() for move in self.moved],
            "light": self.light,
            "sources": [source._asdict() for source in self.sources],
            "trade": [point._asdict() for point in self.trade],
            "before": self._side(self.before, self.old_fields),
            "after": self._side(self.after, self.new_fields),
        }

    def _side(self, optics: LatticeOptics, peaks: PeakFields) -> dict[str, Any]:
        x, y = optics.corrected("expanded")
        expanded = {"chromaticity_x_expanded": x, "chromaticity_y_expanded": y}
        return optics.as_dict() | expanded | {"peak_fields": asdict(peaks)}
