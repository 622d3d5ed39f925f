"""A lattice's optics as a table with MAD-X's columns, and that table as TFS and CSV."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..lattice.element import Element
from ..lattice.losses import warn_of_omissions
from ..lattice.model import HasLattice, Lattice, as_lattice
from ..support.errors import InputError
from ..support.files import scratch_folder
from ..support.text import spreadsheet_text
from .inside import in_short_pieces
from .linear import Modes, optics_along, periodic_modes

# MAD-X's names, where they are not ours.
_KEYWORDS = {
    "bend": "sbend",
    "corrector": "kicker",
    "rotation": "srotation",
    "cavity": "rfcavity",
    "thin_bend": "multipole",
}
_COLUMN_WIDTH = 24  # tfs-pandas takes the digits from the width; this gives 16


def twiss(lattice: Lattice | HasLattice, *, step: float | None = None, delta: float = 0.0) -> Any:
    """The periodic optics at the exit of each element of the whole lattice, about its closed orbit.

    Parameters
    ----------
    lattice : Lattice or Design
    step : float, optional
        Also sample inside the elements, at most so far apart [m]. A row is then one of an element's equal
        pieces, with its name and a share of its length and strengths.
    delta : float
        The beam's Δp/p. As with MAD-X's DELTAP, PX, PY and all slopes by δ are then for its own momentum.

    Returns
    -------
    tfs.TfsDataFrame
        A row an element, with MAD-X's columns: NAME, KEYWORD, S, L [m]; BETX, BETY [m]; ALFX, ALFY;
        MUX, MUY [turns]; DX, DY [m], DPX, DPY; the closed orbit X, Y [m], PX, PY; ANGLE, TILT, E1, E2,
        HKICK, VKICK [rad]; and the integrated strengths K1L, K1SL, K2L, K2SL, K3L, K3SL and KSI. Its
        `headers` hold the tunes Q1 and Q2, the chromaticities DQ1 and DQ2, ALFA, DELTAP, LENGTH [m] and
        ENERGY [GeV]. Dispersion is with respect to Δp/p.

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> table = twiss(load_design("lattices/sls2.toml"))
    >>> round(float(table.MUY.iloc[-1]), 4)
    0.35
    """
    import tfs

    lattice = as_lattice(lattice).whole()
    warn_of_omissions(lattice.losses)
    if not abs(delta) < 1:
        raise InputError(f"delta = {delta:g}: give Δp/p as a fraction, such as 0.01 for 1 %.")
    if step is not None:
        lattice = in_short_pieces(lattice, step)
    modes = periodic_modes(lattice, delta)
    optics = optics_along(lattice, modes)
    elements = lattice.line.elements
    lengths = np.array([e.length for e in elements])
    columns: dict[str, Any] = {
        "NAME": [e.name for e in elements],
        "KEYWORD": [_KEYWORDS.get(e.kind, e.kind).upper() for e in elements],
        "S": np.cumsum(lengths),
        "L": lengths,
    }
    headers = {
        "NAME": "TWISS",
        "TYPE": "TWISS",
        "SEQUENCE": lattice.name,
        "ENERGY": lattice.energy / 1e9,
        "LENGTH": lattice.length,
        "ALFA": optics.momentum_compaction,
        "Q1": optics.tune_x,
        "Q2": optics.tune_y,
        "DQ1": optics.chromaticity_x,
        "DQ2": optics.chromaticity_y,
        "DELTAP": float(delta),
    }
    return tfs.TfsDataFrame(
        columns | optical_functions(modes, modes.steps.ends) | _strengths(elements), headers=headers
    )


def optical_functions(modes: Modes, ends: NDArray[np.intp]) -> dict[str, Any]:
    """The columns of `twiss` that hold the optics, at the ends of these steps."""
    vectors = modes.vectors[ends]
    columns = {}
    for mode, (plane, phase) in enumerate(zip("XY", modes.phases(), strict=True)):
        position = vectors[:, 2 * mode, mode]
        momentum = vectors[:, 2 * mode + 1, mode]
        columns[f"BET{plane}"] = abs(position) ** 2
        columns[f"ALF{plane}"] = -(position.conj() * momentum).real
        columns[f"MU{plane}"] = phase[ends]
    for coordinate, name in enumerate(("DX", "DPX", "DY", "DPY")):
        columns[name] = vectors[:, coordinate, 2].real
    return columns | dict(zip(("X", "PX", "Y", "PY"), modes.closed_orbit()[:, ends], strict=True))


def _strengths(elements: Sequence[Element]) -> dict[str, Any]:
    columns = {}
    for key in ("angle", "tilt", "e1", "e2", "hkick", "vkick"):
        columns[key.upper()] = np.array([getattr(e, key) for e in elements], dtype=float)
    spans = np.array([e.length or 1.0 for e in elements])  # a thin element's strengths are integrated
    for order in (1, 2, 3):
        columns[f"K{order}L"] = spans * [e.normal(order) for e in elements]
        columns[f"K{order}SL"] = spans * [e.skew(order) for e in elements]
    columns["KSI"] = spans * [e.solenoid for e in elements]
    return columns


def as_tfs(table: Any) -> bytes:
    """TFS cannot escape a quote or a line break in a name, so those become _."""
    import tfs

    def plain(name: str) -> str:
        return re.sub(r"""["'\s\x00-\x1f]""", "_", name)

    headers = table.headers | {"SEQUENCE": plain(table.headers["SEQUENCE"])}
    with scratch_folder() as folder:
        path = folder / "twiss.tfs"
        tfs.write(path, table.assign(NAME=table.NAME.map(plain)), headers, colwidth=_COLUMN_WIDTH)
        return path.read_bytes()


def as_csv(table: Any) -> bytes:
    text: str = table.assign(NAME=table.NAME.map(spreadsheet_text)).to_csv(index=False, lineterminator="\n")
    return text.encode()
