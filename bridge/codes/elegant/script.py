"""The text of an elegant file: its statements, the files that it names, and the RPN definitions."""

import os
import re
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

from ...support import bounds
from ...support.errors import InputError
from ...support.files import read_text

MOST_NESTED_FILES = 10
_BEFORE_COMMENT = re.compile(r'(?:[^"!]+|"[^"]*"?)*')
_SPACE_OUTSIDE_QUOTES = re.compile(r'("(?:\\"|[^"])*"?)|\s+')
_INCLUDE = re.compile(r'#include:"?([^"]*)"?', re.IGNORECASE)


class LteStatement(NamedTuple):
    line: int
    text: str
    """Without comments. But for a line of RPN, which begins with %, also without spaces outside quotes."""

    @property
    def included(self) -> str | None:
        """The file that it names, if it is an #include."""
        found = _INCLUDE.fullmatch(self.text)
        return found[1] if found else None


def _without_comment(line: str) -> str:
    return str(_BEFORE_COMMENT.findall(line)[0]).strip()


def statements(text: str) -> Iterator[LteStatement]:
    """The statements, with their continued lines. The line behind a TITLE is text, and is left out."""
    lines = enumerate(text.split("\n"), 1)
    for number, line in lines:
        parts = [_without_comment(line)]
        while parts[-1].endswith("&"):
            # Only a comment that begins in the first column leaves the statement open.
            following = next((later for _, later in lines if not later.startswith("!")), "")
            parts[-1] = parts[-1][:-1]
            parts.append(_without_comment(following))
        if parts[0].startswith("%"):
            yield LteStatement(number, " ".join(parts))
            continue
        whole = "".join(_SPACE_OUTSIDE_QUOTES.sub(r"\1", part) for part in parts)
        if whole[:3].upper() == "TIT" and ":" not in whole.partition('"')[0]:
            next(lines, None)
        elif whole:
            yield LteStatement(number, whole)


def find_file(name: str, naming: Path, main: Path) -> Path | None:
    """A file that the file `naming` names. elegant looks from the working folder; we then look further."""
    for folder in (Path(), main.parent, naming.parent):
        if os.path.isfile(folder / name):  # noqa: PTH113  (it does not raise on a name that is too long)
            return folder / name
    return None


def rpn_definitions() -> str:
    """The user's file if RPN_DEFNS names one, as in elegant. Else our own."""
    name = os.environ.get("RPN_DEFNS")
    if not name or name == os.devnull:
        return files(__package__).joinpath("elegant.rpn").read_text(encoding="ascii")
    try:
        return read_text(Path(name), bounds.OPA_FILE_BYTES)
    except InputError as error:
        raise InputError(f"RPN_DEFNS names {error} Mend that variable, or unset it.") from None
