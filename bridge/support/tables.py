"""A table of text, which the terminal, the reports and Jupyter all show."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from html import escape
from io import StringIO
from typing import Literal, cast

from .lazy import later
from .text import without_control_codes

_GAP = 2
_NARROWEST_LABEL = 26
_ANY_WIDTH = 10**6


@dataclass(frozen=True)
class Table:
    """Headings and rows of plain text. The first column holds labels."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    marked: Sequence[int] = ()
    """The rows to stress, such as checks that failed."""
    title: str = ""
    width: int | None = None
    """The columns to keep to in a terminal or a pipe, in place of its own."""

    def as_html(self) -> str:
        lines = ["<table>", f"<thead>{_html_row(self.headings, 'th')}</thead>", "<tbody>"]
        for index, row in enumerate(self.rows):
            style = ' style="font-weight: bold; color: #D55E00"' if index in self.marked else ""
            lines.append(_html_row(row, "td", style))
        return "\n".join([*lines, "</tbody>", "</table>"])

    def as_text(self, width: int = _ANY_WIDTH, coloured: bool = False) -> str:
        """The table within `width` columns, in several parts if it is too wide. Only labels are wrapped."""
        parts = [[0]]
        for column in range(1, len(self.headings)):
            if len(parts[-1]) > 1 and not self.columns([*parts[-1], column]).fits(width):
                parts.append([0])
            parts[-1].append(column)
        return "\n\n".join(self.columns(part)._drawn(width, coloured) for part in parts)

    def _widths(self) -> list[int]:
        from rich.cells import cell_len

        return [max(map(cell_len, column)) for column in zip(self.headings, *self.rows, strict=True)]

    def fits(self, width: int) -> bool:
        """Whether the table is no wider than this, with its labels wrapped if need be."""
        label, *numbers = self._widths()
        return min(label, _NARROWEST_LABEL) + sum(numbers) + _GAP * len(numbers) <= width

    def _drawn(self, width: int, coloured: bool) -> str:
        from rich import console, table, text

        label, *numbers = self._widths()
        taken = sum(numbers) + _GAP * len(numbers)
        label = max(1, min(label, max(10, width - taken)))
        grid = table.Table.grid(table.Column(width=label, overflow="fold"))
        for size in numbers:
            grid.add_column(width=size + _GAP, justify="right")
        for index, row in enumerate([self.headings, *self.rows], -1):
            style = "bold red" if index in self.marked else ""
            grid.add_row(*(text.Text(without_control_codes(cell), style) for cell in row))
        page = StringIO()
        colours: Literal["standard"] | None = "standard" if coloured else None
        console.Console(
            file=page,
            width=label + taken,
            height=1,
            color_system=colours,
            force_jupyter=False,
            legacy_windows=False,
        ).print(grid)
        return "\n".join(line.rstrip() for line in page.getvalue().splitlines())

    def transposed(self) -> "Table":
        headings, *rows = zip(self.headings, *self.rows, strict=True)
        return Table(headings, rows, title=self.title)

    def without_empty_columns(self) -> "Table":
        kept = [i for i in range(len(self.headings)) if any(row[i] for row in self.rows)]
        return self.columns(kept)

    def columns(self, chosen: Sequence[int]) -> "Table":
        """The table with only these columns."""
        rows = [[row[i] for i in chosen] for row in self.rows]
        return replace(self, headings=[self.headings[i] for i in chosen], rows=rows)


def _html_row(cells: Sequence[str], tag: str, style: str = "") -> str:
    label, *values = map(escape, cells)
    text = "".join(f"<{tag}>{value}</{tag}>" for value in values)
    return f'<tr{style}><th style="text-align: left">{label}</th>{text}</tr>'


Block = str | Table
"""A paragraph or a table."""


def as_html(blocks: Iterable[Block]) -> str:
    parts = []
    for block in blocks:
        paragraph = block if isinstance(block, str) else block.title
        parts += [f"<p>{escape(paragraph)}</p>"] if paragraph else []
        parts += [block.as_html()] if isinstance(block, Table) else []
    return "".join(parts)


def spaced(blocks: Iterable[Block]) -> Iterator[Block]:
    """The blocks for a terminal: with each table's title as a line, and an empty line around each table."""
    previous = None
    for block in filter(None, blocks):
        if previous and (isinstance(block, Table) or isinstance(previous, Table)):
            yield ""
        if isinstance(block, Table) and block.title:
            yield block.title
        yield block
        previous = block


class Shown:
    """A result that Jupyter and `print` show as paragraphs and tables, which `reports.blocks` gives."""

    def _blocks(self) -> list[Block]:
        return cast(list[Block], later("reports", "blocks")(self))

    def _repr_html_(self) -> str:
        return as_html(self._blocks())

    def __repr__(self) -> str:
        """This holds for a dataclass with `repr=False`. Any other keeps the `repr` of its fields."""
        return "\n".join(each if isinstance(each, str) else each.as_text() for each in spaced(self._blocks()))
