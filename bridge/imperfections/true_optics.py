"""The optics that a ring with errors truly has."""

import numpy as np

from ..optics.linear import optics_along, periodic_vectors
from ..support.arrays import Real
from ..support.errors import UnstableError
from .machine import CorrectionError, Machine


class TrueOptics:
    """Of a machine as it is set now."""

    def __init__(self, machine: Machine) -> None:
        model = machine.model
        matrices = machine.matrices(model.everywhere)
        try:
            vectors = matrices.from_start @ periodic_vectors(_symplectic_part(matrices.turn), coupled=True)
        except UnstableError:
            raise CorrectionError("the motion about the closed orbit is unstable") from None
        self.beta: Real = np.abs(vectors[model.monitors][:, (0, 2), (0, 1)].T) ** 2
        """[plane, monitor] [m]"""
        self.beat: Real = self.beta / model.beta[:, model.monitors] - 1
        """[plane, monitor]: relative to the ideal ring's β."""
        self.dispersion = matrices.dispersion(model.monitors)
        self.whole = optics_along(model.ideal, model.modes_with(vectors))
        """Its radiation integrals are those of the ideal bends, with the true optical functions."""


def _symplectic_part(turn: Real) -> Real:
    """Finite differences leave a matrix that grows or damps by about 1e-7 a turn. This one does not."""
    values, vectors = np.linalg.eig(turn[:4, :4])
    steady = turn.copy()
    steady[:4, :4] = (vectors * (values / np.abs(values)) @ np.linalg.inv(vectors)).real
    return steady
