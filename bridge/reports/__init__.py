"""Results as paragraphs, tables and pages. `labels.py` has each figure's label and unit.

The results of a part of the package, such as `studies`, are described by the module of that name here.
"""

from collections.abc import Iterable
from functools import singledispatch
from importlib import import_module
from importlib.util import find_spec

from ..support.tables import Block


@singledispatch
def account(result: object) -> list[Block]:
    """Each kind of result registers here the function that describes it."""
    raise NotImplementedError(f"No account of a {type(result).__name__} is registered.")


def blocks(result: object) -> list[Block]:
    """A result as paragraphs and tables, for Jupyter, the terminal and the pages. Empty ones are left out."""
    for kind in type(result).__mro__:
        package, part, *_ = f"{kind.__module__}.".split(".")
        part = "rings" if part in ("physics", "design", "lattice") else part
        if package == "mathieu_bridge" and find_spec(f".{part}", __name__):
            import_module(f".{part}", __name__)
    return [block for block in account(result) if (block if isinstance(block, str) else block.rows)]


def labelled(kind: str, texts: Iterable[str]) -> list[str]:
    """Each text behind its kind, as in "note: ..."."""
    return [f"{kind}: {text}" for text in texts]
