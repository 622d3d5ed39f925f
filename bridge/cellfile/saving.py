"""From a `Design` to a cell file, with every number at full precision."""

from pathlib import Path
from typing import Any

import tomli_w

from ..plans.plans import Ring
from ..rings.design import Design, as_built
from ..support.errors import InputError
from ..support.files import PathLike, check_replaceable, write_files
from ..support.keys import Key
from . import schema
from .messages import check
from .tables import as_table

MARK = "`mathieu-bridge"
"""Stands in the opening comment of every cell file that the package writes."""


def save_design(design: Design, path: PathLike) -> None:
    """Write a cell file from which `load_design` gives an equal design, without a search.

    Parameters
    ----------
    design : Design
    path : path
        A file that is there already is replaced only if this package wrote it.

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> design = load_design("lattices/sls2.toml")
    >>> save_design(design, "copy.toml")
    >>> load_design("copy.toml") == design
    True
    """
    path = Path(path)
    check_replaceable(path, MARK)
    write_files({path: cell_file_text(design).encode()}, named=[path])


def cell_file_text(design: Design, comment: str = "Saved by `mathieu-bridge`.", named: bool = True) -> str:
    """`comment` is the package's own text. Unless `named`, the design takes its name from the file's."""
    if not isinstance(design, Design):
        raise InputError(f"A Design is needed here, not a {type(design).__name__}.")
    tables = _tables(as_built(design))
    if not named:
        del tables["name"]
    try:
        check(tables)
    except InputError as error:
        raise InputError(f"A cell file cannot hold the design {design.name!r}: {error}") from None
    heading = "".join(f"# {line}\n" for line in comment.splitlines())
    return heading + tomli_w.dumps(tables)


def _tables(design: Design) -> dict[str, Any]:
    cell = design.cell
    tables = {
        "format": schema.FORMAT_VERSION,
        "name": design.name,
        "beam": Key("energy_gev", si_name="energy_ev").entry(cell.energy),
        "cell": {
            "length_m": cell.length,
            **Key("angle_deg", si_name="angle_rad").entry(cell.angle),
            "model": cell.model,
            **{name: list(getattr(cell, name)) for name in "bkm"},
            **({"keep": list(design.keep)} if design.keep else {}),
        },
        "slicing": {"slices": int(design.slices), "method": design.method},
    }
    plan = "ring" if isinstance(design.ring, Ring) else "achromat"
    parts = {"limits": design.limits, plan: design.ring, "errors": design.errors, "magnets": design.magnets}
    tables |= {
        name: as_table(part) for name, part in (*parts.items(), ("operation", design.operation)) if part
    }
    if errors := design.errors:
        stated = [name for name in ("systematic", "random") if getattr(errors, name) is not None]
        tables["errors"] = as_table(errors) | {name: errors._as_dict()[name] for name in stated}
    return tables
