"""How long work tells its caller what it is doing."""

from collections.abc import Callable

Progress = Callable[[str], None]
"""A function that is called with a line of text before each step of the work."""


def silent(message: str) -> None:
    """The `Progress` that shows nothing."""
