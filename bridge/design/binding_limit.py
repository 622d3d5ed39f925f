"""When a search fails: which limit binds, and what value would do."""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

from ..optimisation.problem import InfeasibleError
from ..physics.figures import PEAK_UNITS
from ..support.errors import InputError, MatchError
from ..support.keys import keys_of
from ..support.progress import Progress, silent
from ..support.text import some_of
from .evaluation import USUAL_JX
from .limits import Limits

Result = TypeVar("Result")

_RELAXATIONS = (2.0, 40.0)
"""The factors by which the limits are relaxed, in turn, until the search succeeds."""
_BISECTIONS = 3
_KEY_OF = {name: key.name for name, key in keys_of(Limits).items()}


def _two_digits(value: float) -> float:
    return float(f"{value:.2g}")


def _relaxed_value(limits: Limits, name: str, factor: float) -> Any:
    """Rounded, so that a message gives just what was tried."""
    if name == "jx":
        lowest, highest = limits.jx or USUAL_JX
        return _two_digits(lowest / factor), math.floor(100 * (3 - (3 - highest) / factor)) / 100
    value = getattr(limits, name)
    return _two_digits(value / factor if name == "min_abs_compaction" else value * factor)


def _setting(limits: Limits, name: str) -> str:
    """One limit as a cell file writes it."""
    value = (limits.jx or USUAL_JX) if name == "jx" else getattr(limits, name)
    return f"{_KEY_OF[name]} = {list(value) if name == 'jx' else format(value, 'g')}"


@dataclass(frozen=True)
class _Trials(Generic[Result]):
    """The search again, with some of its limits relaxed."""

    search: Callable[[Limits], Result]
    limits: Limits
    progress: Progress

    def relaxed(self, names: Iterable[str], factor: float) -> Limits:
        return replace(self.limits, **{name: _relaxed_value(self.limits, name, factor) for name in names})

    def succeeds(self, names: list[str], factor: float) -> bool:
        limits = self.relaxed(names, factor)
        self.progress(f"the search failed; trying {' and '.join(_setting(limits, name) for name in names)}")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self.search(limits)
        except InputError:
            return False
        return True

    def binding(self, suspects: list[str], factor: float) -> list[list[str]]:
        """Each suspect that is enough to relax alone; without one, a few that are enough together."""
        alone = [[name] for name in suspects if len(suspects) == 1 or self.succeeds([name], factor)]
        if alone:
            return alone
        needed = suspects
        for name in reversed(suspects):
            others = [other for other in needed if other != name]
            if len(others) > 1 and self.succeeds(others, factor):
                needed = others
        return [needed]

    def least_factor(self, names: list[str], enough: float) -> float:
        too_little = 1.0
        for _ in range(_BISECTIONS):
            middle = math.sqrt(too_little * enough)
            if self.succeeds(names, middle):
                enough = middle
            else:
                too_little = middle
        return enough


def _remedy(trials: _Trials[Any], unmet: tuple[str, ...], otherwise: str, other_way: str) -> str:
    suspects = [name for name in (*PEAK_UNITS, "min_abs_compaction") if getattr(trials.limits, name)] + ["jx"]
    factor = next((factor for factor in _RELAXATIONS if trials.succeeds(suspects, factor)), None)
    if factor is None:
        missed = [name for name in unmet if name not in suspects]
        cause = f"It misses these: {some_of(missed)}. " if missed else ""
        return f"{cause}Wider limits do not help. {other_way or otherwise}"
    remedies = []
    for names in trials.binding(suspects, factor):
        enough = trials.relaxed(names, trials.least_factor(names, factor))
        before, after = (
            " and ".join(_setting(each, name) for name in names) for each in (trials.limits, enough)
        )
        binds = f"The limit {before} binds" if len(names) == 1 else f"The limits {before} bind"
        remedies.append(f"{binds}: with {after} the search succeeds.")
    if other_way:
        remedies.append(f"There is another way. {other_way}")
    return " ".join(remedies)


def naming_the_binding_limit(
    search: Callable[[Limits], Result],
    limits: Limits,
    otherwise: str,
    progress: Progress = silent,
    error_class: type[MatchError] = MatchError,
    other_way: str = "",
) -> Result:
    """The result of `search(limits)`.

    If that raises an `InfeasibleError`, it is run again with relaxed limits, and the error then gives values
    with which it did succeed. `otherwise` is the advice for when no limit is the cause. `other_way`
    is advice that holds in either case, and takes its place.
    """
    try:
        return search(limits)
    except InfeasibleError as error:
        remedy = _remedy(_Trials(search, limits, progress), error.unmet, otherwise, other_way)
        raise error_class(f"{error} {remedy}") from None
