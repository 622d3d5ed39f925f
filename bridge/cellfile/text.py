"""From the text of a cell file to plain tables, with errors that name the line."""

import re
import tomllib
from pathlib import Path
from typing import Any

from ..support import bounds
from ..support.errors import InputError
from ..support.files import read_text

# Lists of free length, in which "-1,11" could be one number or two.
_OPEN_LIST = re.compile(r"\s*(?:b|k|m|k_higher)\s*=\s*\[([^\]#]*)", re.IGNORECASE)
_COMMA_IN_NUMBER = re.compile(r"(?<![\d.])\d+,(?!0+\b(?!\.))\d+(?![\d.])")
_HINTS = (
    (re.compile(r"(?<![\d.])\d+,\d"), "write a decimal point, not a comma"),
    (re.compile(r"(?<!\d)\.\d|\d\.(?!\d)"), "TOML needs a digit on both sides of a decimal point"),
    (re.compile(r"=\s*[A-Za-z]"), "text needs quotes"),
    (re.compile(r"=\s*[-+\d.]+\s*[A-Za-z°]"), "write the number alone; the key names its unit"),
)


def _syntax_error(path: Path, lines: list[str], error: tomllib.TOMLDecodeError) -> InputError:
    cause, _, place = str(error).rpartition(" (at ")
    found = re.search(r"line (\d+)", place)
    number = int(found[1]) if found else len(lines)
    line = lines[number - 1].strip()
    if cause.startswith(("Cannot overwrite", "Cannot declare", "Duplicate")):
        cause = "this is given twice; keep one"
    else:
        code = line.partition("#")[0]
        for pattern, hint in _HINTS:
            if pattern.search(code):
                cause = hint
                break
    return InputError(f"{path}, line {number}: {line[:80]!r}: {cause}.")


def _line_of_key(lines: list[str], key: str) -> int:
    """The number of the first line that begins with the key, or 1 if there is none."""
    for number, line in enumerate(lines, 1):
        if re.match(rf"[\s\[\"']*{re.escape(key)}\b", line):
            return number
    return 1


def _lower_keys(path: Path, lines: list[str], table: dict[str, Any], depth: int = 0) -> dict[str, Any]:
    """The table and those in it, with their keys in lower case."""
    lowered: dict[str, Any] = {}
    for key, value in table.items():
        if key.lower() in lowered:
            number = _line_of_key(lines, key)
            raise InputError(f"{path}, line {number}: {key!r} is given twice, in different case; keep one.")
        if isinstance(value, dict) and depth < 3:
            value = _lower_keys(path, lines, value, depth + 1)
        lowered[key.lower()] = value
    return lowered


def read_tables(path: Path) -> dict[str, Any]:
    text = read_text(path, bounds.CELL_FILE_BYTES)
    lines = text.split("\n")
    for number, line in enumerate(lines, 1):
        open_list = _OPEN_LIST.match(line)
        if not open_list:
            continue
        comma = _COMMA_IN_NUMBER.search(open_list[1])
        if comma:
            raise InputError(
                f"{path}, line {number}: {line.strip()[:80]!r}: {comma[0]!r} could be one number or two. "
                "Write a decimal point, or a space after the comma."
            )
    try:
        return _lower_keys(path, lines, tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        raise _syntax_error(path, lines, error) from None
    except InputError:  # also a ValueError
        raise
    except (RecursionError, ValueError):
        raise InputError(f"{path}: a value nests too deeply or has too many digits.") from None
