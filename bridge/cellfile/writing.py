"""A cell as the text of a cell file."""

from ..design.magnets import Limits
from ..fourier.cell import Cell
from .schema import FORMAT_VERSION, LIMIT_KEYS


def cell_file_text(cell: Cell, limits: Limits, slices: int, comment: str) -> str:
    """Every number at full precision. `comment` is the product's own text, never the user's."""

    def listed(key: str, values: tuple[float, ...]) -> str:
        return "\n".join([f"{key} = [", *(f"    {value!r}," for value in values), "]"])

    given = {key: getattr(limits, field) for key, field in LIMIT_KEYS.items()}
    lines = [
        *(f"# {line}" for line in comment.splitlines()),
        f"format = {FORMAT_VERSION}",
        f"\n[beam]\nenergy_gev = {cell.energy / 1e9!r}",
        f"\n[cell]\nlength_m = {cell.length!r}\nmean_radius_m = {cell.length / cell.angle:.14g}",
        f'model = "{cell.model}"',
        *(listed(key, getattr(cell, key)) for key in "bkm"),
        "\n[limits]",
        *(f"{key} = {value!r}" for key, value in given.items() if value),
        f"pole_radius_mm = {limits.pole_radius * 1e3:.14g}",
        f"bessel_growth = {str(limits.bessel_growth).lower()}",
        f"\n[slicing]\nslices = {slices}\n",
    ]
    return "\n".join(lines)
