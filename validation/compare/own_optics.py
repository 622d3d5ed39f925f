"""The tunes and chromaticity that a lattice file's own code gives."""

from collections.abc import Sequence

from mathieu_bridge.codes.elegant import conventions as elegant
from mathieu_bridge.codes.lattice_file import LatticeFile
from mathieu_bridge.codes.reading import lattice_file, read_file
from mathieu_bridge.lattice.model import Lattice
from mathieu_bridge.optics.linear import lattice_optics
from mathieu_bridge.physics.figures import Figures
from mathieu_bridge.support.errors import EngineError
from mathieu_bridge.support.files import PathLike

_KEYS = ("tune_x", "tune_y", "chromaticity_x", "chromaticity_y")


def optics_in_own_code(
    path: PathLike,
    segment: str | None = None,
    energy: float | None = None,
    *,
    format: str | None = None,
    strengths: PathLike | Sequence[PathLike] = (),
    run_programs: bool = False,
) -> Figures:
    """Run a lattice file as it stands in its own code, with its kicks and misalignments.

    For OPA, and for elegant where it is not installed, this gives our formula for that code. `code` says so.

    Parameters
    ----------
    path, segment, energy, format, strengths, run_programs
        As for `read_lattice`.

    Returns
    -------
    dict
        `code`, `tune_x`, `tune_y`, `chromaticity_x` and `chromaticity_y`.

    Raises
    ------
    EngineError
        If the code finds no periodic solution.

    Examples
    --------
    >>> round(optics_in_own_code("lattices/exported/sls2.json")["chromaticity_x"], 5)
    0.00185
    """
    file = lattice_file(path, segment, energy, format, strengths, run_programs)
    return own_figures(file, read_file(file))


def own_figures(file: LatticeFile, lattice: Lattice) -> Figures:
    if not file.entry.runs_here:
        optics = lattice_optics(lattice)
        hamiltonian = lattice.hamiltonian or "expanded"
        chromaticity = optics.corrected(hamiltonian)
        formula = f"our {hamiltonian} formula"
        if elegant.settings_of(lattice):
            order = elegant.nearest_edge_order(lattice)
            chromaticity = elegant.chromaticity(optics, order)
            formula = f"our formula for EDGE_ORDER={order}"
        values = optics.tune_x, optics.tune_y, *chromaticity
        return Figures(code=f"{file.entry.title} ({formula})", **dict(zip(_KEYS, values, strict=True)))
    from ..drivers.as_written import measure

    found = measure(file, lattice, six_d=False)
    if found.failure:
        raise EngineError(f"{file.path} has no optics in {found.code}: {found.failure}.")
    return Figures(code=found.code, **{key: found.values[key] for key in _KEYS})
