"""elegant in a scratch folder, on a copy of a lattice file and of those that it includes."""

import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ...physics.constants import lorentz_beta
from ...support.arrays import Real
from ...support.confinement import ALLOW_PROGRAMS, LEAVES_FOLDER, can_confine
from ...support.errors import EngineError
from ..copies import Copies
from ..lattice_file import LatticeFile
from ..program import LOG, last_words, run_program
from ..table import ENGINES
from .conventions import CODE
from .source import MOST_NESTED_FILES, find_file, rpn_definitions, statements

Setting = tuple[str, str, float]
"""An element under elegant's own name, one of its parameters, and a new value for that."""

_ACTS_OUTSIDE = re.compile(r'[\s",;%](cshs?|exec[sn]|xstr|open|@)(?=[\s",;]|$)')
"""The words of RPN that start a program or open a file."""
_PLAIN_NAME = re.compile(r"[A-Z0-9_.:$+/-]+")
"""A run file would take brackets, quotes and the like for commands, and turns names into capitals."""
_COMPLAINT = re.compile(r"^(?:error|no expansion|unable|unknown|problem)\b.*", re.IGNORECASE | re.MULTILINE)


class SddsTable:
    """The first page of one of elegant's output files."""

    def __init__(self, path: Path) -> None:
        import pysdds

        self._file: Any = pysdds.read(str(path))

    def __getitem__(self, parameter: str) -> float:
        return float(self._file.par(parameter).data[0])

    def column(self, name: str) -> Real:
        return np.asarray(self._file.col(name).data[0], dtype=float)

    def names(self) -> list[str]:
        """The names of the elements, as elegant has them."""
        return list(self._file.col("ElementName").data[0])


class Elegant:
    """A lattice that is ready to run, with elegant's own name for its line and its total energy [eV]."""

    def __init__(self, folder: Path, file: LatticeFile, beamline: str, energy: float) -> None:
        if not _PLAIN_NAME.fullmatch(beamline):
            raise EngineError(f"its run file cannot name the line {beamline!r}: use capitals and digits")
        self.folder = folder
        self._beamline = beamline
        self._output = ""
        self.version = ""
        self._main = path = file.path
        self._run_programs = file.run_programs
        self._momentum = lorentz_beta(energy) * energy / 1e6
        self._copies = Copies(folder, ".lte", MOST_NESTED_FILES)
        (folder / "definitions.rpn").write_text(rpn_definitions(), encoding="utf-8")
        for link, target in (("working", Path.cwd()), ("beside", path.parent.absolute())):
            with suppress(OSError):  # only data files, such as kick maps, are looked for there
                (folder / link).symlink_to(target, target_is_directory=True)
        self._lattice = self._copies.copy(path, self._rewritten)

    def _rewritten(self, path: Path, text: str) -> str:
        """The text as it stands, but for the names of the files that it includes."""
        lines = text.split("\n")
        for statement in statements(text):
            if not self._run_programs and not statement.included:
                _check_stays_inside(statement.text)
            inner = statement.included and find_file(statement.included, path, self._main)
            if inner and len(self._copies.callers) < MOST_NESTED_FILES:
                lines[statement.line - 1] = f'#include: "{self._copies.copy(inner, self._rewritten)}"'
        return "\n".join(lines)

    def run(self, commands: str, settings: Iterable[Setting] = (), first: str = "") -> None:
        """Set the lattice up with these settings, then run the commands.

        `first` defines one more element, which is put before the line. Tracking ends in end.sdds.
        """
        lattice, beamline = ("start.lte", "WITH_START_") if first else (self._lattice, self._beamline)
        (self.folder / "start.lte").write_text(
            f'#include: "{self._lattice}"\nSTART_: {first}\nWITH_START_: LINE=(START_, "{self._beamline}")\n',
            "ascii",
        )
        rows = [f'"{name}" {parameter} {value!r}' for name, parameter, value in settings]
        text = (
            f'&run_setup lattice="{lattice}", p_central_mev={self._momentum!r}, default_order=2,\n'
            f'  use_beamline="{beamline}", output="end.sdds", search_path="working beside" &end\n'
        )
        if rows:
            (self.folder / "settings.sdds").write_text(_SETTINGS_HEADER + "\n".join([*rows, ""]), "utf-8")
            text += '&load_parameters filename="settings.sdds", change_defined_values=1 &end\n'
        (self.folder / "run.ele").write_text(f"{text}{commands}\n", "ascii")
        ENGINES[CODE].require()
        try:
            environment = {"RPN_DEFNS": "definitions.rpn"}
            self._output = run_program(CODE, ["run.ele"], self.folder, environment, self._run_programs)
        except EngineError as error:
            # Its last words may be a mere list of parameters.
            said = " | ".join(_COMPLAINT.findall((self.folder / LOG).read_text(errors="replace"))[:3])
            raise EngineError(f"elegant stopped: {said[:600]}" if said else str(error)) from None
        found = re.search(r"This is elegant ([\w.]+)", self._output)
        self.version = found[1] if found else ""

    def table(self, name: str) -> SddsTable:
        """An output of the last run."""
        try:
            return SddsTable(self.folder / name)
        except Exception:  # no file, or half of one
            raise EngineError(f"elegant gave no result. Its last words: {last_words(self._output)}") from None


def _check_stays_inside(statement: str) -> None:
    if found := _ACTS_OUTSIDE.search(statement):
        raise EngineError(
            f"its RPN has `{found[1]}`, which acts outside elegant, so it is not run. {ALLOW_PROGRAMS}"
        )
    if not can_confine() and re.search(LEAVES_FOLDER, statement):
        raise EngineError(
            f"`{statement[:80]}` names a file in another folder, and this system cannot confine elegant. "
            f"{ALLOW_PROGRAMS}"
        )


_SETTINGS_HEADER = """SDDS1
&column name=ElementName, type=string &end
&column name=ElementParameter, type=string &end
&column name=ParameterValue, type=double &end
&data mode=ascii, no_row_counts=1 &end
"""
