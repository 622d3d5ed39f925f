"""The options with which a search on a user's ring gets limits on its fields."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from . import root

if TYPE_CHECKING:
    from mathieu_bridge.design.limits import Limits

_OPTIONS = {
    "dipole": ("--dipole-t", "The peak dipole field."),
    "gradient": ("--gradient-t-per-m", "The peak gradient."),
    "sextupole": ("--sextupole-per-m3", "The peak K2/2."),
    "octupole": ("--octupole-per-m4", "The peak K3/6."),
    "pole_tip": ("--pole-tip-t", "The peak field at the pole radius."),
    "weighted_pole_tip": ("--weighted-pole-tip-t", "The same, weighted by order."),
}


class GivenLimits(NamedTuple):
    file: Path | None
    values: dict[str, float]

    def read(self) -> "Limits":
        """An option goes before the file."""
        from mathieu_bridge.cellfile.loading import load_table
        from mathieu_bridge.design.limits import Limits

        values: dict[str, Any] = self.values
        return replace(load_table(self.file, "limits") if self.file else Limits(), **values)


def field_limits(*names: str) -> root.Decorator:
    """Give a command --limits and an option for each of these fields, as its one argument `limits`."""

    def given(limits_file: Path | None, **values: float | None) -> GivenLimits:
        return GivenLimits(limits_file, {name: value for name, value in values.items() if value is not None})

    text = "A TOML file with [limits]. A field without a limit is held to the peak of what it replaces."
    file = click.option("--limits", "limits_file", type=root.PATH, help=text)
    options = (click.option(_OPTIONS[name][0], name, type=float, help=_OPTIONS[name][1]) for name in names)
    return root.bundled("limits", given, ("limits_file", *names), file, *options)
