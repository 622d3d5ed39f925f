"""What an engine's process may do while it runs a user's file. Linux enforces it, with Landlock."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from . import bounds

ALLOW_PROGRAMS = "If you trust the file, pass `run_programs=True`."
LEAVES_FOLDER = r"""[="']\s*(?:[/\\]|[a-zA-Z]:[/\\])[^\s,;]*|\.\.[/\\]"""
"""A pattern for an absolute path or one that climbs, to judge a file's text where there is no Landlock."""


def can_confine() -> bool:
    """Whether the kernel has Landlock: Linux 5.13 or later, unless it is switched off."""
    if sys.platform != "linux":
        return False
    from landlock import landlock_abi_version

    try:
        return bool(landlock_abi_version() > 0)
    except (OSError, ValueError):  # the library may also fail to parse the kernel's version
        return False


def confine(folder: Path, program: Path | None = None) -> None:
    """From now on this thread and its children write only in `folder`, and start only `program`."""
    if not can_confine():
        return
    from landlock import FSAccess, Ruleset

    restricted = FSAccess.all() & ~(FSAccess.READ_FILE | FSAccess.READ_DIR)
    rules = Ruleset(restricted)
    rules.allow(folder, rules=restricted & ~FSAccess.EXECUTE)
    rules.allow(os.devnull, rules=FSAccess.WRITE_FILE)
    if program is not None:
        with program.open("rb") as file:
            is_wrapper = file.read(2) == b"#!"  # a site's own script, which starts we know not what
        loaders = Path("/").glob("lib*/ld-*")
        rules.allow(*(["/"] if is_wrapper else [program, *loaders]), rules=FSAccess.EXECUTE)
    rules.apply()


def limit_memory(process: int) -> None:
    """Hold a process, and those that it starts later, to the memory that an engine may use, on Linux."""
    if sys.platform == "linux":
        import resource

        with suppress(OSError, ValueError):  # a lower limit may be in force already
            resource.prlimit(process, resource.RLIMIT_AS, (bounds.ENGINE_MEMORY_BYTES,) * 2)
