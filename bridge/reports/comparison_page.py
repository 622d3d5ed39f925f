"""The page of `compare`."""

from pathlib import Path

from ..comparison import text
from ..comparison.results import Comparison
from ..plots.comparison import plot_brightness, plot_comparison
from ..support.errors import InputError
from ..support.files import PathLike, write_files
from .page import rendered_page


def comparison_page(found: Comparison) -> bytes:
    pictures = {"optics": plot_comparison(found)}
    if any(ring.spectrum for ring in found.rings):
        pictures["light"] = plot_brightness(found)
    return rendered_page(
        "comparison.html",
        pictures,
        labels=[ring.label for ring in found.rings],
        verdict=text.verdict(found),
        key_figures=text.key_figures(found),
        undulator=text.undulator_text(found),
        notes=found.notes,
        details=text.details(found),
        sources=text.source_tables(found),
    )


def write_comparison(found: Comparison, path: PathLike) -> Path:
    """Write a comparison of rings as one self-contained page.

    Parameters
    ----------
    found : Comparison
        From `rings.compare_rings`.
    path : path
        Its name ends in .html.

    Returns
    -------
    Path

    Examples
    --------
    >>> from mathieu_bridge import read_lattice, rings
    >>> write_comparison(rings.compare_rings([read_lattice("lattices/host.opa")] * 2), "rings.html").name
    'rings.html'
    """
    path = Path(path)
    if path.suffix.lower() != ".html":
        raise InputError(f"{path}: the name must end in .html.")
    write_files({path: comparison_page(found)}, named=[path])
    return path
