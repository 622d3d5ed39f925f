"""Numbers, labels and lists as text for people."""

import re
from collections.abc import Sequence


def some_of(names: Sequence[str], shown: int = 4) -> str:
    """The first few names, and how many more there are."""
    text = ", ".join(names[:shown])
    if len(names) > shown:
        text += f" and {len(names) - shown} more"
    return text


def with_unit(label: str, unit: str) -> str:
    """`label [unit]`, or the label alone for a pure number."""
    return f"{label} [{unit}]" if unit else label


def counted_noun(count: int, noun: str) -> str:
    """Such as "1 problem" or "2 problems"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def spreadsheet_text(name: str) -> str:
    """A name for a CSV file. One that a spreadsheet would take as a formula or a number gets a leading '."""
    is_formula = name.lstrip().startswith(("=", "+", "-", "@"))
    is_number = re.fullmatch(r"\.?\d[\d.,:/-]*([eE][+-]?\d+)?%?", name.strip())
    return f"'{name}" if is_formula or is_number else name


def without_control_codes(text: str) -> str:
    """The text with "?" for each character that would steer a terminal. Line breaks stay."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text)
