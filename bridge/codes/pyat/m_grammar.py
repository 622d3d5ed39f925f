"""The grammar of the part of MATLAB in which lattices are written: assignments, arrays and calls."""

from collections.abc import Iterator

from lark import Token
from lark.lark import PostLex

from ...support import bounds

GRAMMAR = r"""
start: _END* (header _END*)? (assignment _END+)* (_PYAT_BOOLEAN _END+)* ("end" _END+)?
header: HEADER
assignment: NAME "=" sum
?sum: product | sum SIGN product -> binary
?product: signed | product TIMES signed -> binary
?signed: power | SIGN signed -> unary
?power: atom | power POWER exponent -> binary | power _TRANSPOSE -> transposed
?exponent: atom | SIGN exponent -> unary
?atom: NUMBER -> number | TEXT -> text | NAME -> variable | "(" sum ")"
    | NAME "(" (sum (_COMMA sum)*)? ")" -> call
    | "[" row (_END row)* "]" -> matrix
    | "{" row (_END row)* "}" -> cell
row: (sum (_COMMA sum)* _COMMA?)?

_PYAT_BOOLEAN.3: /function v=(False|True)\(\)\s+v=(false|true);\s+end/
HEADER.2: /function\b[^\n%;]*/
NAME: /(np\.)?[A-Za-z]\w*/
NUMBER: /(\d+(\.(?!\.\.|[*\/^])\d*)?|\.\d+)([eEdD][+-]?\d+)?/
SIGN: /[+-]/
TIMES: /\.?[*\/]/
POWER: /\.?\^/
_TRANSPOSE.2: /(?<=[\w)\]}])\.?'/
_COMMA: ","
_END: /[;\n]/
_GAP.2: /([ \t]+|%[^\n]*|\.\.\.[^\n]*\n([ \t]*%[^\n]*\n)*)+/
"""
MATLAB_TEXT = r"""TEXT: /'([^'\n]|'')*'|"([^"\n]|"")*"/"""
PYTHON_TEXT = r"""TEXT: /'([^'\\\n]|\\.)*'|"([^"\\\n]|\\.)*"/"""

_ENDS_A_VALUE = ("NAME", "NUMBER", "TEXT", "RPAR", "RSQB", "RBRACE", "_TRANSPOSE")
_BEGINS_A_VALUE = ("NAME", "NUMBER", "TEXT", "LPAR", "LSQB", "LBRACE")


def without_block_comments(text: str) -> str:
    """Each line between %{ and %} becomes an empty comment, so that the others keep their numbers."""
    lines = []
    depth = 0
    for line in text.split("\n"):
        depth += line.strip() == "%{"
        lines.append("%" if depth else line)
        depth -= bool(depth) and line.strip() == "%}"
    return "\n".join(lines) + "\n"


class Separators(PostLex):
    """In an array a space is a comma: [1 -2] has two entries, but [1 - 2] has one."""

    always_accept = ("_GAP",)

    def __init__(self, text: str) -> None:
        self.text = text
        self.line = 1
        """The line of the last token."""

    def process(self, stream: Iterator[Token]) -> Iterator[Token]:
        brackets: list[str] = []
        last = ""
        after_gap = False
        for token in stream:
            self.line = token.line or self.line
            if token.type == "_GAP":
                after_gap = True
                continue
            in_array = bool(brackets) and brackets[-1] != "("
            is_prefix = token.type == "SIGN" and self.text[token.end_pos or 0] not in " \t"
            begins_value = token.type in _BEGINS_A_VALUE or is_prefix
            if in_array and after_gap and last in _ENDS_A_VALUE and begins_value:
                yield Token("_COMMA", ",")
            if token.type in ("LPAR", "LSQB", "LBRACE"):
                brackets.append(token.value)
            elif token.type in ("RPAR", "RSQB", "RBRACE"):
                del brackets[-1:]
            if len(brackets) > bounds.NESTING:
                raise ValueError(f"brackets are nested past the limit of {bounds.NESTING}")
            yield Token("_END", ";") if token.type == "_COMMA" and not brackets else token
            last, after_gap = token.type, False
