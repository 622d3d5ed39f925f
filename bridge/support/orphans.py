"""Child processes that end with their parent, even if that is killed and cannot end them."""

import os
import signal
import subprocess
import threading
import time
from contextlib import suppress

_LOOK_SECONDS = 0.2


def _end_group(leader: int) -> None:
    if hasattr(os, "killpg"):
        with suppress(ProcessLookupError, PermissionError):  # it leads no group
            os.killpg(leader, signal.SIGKILL)


def end_child(child: "subprocess.Popen[bytes]") -> None:
    """End a child that has a session of its own, and every program that it has started."""
    _end_group(child.pid)
    child.kill()
    child.wait()


def end_with_parent(parent: int) -> None:
    """Call this in the child, with its parent's process id. It does nothing on Windows.

    Linux's own signal for this is of no use: it comes when the thread that started the child ends.
    """

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_LOOK_SECONDS)
        _end_group(os.getpid())
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, name="end_with_parent", daemon=True).start()
