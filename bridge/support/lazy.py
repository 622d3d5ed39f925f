"""Public names that are imported on first use, so that `--help` loads neither NumPy nor an engine."""

import sys
from collections.abc import Callable, Mapping
from importlib import import_module


def lazy_names(
    package: str, names_by_module: Mapping[str, str]
) -> tuple[Callable[[str], object], Callable[[], list[str]]]:
    """The `__getattr__` and `__dir__` of a package.

    `names_by_module` gives the space-separated names that each module, relative to the package, provides.
    A module with no names is itself the public name.
    """
    homes = {name: module for module, names in names_by_module.items() for name in names.split()}
    submodules = [module.lstrip(".") for module, names in names_by_module.items() if not names]

    def find(name: str) -> object:
        if name in submodules:
            return import_module(f".{name}", package)
        if name in homes:
            return getattr(import_module(homes[name], package), name)
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    def listing() -> list[str]:
        return sorted({*vars(sys.modules[package]), *homes, *submodules})

    return find, listing
