"""Whole rings: equal cells with RF, achromats, and cells spliced into a host."""

from typing import TYPE_CHECKING

from ..support.lazy import lazy_names

if TYPE_CHECKING:
    from .plans import Achromat, Ring
    from .splicing import Spliced, splice
    from .summary import ring_figures
else:
    __getattr__, __dir__ = lazy_names(
        __name__, {".plans": "Achromat Ring", ".splicing": "Spliced splice", ".summary": "ring_figures"}
    )

__all__ = ["Achromat", "Ring", "Spliced", "ring_figures", "splice"]
