"""elegant at work on a file that we have read, and its matrices about the closed orbit."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ...optics.newton import close_orbits
from ...support.arrays import Real
from ...support.errors import EngineError
from ...support.files import scratch_folder
from ..lattice_file import LatticeFile
from ..own_code import OwnOptics
from .conventions import placed_of
from .lines import LteRing
from .parameters import Parameters
from .process import Elegant, Setting

_SLICES = 50


@contextmanager
def running(file: LatticeFile, reading: LteRing) -> Iterator[Elegant]:
    for found in reading.elements.values():
        if found.type == "SCRIPT" and not file.run_programs:
            raise EngineError(f"its SCRIPT {found.name!r} would run a command, so elegant is not started")
    with scratch_folder() as folder:
        yield Elegant(folder, file, reading.beamline, reading.lattice.energy)


def given(reading: LteRing, *parameters: str) -> list[Setting]:
    """The settings that zero these parameters, wherever the file gives them another value."""
    elements = reading.elements.items()
    return [(name, key, 0) for name, found in elements for key in parameters if found.parameters.get(key)]


def in_four_dimensions(reading: LteRing) -> list[Setting]:
    """What is set to zero, so that the beam keeps its energy."""
    return given(reading, "VOLT", "SYNCH_RAD", "ISR")


def own_optics(elegant: Elegant, reading: LteRing) -> OwnOptics:
    """elegant's optics from its second-order matrices, which unlike its tracking need no slices.

    That of a CSBEND with a field error has the wrong weak focusing, so elegant finds it by tracking. It keeps
    one such matrix for each name, which will not do where twins lose their inner faces.
    """
    twins = {e.name for e in reading.lattice.line.elements if (placed := placed_of(e)) and any(placed.joined)}
    settings = in_four_dimensions(reading)
    for name, _, _ in given(reading, "FSE", "FSE_DIPOLE"):
        if reading.elements[name].type == "CSBEND" and reading.elements[name].name not in twins:
            settings += [(name, "TRACKING_MATRIX", 2), (name, "N_KICKS", 0), (name, "N_SLICES", _SLICES)]

    def along() -> tuple[Real, Real]:
        """The path and the matrices of the last run, behind each of the line's own elements."""
        table = elegant.table("matrices.sdds")
        path = np.transpose([table.column(f"C{i}") for i in "1234"])
        matrices = np.transpose([[table.column(f"R{i}{j}") for i in "1234"] for j in "1234"])
        return path[2:], matrices[2:]

    def one_turn(start: Real) -> tuple[Real, Real]:
        shifts = "DX={!r}, DXP={!r}, DY={!r}, DYP={!r}".format(*start[:, 0].tolist())
        commands = '&matrix_output SDDS_output="matrices.sdds" &end'
        elegant.run(commands, settings, f"MALIGN, {shifts}")
        path, matrices = along()
        return path[-1:].T, matrices[-1:]

    is_closed = bool(np.isfinite(close_orbits(one_turn, np.zeros((4, 1)))).all())
    if not is_closed:
        one_turn(np.zeros((4, 1)))
    path, matrices = along()
    table = elegant.table("matrices.sdds")
    row = [Parameters(reading.elements[name]) for name in table.names()[2:]]
    angles = np.array([p["ANGLE"] * math.cos(p["TILT"]) for p in row])
    names = [p.name for p in row]
    # In its matrices, elegant takes a MULT of order 0 for a bend of the design orbit. It tracks it as a kick.
    is_closed &= not any(p.type == "MULT" and p.get("ORDER", 1) == 0 for p in row)
    return OwnOptics("elegant", names, table.column("s")[2:], angles, path if is_closed else None, matrices)
