"""Text, tables and progress on whatever console there is. Nothing printed here is taken as markup."""

import codecs
import io
import json
import re
import sys
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

_SPELLED = {"²": "^2", "³": "^3", "−": "-", "…": "...", "±": "+-", "°": " deg", "×": "x"}


def _spell(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    letter = error.object[error.start]
    name = unicodedata.name(letter, "")
    plain = unicodedata.normalize("NFKD", letter).encode("ascii", "ignore").decode()
    return _SPELLED.get(letter) or (
        name.split()[-1].lower() if "GREEK" in name else plain or "?"
    ), error.start + 1


def tolerate_encoding() -> None:
    """Spell out what the console's encoding lacks, in place of failing on it."""
    codecs.register_error("mathieu-bridge", _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="mathieu-bridge")


def _inert(text: str) -> str:
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text)


def say(text: str = "", error: bool = False) -> None:
    print(_inert(text), file=sys.stderr if error else sys.stdout, flush=True)


def print_json(data: object) -> None:
    print(json.dumps(data, indent=1, allow_nan=False))


def table(headings: Sequence[str], rows: Iterable[Sequence[str]], failed: Iterable[int] = ()) -> None:
    """At its natural width: a narrow terminal wraps the lines, but no digit is ever cut."""
    from rich.console import Console
    from rich.table import Table

    grid, marked = Table(box=None, pad_edge=False), set(failed)
    for index, heading in enumerate(headings):
        grid.add_column(heading, justify="right" if index else "left", no_wrap=True)
    for index, row in enumerate(rows):
        grid.add_row(*map(_inert, row), style="bold red" if index in marked else None)
    Console(width=1000, markup=False, highlight=False, emoji=False).print(grid)


@contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    """A status line on standard error, if that is a terminal."""
    if not sys.stderr.isatty():
        yield lambda message: None
        return
    from rich.console import Console
    from rich.text import Text

    with Console(stderr=True).status("starting", spinner="line") as status:
        yield lambda message: status.update(Text(_inert(message)))
