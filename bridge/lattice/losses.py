"""What a reader or an exporter could not keep."""

from collections.abc import Iterable
from dataclasses import dataclass

from ..support.text import some_of


@dataclass(frozen=True)
class Loss:
    """Something in a source that its copy does not hold.

    Attributes
    ----------
    text : str
        What it is, and in which elements.
    changes_optics : bool
        Whether the copy may have other optics. An export then needs `force`.
    changes_beam : bool
        Whether the copy has another particle.
    """

    text: str
    changes_optics: bool = False
    changes_beam: bool = False


def summarise_losses(found: Iterable[tuple[str, str, bool]]) -> tuple[Loss, ...]:
    """One `Loss` for each distinct text among (element name, text, changes optics)."""
    names: dict[tuple[str, bool], dict[str, None]] = {}
    for name, text, changes_optics in found:
        names.setdefault((text, changes_optics), {})[name] = None
    return tuple(Loss(f"{text}: {some_of(list(group))}", optics) for (text, optics), group in names.items())
