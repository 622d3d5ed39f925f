"""CMA-ES, for a cost that has no derivatives."""

import math
import warnings
from collections.abc import Callable, Sequence

import numpy as np

from ..support.arrays import Real

POPULATION = 24


class Evolution:
    """Starts at the origin. Its result depends on the seed alone."""

    def __init__(self, size: int, seed: int, spread: float = 0.5) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            import cma

        random = np.random.RandomState(seed)  # its own generator, so that NumPy's global one is left alone
        quiet = {"verbose": -9, "verb_log": 0}
        options = {"popsize": POPULATION, "seed": math.nan, "randn": random.randn, **quiet}
        self._strategy = cma.CMAEvolutionStrategy(np.zeros(size), spread, options)

    @property
    def mean(self) -> Real:
        return np.array(self._strategy.mean)

    def generation(self, costs_of: Callable[[Real], Sequence[float]]) -> None:
        """One step. `costs_of` takes the points as rows."""
        points = self._strategy.ask()
        self._strategy.tell(points, list(costs_of(np.array(points))))
