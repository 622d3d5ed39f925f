"""A MATLAB AT .m file, read as data. Numbers are scalars or 2D arrays, and a cell array holds objects."""

import ast
import math
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from lark import Lark, Token, Transformer, UnexpectedInput, v_args
from lark.lark import PostLex

from ...support import bounds
from ...support.errors import InputError
from .classes import element_class, element_of, refused_line, usual_variable
from .conventions import import_at

_CONSTANTS = {"pi": math.pi, "Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan, "None": None}
_CONSTANTS |= {"true": True, "false": False, "True": True, "False": False}
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.float_power}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in "sqrt exp log abs sin cos tan asin acos atan deg2rad".split()},  # noqa: SIM905
    "flipud": np.flipud,
    "fliplr": np.fliplr,
    "flip": lambda row: np.flip(row, int(len(row) == 1)),
    **dict.fromkeys(("np.float64", "np.int64", "double", "cell", "atparticle"), lambda value: value),
}
# The arguments of AT's functions, where they are not those of pyAT's class.
_ARGUMENTS = {
    "M66": ("Matrix66", ["M66", "M66Rad"]),
    "wiggler": ("Wiggler", ["Length", "Lw", "Bmax", "Energy"]),
    "solenoid": ("Element", ["Length", "K"]),
    "skewquad": ("Multipole", ["Length", "Qs", "PolynomB"]),
    "QuantDiff": ("QuantumDiffusion", ["Lmatp"]),
    "baselem": ("Element", []),
}
_DEFAULTS = {"Length": 0.0, "BendingAngle": 0.0, "Voltage": 0.0, "Frequency": 1.0, "Periodicity": 1}
_DEFAULTS |= {"PolynomA": 0.0, "PolynomB": 0.0}
_MAIN_FIELDS = {"K": ("PolynomB", 1), "H": ("PolynomB", 2), "Qs": ("PolynomA", 1)}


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


def _is_element(value: Any) -> bool:
    return isinstance(value, import_at().Element)


def _is_cell(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _size(value: Any) -> int:
    if isinstance(value, dict) or _is_cell(value):
        return 1 + sum(map(_size, value.values() if isinstance(value, dict) else value.flat))
    return len(value) if isinstance(value, str) else getattr(value, "nbytes", 8) // 8


def _numbers(value: Any) -> Any:
    if np.asarray(value).dtype.kind not in "biuf":
        raise ValueError("only numbers can be calculated with")
    return np.asarray(value, dtype=float)[()]


def _plain(value: Any) -> Any:
    """A value as pyAT keeps it. As in MATLAB's `struct`, a cell array of one entry stands for that entry."""
    if _is_element(value):
        raise ValueError("an element cannot be an attribute")
    if _is_cell(value):
        entries = [_plain(entry) for entry in value.flat]
        return entries if value.size != 1 else entries[0]
    return np.squeeze(value)[()] if isinstance(value, np.ndarray) else value


def _struct(*arguments: Any) -> dict[str, Any]:
    if len(arguments) % 2 or not all(isinstance(key, str) for key in arguments[::2]):
        raise ValueError("its options are not pairs of a name and a value")
    return dict(zip(arguments[::2], map(_plain, arguments[1::2]), strict=True))


def _element(function: str, arguments: list[Any]) -> Any:
    """What AT's function makes: after the name come numbers, perhaps a pass method, and then options."""
    class_name, keys = _ARGUMENTS.get(function, (function, None))
    keys = element_class(class_name)._BUILD_ATTRIBUTES[1:] if keys is None else keys
    found: dict[str, Any] = {key: _DEFAULTS[key] for key in keys if key in _DEFAULTS}
    found["FamName"] = arguments.pop(0)
    for key in keys:
        if arguments and ("Filename_in" in keys or not isinstance(arguments[0], str)):
            found[key] = _plain(arguments.pop(0))
    if len(arguments) % 2 and isinstance(arguments[0], str):
        arguments.insert(0, "PassMethod")
    found |= _struct(*arguments)
    if function not in ("marker", "baselem") or "Class" not in found:  # atwritem makes markers of the unusual
        found["Class"] = class_name
    for key, (polynom, order) in _MAIN_FIELDS.items():
        if key in keys and function != "solenoid" and np.size(strength := found.pop(key, [])):
            row = np.ravel(found.get(polynom, 0.0)).astype(float)
            found[polynom] = np.pad(row, (0, max(0, order + 1 - len(row))))
            found[polynom][order] = strength
    if function == "rbend":
        found = dict.fromkeys(("EntranceAngle", "ExitAngle"), found["BendingAngle"] / 2) | found
    if function == "solenoid":
        found = {"PassMethod": "SolenoidLinearPass", "K": found.pop("KS", 0.0)} | found
    return element_of(found)


@v_args(inline=True)
class _Script(Transformer[Token, Any]):
    """Gives each rule of the grammar its value as soon as it is parsed."""

    def __init__(self, has_escapes: bool) -> None:
        self.has_escapes = has_escapes
        self.variables: dict[str, Any] = {}
        self.result: str | None = None
        self.copied = 0.0

    def _count(self, size: float) -> None:
        self.copied += abs(size)
        if not self.copied <= bounds.MATLAB_VALUES:
            raise ValueError(f"its arrays grow past the limit of {bounds.MATLAB_VALUES} values")

    def header(self, line: Token) -> None:
        if output := re.match(r"function\s*\[?\s*(\w+)[\w, \]]*=", line):
            self.result = output[1]

    def assignment(self, name: Token, value: Any) -> None:
        self.variables[name.value] = value

    def number(self, token: Token) -> float:
        return int(token) if token.isdigit() and len(token) < 16 else float(token.lower().replace("d", "e"))

    def text(self, token: Token) -> str:
        quote = token[0]
        return str(ast.literal_eval(token)) if self.has_escapes else token[1:-1].replace(2 * quote, quote)

    def variable(self, name: Token) -> Any:
        if name not in self.variables and name not in _CONSTANTS:
            raise ValueError(f"{name} is no variable")
        value = self.variables.get(name, _CONSTANTS.get(name))
        self._count(_size(value))
        return value

    def unary(self, sign: Token, value: Any) -> Any:
        value = value if type(value) in (int, float) else _numbers(value)
        return -value if sign == "-" else value

    def binary(self, left: Any, operator: Token, right: Any) -> Any:
        left, right = _numbers(left), _numbers(right)
        has_scalar = 1 in (left.size, right.size)
        of_matrices = {"*": has_scalar, "/": right.size == 1, "^": left.size == right.size == 1}
        if not of_matrices.get(operator, has_scalar or left.shape == right.shape):
            raise ValueError(f"{operator} between these arrays is not followed")
        self._count(left.size + right.size)
        return _OPERATORS[operator[-1]](left, right)

    def transposed(self, value: Any) -> Any:
        return value.T if isinstance(value, np.ndarray) else value

    def row(self, *entries: Any) -> tuple[Any, ...]:
        return entries

    def matrix(self, *rows: tuple[Any, ...]) -> Any:
        entries = [entry for row in rows for entry in row]
        if entries and all(isinstance(entry, str) for entry in entries):
            return "".join(entries) if len(entries) == max(map(len, rows)) else np.array(entries)
        if any(map(_is_element, entries)) or any(map(_is_cell, entries)):
            rows = tuple(
                tuple(e if _is_cell(e) else self.cell((e,)) for e in row if np.size(e)) for row in rows
            )
        elif any(isinstance(entry, str) for entry in entries):
            raise ValueError("an array mixes text and numbers")
        blocks = [block for row in rows if (block := [e for e in row if np.size(e)])]
        joined = np.block(blocks) if blocks else np.zeros((0, 0))
        return joined if joined.dtype.kind in "bO" else joined.astype(float)

    def cell(self, *rows: tuple[Any, ...]) -> Any:
        filled = [np.fromiter(row, dtype=object) for row in rows if row]
        return np.vstack(filled) if filled else np.empty((0, 0), dtype=object)

    def call(self, name: Token, *arguments: Any) -> Any:
        if name in self.variables:
            raise ValueError(f"an index into {name} is not followed")
        if name in _FUNCTIONS and len(arguments) == 1:
            return _FUNCTIONS[name](*arguments)
        if name == "struct":
            return _struct(*arguments)
        if name in ("zeros", "eye", "repmat"):
            value, *counts = arguments if name == "repmat" else (0.0, *arguments)
            rows, columns = np.broadcast_to(np.ravel(counts), 2).astype(int).tolist()
            self._count(_size(value) * max(1, rows) * max(1, columns))
            return np.eye(rows, columns) if name == "eye" else np.tile(value, (rows, columns))
        if name.startswith("at") and (name[2:] in _ARGUMENTS or element_class(name[2:])):
            return _element(name[2:], list(arguments))
        raise ValueError(f"the function {name} is not followed")


def _ring_variable(script: _Script, chosen: str | None) -> list[Any]:
    """The chosen variable, else the function's result, else the usual one."""
    rings = {
        name: value.ravel().tolist()
        for name, value in script.variables.items()
        if _is_cell(value) and min(value.shape) == 1 and all(map(_is_element, value.flat))
    }
    name = chosen or script.result or usual_variable(list(rings))
    if name not in rings:
        raise InputError(f"{name} is not one row or one column of elements.")
    return list(rings[name])


def read_m(text: str, stem: str, variable: str | None) -> list[Any]:
    """The elements in the text of a file with this stem."""
    has_escapes = "function v=False()" in text  # pyAT's save_m ends so, and writes texts as Python does
    source = without_block_comments(text)
    script, separators = _Script(has_escapes), Separators(source)
    rules = GRAMMAR + (PYTHON_TEXT if has_escapes else MATLAB_TEXT)
    parser = Lark(rules, parser="lalr", lexer="basic", postlex=separators, transformer=script)
    try:
        with np.errstate(invalid="raise", divide="ignore"):
            parser.parse(source)
    except Exception as error:  # numpy and pyAT's classes raise whatever they meet
        is_syntax = isinstance(error, UnexpectedInput)
        line = max(separators.line, getattr(error, "line", None) or 0)
        name = re.sub(r"\W", "_", stem)
        raise InputError(
            f"{refused_line(text, line, 'this statement is not followed' if is_syntax else error)}\n"
            "An .m file is read as data. If it is a MATLAB program, run these two lines there, and give the "
            f".mat file:\n  {f'RING = {name};' if script.result else f'{name}; RING = THERING;'}\n"
            f"  save('{name}.mat', 'RING');"
        ) from None
    return _ring_variable(script, variable)
