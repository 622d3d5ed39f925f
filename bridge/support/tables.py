"""A table of text, which the terminal, the reports and Jupyter all show."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import cast

from .lazy import later


@dataclass(frozen=True)
class Table:
    """Headings and rows of plain text. The first column holds labels."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    marked: Sequence[int] = ()
    """The rows to stress, such as checks that failed."""

    def as_html(self) -> str:
        lines = ["<table>", f"<thead>{_html_row(self.headings, 'th')}</thead>", "<tbody>"]
        for index, row in enumerate(self.rows):
            style = ' style="font-weight: bold; color: #D55E00"' if index in self.marked else ""
            lines.append(_html_row(row, "td", style))
        return "\n".join([*lines, "</tbody>", "</table>"])

    def without_empty_columns(self) -> "Table":
        kept = [i for i in range(len(self.headings)) if any(row[i] for row in self.rows)]
        return self.columns(kept)

    def columns(self, chosen: Sequence[int]) -> "Table":
        """The table with only these columns."""
        rows = [[row[i] for i in chosen] for row in self.rows]
        return Table([self.headings[i] for i in chosen], rows, self.marked)


def _html_row(cells: Sequence[str], tag: str, style: str = "") -> str:
    label, *values = map(escape, cells)
    text = "".join(f"<{tag}>{value}</{tag}>" for value in values)
    return f'<tr{style}><th style="text-align: left">{label}</th>{text}</tr>'


def html_paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


class Shown:
    """A result that Jupyter and `print` show as text and tables. The package `reports` has those."""

    def _blocks(self) -> list[str | Table]:
        return cast(list[str | Table], later("reports", "blocks")(self))

    def _repr_html_(self) -> str:
        return "".join(
            html_paragraph(each) if isinstance(each, str) else each.as_html() for each in self._blocks()
        )
