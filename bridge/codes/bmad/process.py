"""Tao, the program of Bmad, run on copies of a lattice's files in a scratch folder."""

import os
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from ...lattice.line import check_size
from ...support import bounds
from ...support.errors import EngineError, InputError, ReadWarning
from ...support.files import read_bytes, scratch_folder
from ...support.text import some_of
from ..copies import Copies
from ..lattice_file import LatticeFile
from ..line_size import LINE_HEADING, line_size
from ..program import LOG, last_words, run_program
from ..table import ENGINES

COPY_MARK = "%"
"""With `unique_names`, the second element called Q is Q%2."""
MAGNETS = ("sbend", "quadrupole", "sextupole", "octupole", "thick_multipole")

_PROMPT = "\nTao: "
_COMMENT = re.compile(r"""("[^"\n]*"|'[^'\n]*')|![^\n]*""")
_END_OF_FILE = re.compile(r"^[ \t]*(?:return|end_file)[ \t]*$", re.IGNORECASE | re.MULTILINE)
_FILE_NAME = r"""("[^"\n]*"|'[^'\n]*'|[^\s,;}]+)"""
_GAP = r"(?:\s|&)*"
_FILE_STATEMENT = re.compile(
    rf"(?P<call>(?<![\w.])call{_GAP},{_GAP}(?P<optional>no_abort_on_open_error{_GAP},{_GAP})?f\w*{_GAP}={_GAP}"
    rf"|(?<![\w.])call::)(?P<name>{_FILE_NAME})"
    rf"|(?<![\w.])setenv\s+(?P<variable>\w+)\s*=\s*(?P<setting>{_FILE_NAME})",
    re.IGNORECASE,
)
_BINARY_SUFFIXES = (".h5", ".hdf5", ".bin")
_DEEPEST_CALL = 18
"""Bmad takes 20 levels, and the file that we start it with is one."""
_MESSAGE = re.compile(r"^(?:\[(?:ERROR|FATAL|ABORT)\b.*|ERROR IN \w+:)(.*\n(?:[ \t]+.*\n)*)", re.MULTILINE)
_SEED = "parameter[ran_seed] = 1"
"""Without a seed, or with 0, Bmad takes the clock, and each load would draw another ring."""
_CLOCK_SEED = re.compile(r"\bparameter\s*\[\s*ran_seed\s*\]\s*=\s*[0.]+(?=[ \t]*(?:;|$))", re.I | re.M)
_PREAMBLE = ("no_digested", "parameter[parser_make_xfer_mats] = F", _SEED)
# Threads gain nothing on one particle. Bmad copies its lattice often, so it keeps the memory that it frees.
_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "MALLOC_MMAP_MAX_": "0",
    "MALLOC_TRIM_THRESHOLD_": str(2**32),
    "GFORTRAN_UNBUFFERED_PRECONNECTED": "y",  # a crash would lose the messages before it
}
_LINE_NAME = re.compile(r"[A-Za-z][\w.]{0,39}", re.ASCII)


class Tao:
    """The copies of one lattice's files. Use `tao_with` to get one."""

    def __init__(self, file: LatticeFile, folder: Path) -> None:
        self.file = file
        self.folder = folder
        self.code = ""
        """All that Bmad will read, in lower case and without comments."""
        self.commands: list[str] = []
        """What was run so far, for the report."""
        self.output = ""
        """What the last run printed."""
        self._variables: dict[str, str] = {}
        self._copies = Copies(folder, ".bmad", _DEEPEST_CALL)

    def copy(self, path: Path) -> str:
        """The name of the file's copy, in which each call names a copy too."""
        if path.resolve() in self._copies.callers:
            raise InputError(f"{self.file.path}: {path.name} calls itself. Remove that call.")
        is_binary = self._copies.callers and path.suffix in _BINARY_SUFFIXES
        return self._copies.copy(path, None if is_binary else self._rewritten)

    def _rewritten(self, path: Path, text: str) -> str:
        text = _COMMENT.sub(lambda found: found[1] or "", text)
        text = _CLOCK_SEED.sub("", _END_OF_FILE.split(text)[0])
        text = _FILE_STATEMENT.sub(lambda found: self._redirected(found, path), text)
        self.code += text.lower() + "\n"
        return text

    def _expanded(self, text: str) -> str:
        """A file's name without its quotes, and with its environment variables filled in."""
        known = {**os.environ, "LATTICE_ROOT_DIR": str(self.file.path.absolute().parent), **self._variables}
        text = re.sub(r"^~(?=/)", "$HOME", text.strip("\"'"))
        return re.sub(r"\$\{?(\w+)\}?", lambda found: known.get(found[1], found[0]), text)

    def _redirected(self, found: re.Match[str], caller: Path) -> str:
        if found["variable"]:
            self._variables[found["variable"]] = self._expanded(found["setting"])
            return ""
        path = caller.parent / self._expanded(found["name"])
        if os.path.isfile(path):  # noqa: PTH113, since Path.is_file raises on a name that is too long
            return found["call"] + self.copy(path)
        if found["optional"]:
            return ""
        raise InputError(f"{caller}: it calls {path}, and there is no such file.")

    def run(
        self, commands: Sequence[str], statements: Sequence[str] = (), unique_names: bool = False
    ) -> None:
        """Load the lattice with these further statements, and run the commands.

        The lattice is loaded as a branch that is not live, so that Tao computes nothing unasked.
        """
        file = self.file
        statements = [*statements, "parameter[live_branch] = F"]
        if not re.search(r"\b(lcavity|e_gun)\b", self.code):  # Bmad allows these only in an open line
            statements.append("parameter[geometry] = closed")
        if file.energy is not None:
            statements.insert(0, f"parameter[e_tot] = {float(file.energy)!r}")
        chosen = f"@{file.segment}" if file.segment else ""
        suffix = f"{COPY_MARK}?" if unique_names else ""
        design = f'  design_lattice(1)%file = "main.bmad{chosen}"', f'  unique_name_suffix = "{suffix}"'
        commands = ["set global lattice_calc_on = F", *commands]
        texts = {
            "main.bmad": [*_PREAMBLE, f"call, file = {self.copy(file.path)}", *statements],
            "tao.init": ["&tao_design_lattice", *design, "/"],
            "commands.tao": [*commands, "pipe -write done.out branch1 1@0", "quit"],
        }
        for name, lines in texts.items():
            (self.folder / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
        for old in self.folder.glob("*.out"):
            old.unlink()
        self.commands += [*statements, *commands]
        options = ["-init", "tao.init", "-noplot", "-nostartup", "-no_rad_int"]
        options += ["-command", "call commands.tao"]
        try:
            self.output = run_program("bmad", options, self.folder, _ENVIRONMENT, file.run_programs)
        except EngineError:
            self.output = (self.folder / LOG).read_text(errors="replace")
            if not _MESSAGE.search(self.output.partition(_PROMPT)[0]):
                raise
            raise EngineError(f"Bmad stopped: {self.first_error()}") from None
        if _MESSAGE.search(self.output.partition(_PROMPT)[0]) or not self.has("done"):
            raise EngineError(f"Bmad cannot load it: {self.first_error()}")

    def first_error(self) -> str:
        """Tao's first complaint in its last run, with the user's names for the files."""
        found = _MESSAGE.search(self.output)
        text = " ".join(found[1].split())[:500] if found else last_words(self.output)
        names = {name: path.name for path, name in self._copies.names.items()}
        names["main.bmad"] = self.file.path.name
        return re.sub(r"\S*\b(input\d+|main)\.bmad", lambda copy: names[f"{copy[1]}.bmad"], text)

    def has(self, name: str) -> bool:
        """Whether the last run has written anything to NAME.out."""
        path = self.folder / f"{name}.out"
        return path.exists() and path.stat().st_size > 0

    def text(self, name: str) -> str:
        """The content of NAME.out, which a command of the last run has written."""
        path = self.folder / f"{name}.out"
        text = path.read_text(encoding="utf-8", errors="replace") if self.has(name) else ""
        if not text.strip() or text.rstrip().endswith("INVALID"):
            raise EngineError(f"Tao gave no result: {self.first_error()}")
        return text

    def rows(self, name: str) -> list[list[str]]:
        """The fields in each line of what `pipe -write NAME.out` gave."""
        return [[part.strip() for part in line.split(";")] for line in self.text(name).splitlines()]

    def settings(self, name: str) -> Mapping[str, str]:
        """The list of parameters in NAME.out: each value under its name."""
        return {row[0]: row[-1] for row in self.rows(name)}


def listing(name: str, columns: str, elements: str = "*", tracked_only: bool = True) -> str:
    """The command that writes these columns of the first branch's elements to NAME.out."""
    flags = "-index_order -track_only" if tracked_only else "-index_order"
    return f"pipe -write {name}.out lat_list {flags} 1@0>>{elements}|model {columns}"


def runge_kutta(tao: Tao, method: str, keys: Sequence[str]) -> list[str]:
    """The commands that give the elements of these classes this Runge-Kutta method.

    Bmad's default takes small angles in a bend with a gradient, and few steps through other fields.
    Runge-Kutta misses the faces of a magnet that is superimposed across the start, so that one is left out.
    """
    commands = [f"set ele {key}::* tracking_method = {method}" for key in keys]
    if "superimpose" in tao.code:
        tao.run([listing("starts", "ele.s,ele.l", tracked_only=False)])
        starts = [float(end) - float(length) for end, length in tao.rows("starts")]
        across = (index for index, start in enumerate(starts) if start < starts[0] - 1e-9)
        commands += [f"set ele {index} tracking_method = bmad_standard" for index in across]
    return commands


@contextmanager
def tao_with(file: LatticeFile) -> Iterator[Tao]:
    """The file, ready to be run. The folder is gone afterwards, come what may."""
    engine = ENGINES["bmad"]
    if not engine.installed:
        read_bytes(file.path, bounds.LATTICE_FILE_BYTES)  # a file that is not there is the nearer fault
        raise EngineError(
            f"{file.path} is a Bmad file. Reading one needs Bmad's program `tao`, which is not on PATH. "
            f"{engine.how_to_install}"
        )
    if file.segment is not None and not _LINE_NAME.fullmatch(file.segment):
        raise InputError(f"{file.path}: {file.segment!r} cannot be the name of a Bmad line.")
    with scratch_folder() as folder:
        tao = Tao(file, folder)
        tao.copy(file.path)
        _check_line(tao)
        if re.search(r"\bran(_gauss)?\s*\(", tao.code) and not re.search(r"\[\s*ran_seed\s*\]", tao.code):
            message = f"{file.path}: it draws random numbers without a seed. This is the ring of `{_SEED}`."
            warnings.warn(message, ReadWarning, stacklevel=1)
        try:
            yield tao
        except EngineError as error:
            raise EngineError(f"{file.path}: {error}") from None


def _check_line(tao: Tao) -> None:
    """Refuse a line that is missing or past the size limit, before Bmad begins to expand it."""
    file = tao.file
    code = re.sub(r"&[ \t]*\n|(?<=[,(=])[ \t]*\n|\n(?=\s*[,)])", " ", tao.code)
    bodies = dict(re.findall(rf"{LINE_HEADING}\s*:\s*line\s*(?:\[\w*\]\s*)?=([^;\n]*)", code))
    used = re.findall(r"(?:^|;)\s*use\s*,\s*([\w.]+)", code, re.MULTILINE)
    wanted = file.segment.lower() if file.segment else "".join(used[-1:])
    if not bodies:
        raise InputError(f"{file.path}: it defines no line. Give the Bmad file that has the `use` statement.")
    if wanted not in bodies:
        cause = f"it has no line {wanted!r}" if wanted else "it has no `use` statement"
        raise InputError(f"{file.path}: {cause}. Choose with `segment=` among: {some_of(list(bodies), 30)}.")
    check_size(line_size(wanted, bodies), f"{file.path}: the line {wanted!r}")
