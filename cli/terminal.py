"""Text, tables and progress on whatever console there is. Nothing printed here is taken as markup."""

import codecs
import errno
import io
import json
import os
import re
import shutil
import sys
import textwrap
import threading
import time
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

import click

from mathieu_bridge.physics.operation import Operation
from mathieu_bridge.support.keys import keys_of
from mathieu_bridge.support.tables import Block, spaced
from mathieu_bridge.support.text import without_control_codes

PROGRESS_INTERVAL = 10.0
"""[s]"""
USUAL_WIDTH = 80
_SPELLED = {"Ω": "Ohm", "²": "^2", "³": "^3", "−": "-", "…": "...", "±": "+-", "°": " deg", "×": "x"}
_OPTIONS = {
    "energy=": "--energy-gev",
    **{f"{name}=": f"--{key.name.replace('_', '-')}" for name, key in keys_of(Operation).items()},
    "shortest_straight=": "--straight-m",
    "goal=light": "--for light",
    "photon_energies=": "--photon-kev",
    "format=": "--from",
    "formats=": "--format",
    "segment=NAME": "--replace SEGMENT",
    "errors=[(N, FOLDER)]": "--errors N=FOLDER",
    "limits.dipole": "--dipole-t",
    "limits.gradient": "--gradient-t-per-m",
    "optimise_aperture": "`optimise --for aperture`",
}
"""The library's messages name Python's arguments, as `force=True`. These options have other names."""


def _with_options(text: str) -> str:
    def option(quoted: re.Match[str]) -> str:
        name, is_argument, value = quoted[1].partition("=")
        spelled = f"--{name.replace('_', '-')} {value.removeprefix('True')}".rstrip()
        return _OPTIONS.get(quoted[1], spelled if is_argument and name.isidentifier() else quoted[0])

    return re.sub(r"`([^`]+)`", option, text)


def _spell(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    letter = error.object[error.start]
    name = unicodedata.name(letter, "")
    plain = unicodedata.normalize("NFKD", letter).encode("ascii", "ignore").decode()
    if "GREEK" in name:
        plain = name.split()[-1].lower()
    return _SPELLED.get(letter) or plain or "?", error.start + 1


def prepare_streams() -> None:
    """Spell out what the console's encoding lacks, in place of failing on it. Refuse a closed output."""
    if sys.stderr is None:
        sys.stderr = io.StringIO()
    if sys.stdout is None:
        sys.stdout = io.StringIO()
        raise BrokenPipeError(errno.EPIPE, "it is closed")
    codecs.register_error("mathieu-bridge", _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="mathieu-bridge")


def flush() -> None:
    """Write what is still buffered, so that a failure shows now and not as Python exits."""
    sys.stdout.flush()
    sys.stderr.flush()


def drop_if_broken(stream: TextIO) -> bool:
    """Whether the stream fails to take its buffered text. It then leads to the null device."""
    try:
        stream.flush()
    except OSError:
        null = os.open(os.devnull, os.O_WRONLY)
        os.dup2(null, stream.fileno())
        os.close(null)
        return True
    return False


def width_of(stream: TextIO) -> int | None:
    """The columns of the terminal, or those that COLUMNS gives; None for a pipe or a file."""
    if stream.isatty() or os.environ.get("COLUMNS", "").isdigit():
        return max(40, shutil.get_terminal_size().columns)
    return None


def say(text: str = "", error: bool = False) -> None:
    """Print text, wrapped between words. In a pipe a message stays on one line, for programs to search."""
    stream = sys.stderr if error else sys.stdout
    width = width_of(stream)
    for line in without_control_codes(_with_options(text)).split("\n"):
        if width is not None:
            line = textwrap.fill(
                line, width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
            )
        print(line, file=stream, flush=True)


def print_json(data: object) -> None:
    print(json.dumps(data, indent=1, allow_nan=False))


def show(blocks: Iterable[Block]) -> None:
    """Print paragraphs and tables."""
    for block in spaced(blocks):
        if isinstance(block, str):
            say(block)
        else:
            width = block.width or width_of(sys.stdout) or sys.maxsize
            click.echo(block.as_text(width, coloured=sys.stdout.isatty()), sys.stdout)


@contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    """A status line on standard error. If that is no terminal, a plain line now and then."""
    if not sys.stderr.isatty():
        with _occasional_lines() as tell:
            yield tell
        return
    from rich.console import Console
    from rich.text import Text

    with Console(stderr=True).status("starting", spinner="line") as status:
        yield lambda message: status.update(Text(without_control_codes(message)))


@contextmanager
def _occasional_lines() -> Iterator[Callable[[str], None]]:
    latest = "working"
    finished = threading.Event()
    start = time.monotonic()

    def tell(message: str) -> None:
        nonlocal latest
        latest = message

    def repeat() -> None:
        while not finished.wait(PROGRESS_INTERVAL):
            with suppress(OSError):  # the command meets it again when it ends
                say(f"[{time.monotonic() - start:.0f} s] {latest}", error=True)

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield tell
    finally:
        finished.set()
        thread.join()
