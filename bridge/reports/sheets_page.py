"""The files of `sheets`: one page, the tables as CSV, and each kind's poles."""

import base64
from pathlib import Path

from ..handover.sheet_files import as_csv, as_dxf, file_stem
from ..handover.sheets import MagnetSheets
from ..plots.handover import plot_magnet
from ..plots.style import picture
from ..support.errors import InputError
from ..support.files import PathLike, check_targets, remove_unedited, write_files
from ..support.text import some_of
from .handover import beam_text, one_sheet, overview, sheets_verdict, tolerances_table
from .page import rendered_page

_PLACES_SHOWN = 48


def _headline(sheets: MagnetSheets) -> dict[str, str]:
    table = sheets.table
    return {
        "magnets, kinds": f"{table['count'].sum()}, {len(table)}",
        "longest magnet [m]": f"{table.length_m.max():.4g}",
        "peak dipole [T]": f"{table.dipole_t.abs().max():.3g}",
        "peak gradient [T/m]": f"{table.gradient_t_per_m.abs().max():.3g}",
        "peak sextupole B''/2 [T/m²]": f"{table.sextupole_t_per_m2.abs().max():.4g}",
        f"peak field at {1e3 * sheets.pole_radius:g} mm [T]": f"{table.pole_field_t.max():.3g}",
    }


def sheet_files(sheets: MagnetSheets, folder: Path) -> dict[Path, bytes]:
    """The content of each file, with the page first."""
    page = folder / "magnets.html"
    tables = {"magnets": sheets.table, "places": sheets.places, "profiles": sheets.profiles}
    files = {folder / f"{name}.csv": as_csv(table) for name, table in tables.items()}
    check_targets([page, *files, folder / "poles" / "any.csv"])
    kinds = []
    for number, kind in enumerate(sheets.table.to_dict("records"), 1):
        name = kind["name"]
        stem = f"poles/{file_stem(number, name)}"
        drawing = b""
        if sheets._sections(name):
            drawing = picture(plot_magnet(sheets, name), "svg")
            files[folder / f"{stem}.svg"] = drawing
            files[folder / f"{stem}.csv"] = as_csv(sheets.poles(name))
            files[folder / f"{stem}.dxf"] = as_dxf(sheets, name)
        places = sheets.places[sheets.places.name == name]
        kind["stem"] = stem
        kind["picture"] = base64.b64encode(drawing).decode()
        kind["figures"] = one_sheet(kind)
        kind["places"] = some_of([f"{s:.3f}" for s in places.centre_m], _PLACES_SHOWN)
        kind["elements"] = some_of(places.element.unique().tolist(), 8)
        kinds.append(kind)
    text = rendered_page(
        "sheets.html",
        {},
        name=sheets.lattice.name,
        verdict=sheets_verdict(sheets),
        beam=beam_text(sheets),
        notes=sheets.notes,
        overview=overview(sheets),
        tolerances=tolerances_table(sheets.errors),
        kinds=kinds,
        headline=_headline(sheets),
        main=max(kinds, key=lambda kind: kind["count"] * kind["length_m"]),
    )
    return {page: text} | files


def write_sheets(sheets: MagnetSheets, folder: PathLike) -> Path:
    """Write `magnets.html`, `magnets.csv`, `places.csv`, `profiles.csv`, and each kind's poles in `poles/`.

    Parameters
    ----------
    sheets : MagnetSheets
        From `rings.magnet_sheets`.
    folder : path

    Returns
    -------
    Path
        The page.

    Raises
    ------
    InputError
        If a file cannot be written. None is written then.

    Examples
    --------
    >>> from mathieu_bridge import load_design, rings
    >>> write_sheets(rings.magnet_sheets(load_design("lattices/sls2.toml")), "sheets").name
    'magnets.html'
    """
    if not isinstance(sheets, MagnetSheets):
        raise InputError(f"The result of `magnet_sheets` is needed here, not a {type(sheets).__name__}.")
    files = sheet_files(sheets, Path(folder))
    write_files(files)
    remove_unedited({*Path(folder).glob("poles/*")} - {*files})
    return next(iter(files))
