"""Child processes that end with their parent, even if that is killed and cannot end them."""

import os
import threading
import time

_LOOK_SECONDS = 0.2


def end_with_parent(parent: int) -> None:
    """Call this in the child, with its parent's process id. It does nothing on Windows.

    Linux's own signal for this is of no use: it comes when the thread that started the child ends.
    """

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_LOOK_SECONDS)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, name="end_with_parent", daemon=True).start()
