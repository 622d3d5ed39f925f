"""Public names that are imported on first use, so that `--help` loads neither NumPy nor an engine."""

import ast
import sys
from collections.abc import Callable
from importlib import import_module
from pathlib import Path


def lazy_names(package: str) -> tuple[Callable[[str], object], Callable[[], list[str]], list[str]]:
    """The `__getattr__`, `__dir__` and `__all__` of a package that lists its names for type checkers.

    Each stands there once, as `from MODULE import NAME as NAME`.
    """
    module = sys.modules[package]
    homes = {
        alias.name: "." * statement.level + (statement.module or "")
        for statement in ast.walk(ast.parse(Path(str(module.__file__)).read_bytes()))
        if isinstance(statement, ast.ImportFrom)
        for alias in statement.names
        if alias.asname
    }

    def find(name: str) -> object:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        if homes[name] == ".":
            return import_module(f".{name}", package)
        return getattr(import_module(homes[name], package), name)

    return find, lambda: sorted({*vars(module), *homes}), sorted(name for name in homes if homes[name] != ".")


def later(module: str, name: str) -> Callable[..., object]:
    """A function of a part of the package that stands above the caller's own."""
    function: Callable[..., object] = getattr(import_module(f"..{module}", __package__), name)
    return function
