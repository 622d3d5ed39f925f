"""Corrected seeds for a search: the steps of a study, in our own tracker, with no pyAT and no files."""

from functools import cached_property
from typing import NamedTuple

from ..imperfections.correction import STEPS, correct
from ..imperfections.model import Model
from ..imperfections.quick_machine import QuickMachine, QuickRing
from ..imperfections.random_errors import drawn_errors
from ..imperfections.true_optics import TrueOptics
from ..tracking.tracker import Tracker
from .seed_figures import check_tunes, figures_of
from .seed_setup import Setup


class QuickSeed(NamedTuple):
    figures: dict[str, float]
    """As in a study, but without apertures, and with the emittances from the radiation integrals."""
    tracker: Tracker
    """For the corrected ring. Its beam is centred on the figure "energy_offset"."""


class QuickSeeds:
    """A seed has the errors that it has in a study with the same setup."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.model = Model(setup.lattice, setup.supports, setup.hardware)

    @cached_property
    def ring(self) -> QuickRing:
        return QuickRing(self.model)

    def machine(self, seed: int, kind: str | None = None) -> QuickMachine:
        """After the steps of this kind, by default the setup's. Raises `CorrectionError` if one fails."""
        setup = self.setup
        machine = QuickMachine(
            self.ring, drawn_errors(self.model.row, setup.supports, setup.errors_that_act, seed)
        )
        correct(machine, STEPS[kind or setup.kind])
        return machine

    def corrected(self, seed: int) -> QuickSeed:
        """Raises `CorrectionError` if the seed cannot be brought into operation."""
        machine = self.machine(seed)
        figures = figures_of(machine, TrueOptics(machine))
        check_tunes(machine, figures)
        return QuickSeed(figures, machine.tracker())
