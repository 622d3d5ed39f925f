"""MAD-X in a child process, with a folder of its own and a log of commands that a user can replay."""

import re
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mathieu_bridge import bounds
from mathieu_bridge.errors import EngineError, InputError
from mathieu_bridge.files import read_text

_COMMENT = re.compile(r"""("[^"\n]*"|'[^'\n]*')|(?:!|//)[^\n]*|/\*.*?(?:\*/|\Z)""", re.DOTALL)
_LEAVE = re.compile(r"(?<![^;{}\s])(?:stop|exit|quit)(?=\s*;)", re.IGNORECASE)
_READS_FILES = re.compile(r"\b(?:call|readtable|readmytable)\b", re.IGNORECASE)
_LINE = re.compile(r"(?<![\w.$])([a-z][\w.$]*)\s*:\s*line\s*=", re.IGNORECASE)


class MadxProcess:
    """A running MAD-X that has called one file. Use `madx_with` to get one."""

    def __init__(self, client: Any, log: Path) -> None:
        from cpymad.madx import Madx

        self.client, self.log = client, log
        self.madx = Madx(libmadx=client.get_module("cpymad.libmadx"))
        self.commands: list[str] = []
        self.sequence = ""
        self.has_energy = False

    def last_words(self) -> str:
        with self.log.open("rb") as log:
            log.seek(max(0, self.log.stat().st_size - 4000))
            lines = log.read().decode(errors="replace").splitlines()
        said = [line.strip() for line in lines if line.strip() and not line.startswith("  +")]
        return " | ".join(said[-5:])[-600:] or "(none)"

    def run(self, command: str, shown: str | None = None) -> None:
        self.commands.append(shown or command)
        try:
            succeeded = self.madx.input(command)
        except RuntimeError:
            raise EngineError(
                f"MAD-X died on `{self.commands[-1][:80]}`. Its last words: {self.last_words()}"
            ) from None
        if not succeeded:
            raise EngineError(
                f"MAD-X failed on `{self.commands[-1][:80]}`. Its last words: {self.last_words()}"
            )

    def survey(self, function: str, *arguments: object) -> Any:
        """Call a function of `madx_survey` inside the child, which saves a round trip per element."""
        return getattr(self.client.get_module("mathieu_bridge.readers.madx_survey"), function)(*arguments)

    def load(self, path: Path, text: str, wanted: str | None) -> None:
        # MAD-X gets a copy under a plain name, so neither the path nor the encoding can trouble it.
        code = _COMMENT.sub(lambda found: found[1] or "\n" * found[0].count("\n"), text)
        copy = self.log.with_name("lattice.madx")
        copy.write_text(_LEAVE.sub("return", code) + "\n", encoding="utf-8")
        target = copy.name
        if _READS_FILES.search(code):
            self.client.get_module("os").chdir(str(path.resolve().parent))
            target = copy.as_posix()
        self.run(f'call, file="{target}";', _shown_call(path))
        self.client.get_module("os").chdir(str(copy.parent))
        if code.strip() and not code.rstrip().endswith((";", "}")):
            raise InputError(f"{path}: the last statement has no ;, so MAD-X ignores it. Add one.")
        lines = [name.lower() for name in _LINE.findall(code)]
        self.sequence, active = self._choose(path, lines, wanted)
        beams = self.madx.beams
        beam = beams[self.sequence if self.sequence in list(beams) else "default_beam"]
        self.has_energy = beam.energy != 1 or bool(re.search(r"\bbeam\b[^;]*\benergy\b", code, re.I))
        if self.sequence not in list(beams):
            self.run("beam;" if self.has_energy else "beam, particle=electron;")
        if not active:  # a second `use` would clear the errors that the file has set
            self.run(f"use, sequence={self.sequence};")

    def _choose(self, path: Path, lines: list[str], wanted: str | None) -> tuple[str, bool]:
        sequences, outermost, active = self.survey("sequences")
        if wanted is None:
            candidates = [active] if active else outermost or lines[-1:]
            if len(candidates) == 1:
                return candidates[0], bool(active)
        elif wanted.lower() in (*sequences, *lines):
            return wanted.lower(), wanted.lower() == active
        known = ", ".join(dict.fromkeys((*sequences, *lines)))
        if not known:
            raise InputError(f"{path}: it defines no sequence and no line. MAD-X said: {self.last_words()}")
        cause = "it has several sequences" if wanted is None else f"it has no sequence {wanted!r}"
        raise InputError(f"{path}: {cause}. Choose with --segment among: {known}.")


def _shown_call(path: Path) -> str:
    return 'call, file="{}";'.format(re.sub(r'["\n]', "_", path.name))


@contextmanager
def madx_with(path: Path, sequence: str | None = None) -> Iterator[MadxProcess]:
    """MAD-X after `call` and `use`. The process and its folder are gone afterwards, come what may."""
    text = read_text(path, bounds.LATTICE_FILE_BYTES)
    try:
        import cpymad  # noqa: F401
        from minrpc.client import Client
    except ImportError as error:
        raise EngineError(f"MAD-X is missing ({error}). Install it with: pip install cpymad") from None
    with tempfile.TemporaryDirectory() as folder, (Path(folder) / "madx.log").open("wb") as log:
        client, child = Client.spawn_subprocess(cwd=folder, stdin=False, stdout=log, stderr=subprocess.STDOUT)
        try:
            process = MadxProcess(client, Path(folder) / "madx.log")
            try:
                process.load(path, text, sequence)
                yield process
            except RuntimeError as error:
                cause = str(error).strip().splitlines()[-1:] or ["it died"]
                raise EngineError(
                    f"MAD-X failed ({cause[0]}). Its last words: {process.last_words()}"
                ) from None
        except EngineError as error:
            raise EngineError(f"{path}: {error}") from None
        finally:
            child.kill()
            child.wait()
            with suppress(OSError, RuntimeError, ValueError):
                client.close()
