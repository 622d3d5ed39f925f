"""MAD-X in a child process, with a folder of its own and a log of commands that a user can replay."""

import os
import re
import subprocess
import sys
import threading
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from ...support import bounds
from ...support.confinement import ALLOW_PROGRAMS, can_confine, limit_memory
from ...support.errors import EngineError, InputError, ReadWarning
from ...support.files import check_room, scratch_folder
from ...support.orphans import end_child
from ...support.text import some_of
from ..lattice_file import LatticeFile
from ..program import last_words
from .conventions import ALIGNMENT_KEYS
from .script import Script, sets_only_variables

QUERIES = "mathieu_bridge.codes.madx.queries"
_CHILD = "mathieu_bridge.codes.madx.child"


_SEQUENCE = re.compile(r"^([\w.$]+): *sequence\b[^;]*;(.*?)^endsequence", re.MULTILINE | re.DOTALL)
_SHIFT = re.compile(rf",\s*({'|'.join(ALIGNMENT_KEYS)})\s*:?=([^,]+)")


def add_placements(
    names: list[str], elements: dict[str, dict[str, Any]], saved: Path, sequence: str, madx: Any
) -> None:
    """Make an element of its own of each node whose placement, in the file that SAVE wrote, misaligns it."""
    bodies = dict(_SEQUENCE.findall(saved.read_text(errors="replace")))

    def placements(name: str) -> Iterator[tuple[str, str]]:
        for statement in bodies.get(name, "").replace("\n", "").split(";")[:-1]:
            placed = statement.partition(",")[0].strip()
            yield from placements(placed) if placed in bodies else [(placed, statement)]

    shifts = defaultdict(list)  # an element's whole misalignment at each of its places
    for name, statement in placements(sequence):
        given = {key: madx.eval(value.strip()) for key, value in _SHIFT.findall(statement)}
        shifts[name].append(dict.fromkeys(ALIGNMENT_KEYS, 0.0) | given)
    seen: Counter[str] = Counter()
    for index, node in enumerate(names):
        name = node.partition("[")[0]
        seen[name] += 1
        shift = shifts[name][seen[name] - 1] if name in shifts else {}
        if any(value != elements[node].get(key, 0.0) for key, value in shift.items()):
            names[index] = f"{name}[{seen[name]}]"
            elements[names[index]] = elements[node] | shift


class MadxProcess:
    """A running MAD-X that has called one file. Use `madx_with` to get one."""

    def __init__(self, madx: Any, client: Any, script: Script, log: Path) -> None:
        self.madx = madx
        self.client = client
        self.script = script
        self.log = log
        self.commands: list[str] = []
        self.sequence = ""
        self.used_range: str | None = None

    def last_words(self) -> str:
        with self.log.open("rb") as log:
            log.seek(max(0, self.log.stat().st_size - 4000))
            lines = log.read().decode(errors="replace").splitlines()
        return last_words("\n".join(line for line in lines if not line.startswith("  +")))

    def failure(self, what: str, error: Exception | None = None) -> EngineError:
        """The error that says what went wrong, with the child's own exception and MAD-X's last words."""
        cause = "" if error is None else " ({})".format(str(error).strip().rpartition("\n")[2] or "it died")
        return EngineError(f"{what}{cause}. Its last words: {self.last_words()}")

    def run(self, *statements: str, shown: str | None = None) -> None:
        command = "\n".join(statements)
        self.commands.append(shown or command)
        try:
            fate = "" if self.madx.input(command) else "failed"
        except RuntimeError:
            fate = "died"
        check_room(self.script.folder)
        if fate:
            raise self.failure(f"MAD-X {fate} on `{self.commands[-1][:80]}`")

    def query(self, function: str, *arguments: object) -> Any:
        """Call a function of `queries` inside the child, which saves a round trip per element."""
        try:
            return getattr(self.client.get_module(QUERIES), function)(*arguments)
        except Exception as error:  # whatever the child raised comes back under its own type
            raise self.failure("MAD-X cannot list the lattice", error) from None

    def expanded(self, with_placements: bool = False) -> tuple[list[str], dict[str, dict[str, Any]]]:
        """The name of each node in use, and the attributes of each distinct element (see `queries`)."""
        names, elements = self.query("expanded", self.sequence, self.script.sets_errors)
        if with_placements and self.script.misaligns_nodes and self.sequence not in self.script.lines()[0]:
            self.run(f'set, format="25.17g";\nsave, sequence={self.sequence}, file="placements.seq";')
            add_placements(names, elements, self.script.folder / "placements.seq", self.sequence, self.madx)
        if self.used_range:
            self.run("survey;")
            nodes = list(self.madx.table.survey.name)
            first, _, occurrence = nodes[0].partition(":")
            places = [index for index, name in enumerate(names) if name.partition("[")[0] == first]
            start = places[int(occurrence or 1) - 1]
            names = names[start : start + len(nodes)]
        return names, {name: elements[name] for name in names}

    def load(self, file: LatticeFile, copies: dict[Path, str]) -> None:
        """Run the script and its files of strengths, and put the sequence in use."""
        # Variables are set before the script too, in case it takes their values at once.
        early = [path for path in file.strengths if sets_only_variables(path)]
        for path in (*early, file.path, *file.strengths):
            shown = re.sub(r'["\n]', "_", path.name)
            copy = (self.script.folder / copies[path]).as_posix() if file.run_programs else copies[path]
            self.run(f'call, file="{copy}";', shown=f'call, file="{shown}";')
        self.client.get_module("os").chdir(str(self.script.folder))
        self._check_attempts()
        self.sequence, active = self._choose(file.segment)
        if active and file.segment is None:
            self.used_range = self.script.used_range(self.sequence)
        if self.sequence not in list(self.madx.beams):
            self.run("beam;" if self.script.sets_energy else "beam, particle=electron;")
        # `use` brings the sequence up to date with any edits, but clears the errors that the script has set.
        if not (active and self.script.sets_errors):
            self.use()
        if file.energy is not None:
            self.set_beam(f"energy={file.energy / 1e9!r}")

    def _check_attempts(self) -> None:
        """Refuse a ring that may be another one for what the script was not allowed to do."""
        script = self.script
        if not script.run_programs and can_confine() and self.query("has_tried_a_program"):
            raise script.refusal("it tries to start a program, which is not done")
        script.check_outputs(self.log.read_text(errors="replace"))
        if script.skipped:
            text = f"not run, since the ring does not depend on it: {some_of(script.skipped)}"
            warnings.warn(f"{script.main}: {text}.", ReadWarning, stacklevel=1)

    def set_beam(self, settings: str) -> None:
        """Change the beam of the sequence in use. A new beam would need a new USE, which clears errors."""
        own = f"sequence={self.sequence}, " if self.sequence in list(self.madx.beams) else ""
        self.run(f"beam, {own}{settings};")

    def use(self) -> None:
        part = f", range={self.used_range}" if self.used_range else ""
        self.run(f"use, sequence={self.sequence}{part};")

    def _choose(self, wanted: str | None) -> tuple[str, bool]:
        sequences, outermost, active = self.query("sequences")
        path = self.script.main
        lines, outer_lines = self.script.lines()
        if wanted is None:
            candidates = [active] if active else outermost or outer_lines
            if len(candidates) == 1:
                return candidates[0], bool(active)
        elif wanted.lower() in (*sequences, *lines):
            return wanted.lower(), wanted.lower() == active
        known = ", ".join(dict.fromkeys((*sequences, *lines)))
        if not known:
            raise InputError(f"{path}: it defines no sequence and no line. MAD-X said: {self.last_words()}")
        cause = "it has several sequences" if wanted is None else f"it has no sequence {wanted!r}"
        raise InputError(f"{path}: {cause}. Choose with `segment=` among: {known}.")


@contextmanager
def _time_limit(child: subprocess.Popen[bytes]) -> Iterator[None]:
    expired = threading.Event()

    def stop() -> None:
        expired.set()
        child.kill()

    timer = threading.Timer(bounds.MADX_SCRIPT_SECONDS, stop)
    timer.daemon = True
    timer.start()
    try:
        yield
    except (EngineError, RuntimeError):
        if expired.is_set():
            raise EngineError(
                f"MAD-X was stopped after {bounds.MADX_SCRIPT_SECONDS:g} s. Take matching and tracking "
                "out of the script, or SAVE its sequence and give that file."
            ) from None
        raise
    finally:
        timer.cancel()


def _start(
    folder: Path | None, log: IO[bytes] | int, confined: bool
) -> tuple[Any, Any, subprocess.Popen[bytes]]:
    """The one start of MAD-X: a `cpymad.madx.Madx`, its minrpc client, and the child process.

    The child works in `folder`, or with None in ours, and prints to `log`. cpymad's own start waits for
    ever on a child that dies at once.
    """
    try:
        from cpymad.madx import Madx
        from minrpc.client import Client
        from minrpc.ipc import create_ipc_connection
    except ImportError as error:
        raise EngineError(f"MAD-X is missing ({error}). Install it with: pip install cpymad") from None

    connection, receiving, sending = create_ipc_connection()
    with receiving, sending:
        arguments = os.getpid(), "confined" if confined else "free", int(receiving), int(sending)
        child = subprocess.Popen(
            [sys.executable, "-P", "-m", _CHILD, *map(str, arguments)],  # -P: import nothing from the folder
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=subprocess.STDOUT,
            close_fds=False,
            start_new_session=True,
        )
    client = Client(connection, proc=child)
    try:
        connection.recv()  # the child says that it is ready
        madx = Madx(libmadx=client.get_module("cpymad.libmadx"))
    except BaseException as error:
        _end(client, child)
        if isinstance(error, EOFError | RuntimeError):
            raise EngineError("The process for MAD-X ended as it started.") from None
        raise
    # As after cpymad's own start, so that `quit` closes the one and waits for the other.
    madx._service = client
    madx._process = child
    return madx, client, child


def _end(client: Any, child: subprocess.Popen[bytes]) -> None:
    end_child(child)
    with suppress(OSError, RuntimeError, ValueError):
        client.close()
    client._conn.close()  # `close` gives up before this if it cannot say goodbye to the child


def started_madx(script: str) -> Any:
    """A silent `cpymad.madx.Madx` that has run the script, in the current folder. The caller ends it."""
    madx, client, child = _start(None, subprocess.DEVNULL, confined=False)
    try:
        with suppress(RuntimeError):  # it died
            if madx.input(script):
                return madx
        raise EngineError("MAD-X did not take the lattice. Export it, and call the file to see why.")
    except BaseException:
        _end(client, child)
        raise


@contextmanager
def madx_with(file: LatticeFile) -> Iterator[MadxProcess]:
    """MAD-X after `call` and `use`. The process and its folder are gone afterwards, come what may."""
    with scratch_folder() as folder, (folder / "madx.log").open("wb") as log:
        script = Script(file.path, folder, file.run_programs)
        copies = {path: script.copy(path) for path in (file.path, *file.strengths)}
        if cycle := script.cycle_of_calls(only_certain=True):  # calls under a condition are left to MAD-X
            raise InputError(f"{file.path}: {cycle}, so MAD-X would never finish. Remove that call.")
        script.check_programs()
        script.check_sizes(file.segment)
        madx, client, child = _start(
            file.path.parent if file.run_programs else folder, log, not file.run_programs
        )
        try:
            process = MadxProcess(madx, client, script, folder / "madx.log")
            limit_memory(child.pid)
            try:
                with _time_limit(child):
                    process.load(file, copies)
                yield process
            except RuntimeError as error:
                raise process.failure("MAD-X failed", error) from None
        except EngineError as error:
            hint = ""
            if not process.sequence and (cycle := script.cycle_of_calls(only_certain=False)):
                hint = f"{cycle}, perhaps without end. "
            elif not file.run_programs and re.search("cannot open output|Permission denied", str(error)):
                hint = f"it may write only in its scratch folder. {ALLOW_PROGRAMS} "
            raise EngineError(f"{file.path}: {hint}{error}") from None
        finally:
            _end(client, child)
