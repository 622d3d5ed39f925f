"""The page of `compare`."""

from pathlib import Path

from ..comparison.results import Comparison, verdict
from ..plots.comparison import plot_brightness, plot_comparison
from ..support.files import PathLike, check_suffix, write_files
from .comparison import ring_tables, sources_table, undulator_text
from .page import rendered_page


def comparison_page(found: Comparison) -> bytes:
    pictures = {"optics": plot_comparison(found)}
    if any(ring.spectrum for ring in found.rings):
        pictures["light"] = plot_brightness(found)
    key_figures, *details = ring_tables(found)
    return rendered_page(
        "comparison.html",
        pictures,
        labels=[ring.label for ring in found.rings],
        verdict=verdict(found),
        key_figures=key_figures,
        undulator=undulator_text(found),
        notes=found.notes,
        details=details,
        sources=[sources_table(ring) for ring in found.rings if ring.sources],
    )


def write_comparison(found: Comparison, path: PathLike) -> Path:
    """Write a comparison of rings as one self-contained page.

    Parameters
    ----------
    found : Comparison
        From `rings.compare_rings`.
    path : path
        Its name ends in .html.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice, rings
    >>> write_comparison(rings.compare_rings([read_lattice("lattices/host.opa")] * 2), "rings.html").name
    'rings.html'
    """
    path = Path(path)
    check_suffix(path, ".html")
    write_files({path: comparison_page(found)}, named=[path])
    return path
