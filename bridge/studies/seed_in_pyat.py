"""The apertures of one seed as pyAT has them, for the judgement of a search."""

import warnings
from dataclasses import replace

import numpy as np

from ..imperfections.correction import STEPS, correct
from ..imperfections.machine import CorrectionError
from ..imperfections.model import Model
from ..imperfections.pyat_machine import PyatMachine
from ..imperfections.random_errors import drawn_errors
from ..tracking.tracker import tracker_for
from .aperture_figures import RAYS, standard_rays
from .one_seed import PYAT_IN_USE
from .pyat_tracking import PyatEngine
from .rays import confirmed
from .seed_figures import apertures
from .seed_setup import Setup


def apertures_in_pyat(setup: Setup, seed: int) -> dict[str, float] | None:
    """The seed is corrected in pyAT, which then tracks a point just inside each of our tracker's apertures.

    Where it loses that point, the aperture ends further in. None if the seed cannot be corrected.
    """
    with PYAT_IN_USE, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        model = Model(setup.lattice, setup.supports, setup.hardware)
        machine = PyatMachine(model, drawn_errors(model.row, setup.supports, setup.errors_that_act, seed))
        try:
            correct(machine, STEPS[setup.kind])
        except CorrectionError:
            return None
        delta = float(machine.orbit[4])
        tracker = tracker_for(machine.lattice, threads=1)
        found = apertures(tracker, setup.turns, delta)
        keys = [f"clear_{key}" for key in RAYS]
        rays = standard_rays(tracker)
        reach = np.array([found[key] for key in keys])
        held, _ = confirmed(
            replace(rays, momenta=rays.momenta + delta), reach, PyatEngine(machine.ring), setup.turns
        )
        return dict(zip(keys, held.tolist(), strict=True))
