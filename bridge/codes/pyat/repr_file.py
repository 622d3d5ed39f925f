"""A pyAT .repr file, read as data: the ring's attributes as a dict, and then a call for each element."""

import ast
import math
import operator
from typing import Any

import numpy as np

from ...support import bounds
from ...support.errors import InputError
from .classes import constructed, element_class, refused_line
from .conventions import import_at

_CONSTANTS = {"pi": math.pi, "inf": math.inf, "nan": math.nan, "NaN": math.nan}
_CONSTANTS |= {"True_": True, "False_": False}
_TYPES = {name: getattr(np, name) for name in ("float64", "float32", "int64", "int32", "uint8", "uint16")}
_TYPES |= {"bool": bool, "object": object, "complex": complex, "str_": str}
_SIGNS: dict[type, Any] = {ast.USub: operator.neg, ast.UAdd: operator.pos}
_OPERATORS: dict[type, Any] = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul}
_OPERATORS |= {ast.Div: operator.truediv, ast.Pow: operator.pow}


def _name(node: ast.expr) -> str:
    """A bare name, or one of numpy's."""
    match node:
        case ast.Name(name) | ast.Attribute(ast.Name("np"), name):
            return name
    return ""


def _array(values: Any, dtype: Any = None, shape: Any = None) -> Any:
    made = np.array(values, dtype=dtype if dtype in _TYPES.values() else None)
    return made if shape is None else made.reshape(shape)


def _arguments(call: ast.Call, depth: int) -> tuple[list[Any], dict[str, Any]]:
    keywords: dict[str, Any] = {}
    for keyword in call.keywords:
        value = _value(keyword.value, depth)
        keywords |= {keyword.arg: value} if keyword.arg else value
    return [_value(argument, depth) for argument in call.args], keywords


def _value(node: ast.expr | None, depth: int = 0) -> Any:
    if (depth := depth + 1) > bounds.NESTING:
        raise ValueError(f"it is nested past the limit of {bounds.NESTING}")
    functions = {"array": _array, "Particle": import_at().Particle, **_TYPES}
    match node:
        case ast.Constant(value) if value is not Ellipsis:
            return value
        case ast.List(entries) | ast.Tuple(entries):
            return [_value(entry, depth) for entry in entries]
        case ast.Dict(keys, values):
            return {_value(key, depth): _value(entry, depth) for key, entry in zip(keys, values, strict=True)}
        case ast.UnaryOp(sign, operand) if type(sign) in _SIGNS:
            return _SIGNS[type(sign)](_value(operand, depth))
        case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:  # never in whole numbers, which grow
            return _OPERATORS[type(sign)](_value(left, depth) * 1.0, _value(right, depth) * 1.0)
        case ast.Name() | ast.Attribute() if _name(node) in _CONSTANTS:
            return _CONSTANTS[_name(node)]
        case ast.Name() | ast.Attribute() if _name(node) in _TYPES:
            return _TYPES[_name(node)]
        case ast.Call(function) if _name(function) in functions:
            arguments, keywords = _arguments(node, depth)
            return functions[_name(function)](*arguments, **keywords)
    raise ValueError(f"{ast.unparse(node)[:60] if node else '**'} is no plain value")


def read_repr(text: str) -> tuple[dict[str, Any], list[Any]]:
    """The ring's attributes and its elements."""
    attributes: dict[str, Any] = {}
    elements: list[Any] = []
    line = 1
    try:
        for statement in ast.parse("\n".join(each.strip() for each in text.split("\n"))).body:
            line = statement.lineno
            match statement:
                case ast.Expr(ast.Dict() as node) if not (attributes or elements):
                    attributes = _value(node)
                case ast.Expr(ast.Call(ast.Name(name)) as call) if cls := element_class(name):
                    elements.append(constructed(cls, *_arguments(call, 0)))
                case _:
                    raise ValueError("this is none of pyAT's elements")
    except SyntaxError as error:
        raise InputError(refused_line(text, error.lineno or line, error.msg)) from None
    except Exception as error:  # numpy and pyAT's classes raise whatever they meet
        raise InputError(refused_line(text, line, error)) from None
    return attributes, elements
