"""Run an engine that is a program of its own, in a scratch folder and for a limited time."""

import os
import signal
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from ..support import bounds
from ..support.errors import EngineError
from ..support.files import check_room
from .table import ENGINES

LOG = "program.log"


def run_program(
    engine_key: str, arguments: Sequence[str], folder: Path, environment: Mapping[str, str] | None = None
) -> str:
    """Run the engine's program in `folder`, with no shell and no input, and return all that it printed.

    elegant and Tao end with status 0 after many errors, so the caller must still judge their output.
    """
    engine = ENGINES[engine_key]
    engine.require()
    assert engine.program is not None
    with (folder / LOG).open("wb") as log:
        try:
            child = subprocess.Popen(
                [engine.program, *arguments],
                cwd=folder,
                env={**os.environ, **(environment or {})},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        except OSError as error:
            raise EngineError(f"{engine.title} cannot be started: {error.strerror}.") from None
        try:
            status = child.wait(bounds.PROGRAM_SECONDS)
        except subprocess.TimeoutExpired:
            raise EngineError(f"{engine.title} was stopped after {bounds.PROGRAM_SECONDS} s.") from None
        finally:
            _stop(child)
    check_room(folder)
    output = (folder / LOG).read_text(errors="replace")
    if status:
        raise EngineError(f"{engine.title} failed. Its last words: {last_words(output)}")
    return output


def _stop(child: "subprocess.Popen[bytes]") -> None:
    """End the program, and any that it has started."""
    if hasattr(os, "killpg"):
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(child.pid, signal.SIGKILL)
    child.kill()
    child.wait()


def last_words(output: str) -> str:
    """The last lines of a program's output, as one, without the backtrace of a Fortran program's crash."""
    before_backtrace = output.partition("Backtrace for this error:")[0]
    said = [line.strip() for line in before_backtrace[-4000:].splitlines() if line.strip()]
    return " | ".join(said[-5:])[-600:] or "(none)"
