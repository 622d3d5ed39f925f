"""Run an engine that is a program of its own, in a scratch folder and for a limited time."""

import os
import shutil
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from ..support import bounds
from ..support.errors import EngineError
from ..support.files import check_room
from ..support.orphans import end_child
from .table import ENGINES

LOG = "program.log"
_CHILD = "mathieu_bridge.codes.program_child"


def run_program(
    engine_key: str,
    arguments: Sequence[str],
    folder: Path,
    environment: Mapping[str, str] | None = None,
    run_programs: bool = False,
) -> str:
    """Run the engine's program in `folder`, with no shell and no input, and return all that it printed.

    Unless `run_programs` is set, it can start no other program, and write nowhere else.
    elegant and Tao end with status 0 after many errors, so the caller must still judge their output.
    """
    engine = ENGINES[engine_key]
    engine.require()
    assert engine.program is not None
    program = Path(shutil.which(engine.program) or engine.program).absolute()
    # Windows has neither confinement nor groups of processes, and would end only the starter.
    starter = [sys.executable, "-P", "-m", _CHILD, str(os.getpid()), "free" if run_programs else "confined"]
    with (folder / LOG).open("wb") as log:
        child = subprocess.Popen(
            [*(starter if os.name == "posix" else []), program, *arguments],
            cwd=folder,
            env={**os.environ, "TMPDIR": str(folder), **(environment or {})},
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
        try:
            status = child.wait(bounds.PROGRAM_SECONDS)
        except subprocess.TimeoutExpired:
            raise EngineError(f"{engine.title} was stopped after {bounds.PROGRAM_SECONDS} s.") from None
        finally:
            end_child(child)
    check_room(folder)
    output = (folder / LOG).read_text(errors="replace")
    if status:
        raise EngineError(f"{engine.title} failed. Its last words: {last_words(output)}")
    return output


def last_words(output: str) -> str:
    """The last lines of a program's output, as one, without the backtrace of a Fortran program's crash."""
    before_backtrace = output.partition("Backtrace for this error:")[0]
    said = [line.strip() for line in before_backtrace[-4000:].splitlines() if line.strip()]
    return " | ".join(said[-5:])[-600:] or "(none)"
