"""What a reader or an exporter could not keep, and which results that bears on."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

from ..support.errors import InputError, PhysicsWarning
from ..support.text import some_of

Effect = Literal["optics", "approximate", "tracking", "aperture", "planes", "note"]
"""What a loss bears on: the linear optics or the equilibrium beam; their last digits; the chromaticity or
the motion at large amplitude; where particles are lost; the planes of correctors and monitors; or nothing."""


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
    effect : str
        "optics"; "approximate" for their last digits; "tracking" for chromaticity and large amplitudes;
        "aperture"; "planes" for those of correctors and monitors; or "note" where the beam feels nothing.
    kept_in : str or None
        The code to which it is written back all the same, because the element came from there.
    elements : tuple of str
        The names of all the elements concerned.
    """

    text: str
    changes_optics: bool = False
    changes_beam: bool = False
    effect: Effect = "note"
    kept_in: str | None = None
    elements: tuple[str, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        if self.changes_optics:
            object.__setattr__(self, "effect", "optics")


class Dropped(NamedTuple):
    """One element's part in a loss."""

    element: str
    text: str
    effect: Effect


def summarise_losses(found: Iterable[Dropped], kept_in: str | None = None) -> tuple[Loss, ...]:
    """One `Loss` for each distinct text."""
    names: dict[tuple[str, Effect], dict[str, None]] = {}
    for name, text, effect in found:
        names.setdefault((text, effect), {})[name] = None
    losses = []
    for (text, effect), group in names.items():
        listed = f"{text}: {some_of(list(group))}"
        losses.append(Loss(listed, effect == "optics", effect=effect, kept_in=kept_in, elements=tuple(group)))
    return tuple(losses)


def graded(losses: Iterable[Loss], is_large: bool, size: str, unknown: bool = False) -> tuple[Loss, ...]:
    """The losses, of which those that bear on the optics were measured together, with `size` as the result.

    If that is large, they change the optics, and else they are approximations. Of what is `unknown` to us,
    the linear optics do not tell what it does at large amplitudes.
    """
    losses = tuple(losses)
    to_blame = "optics" if texts_of(losses, "optics") else "approximate"
    found = []
    for loss in losses:
        if is_large and loss.effect == to_blame:
            found.append(replace(loss, text=f"{loss.text} ({size})", changes_optics=True))
        elif not is_large and loss.effect == "optics":
            found.append(replace(loss, changes_optics=False, effect="approximate"))
            if unknown:
                text = f"{loss.text}, which may matter at large amplitudes"
                found.append(replace(loss, text=text, changes_optics=False, effect="aperture"))
        else:
            found.append(loss)
    return tuple(found)


def texts_of(losses: Iterable[Loss], *effects: Effect) -> list[str]:
    return [loss.text for loss in losses if loss.effect in effects]


def warn_of_omissions(losses: Iterable[Loss]) -> None:
    """Warn of all in a lattice's file that its optics leave out."""
    for loss in losses:
        if loss.changes_optics or loss.changes_beam:
            warnings.warn(f"These optics are not all of the file: {loss.text}.", PhysicsWarning, stacklevel=3)


def require_whole(losses: Iterable[Loss], force: bool, *effects: Effect) -> None:
    """Refuse to go on with a lattice that lacks something of these effects, unless forced."""
    missing = texts_of(losses, *effects)
    if missing and not force:
        raise InputError(
            f"The figures would be those of another ring than the file's: {'; '.join(missing)}. "
            "Pass `force=True` to go on."
        )
