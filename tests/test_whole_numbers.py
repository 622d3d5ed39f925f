"""Every integer argument of the public API refuses 2.5, and says which argument it was."""

import importlib
import inspect
import re
from dataclasses import is_dataclass

import numpy as np
import pytest

from mathieu_bridge import Element, InputError, load_design, read_lattice
from mathieu_bridge.design import Limits
from mathieu_bridge.rings import Magnet
from released.surface import MODULES
from support import GEOMETRY, LATTICES, SLS2, steerable, tuned

RESULTS = {
    "Aperture",
    "Convergence",
    "Injection",
    "Inspection",
    "Lifetime",
    "Spliced",
    "UnitCell",
    "Upgraded",
}
"""Users get these, and do not make them."""


def integer_arguments():
    for suffix in MODULES:
        module = importlib.import_module(f"mathieu_bridge{suffix}")
        for name in sorted(set(module.__all__) - RESULTS):
            function = getattr(module, name)
            if inspect.isfunction(function) or is_dataclass(function):
                for key, parameter in inspect.signature(function).parameters.items():
                    # The number beside a study only names its ring.
                    if re.search(r"\bint\b", str(parameter.annotation)) and key != "studies":
                        yield pytest.param(function, key, id=f"{name}-{key}")


@pytest.fixture(scope="module")
def usual(tmp_path_factory):
    """A good value for each argument that has no default."""
    return {
        **GEOMETRY,
        **dict.fromkeys(("cell", "start"), tuned()),
        "name": "mine",
        "path": SLS2,
        "design": load_design(LATTICES / "ring96.toml", 16),
        "host": read_lattice(LATTICES / "host.opa"),
        "lattice": steerable(),
        "line": steerable().line,
        "folder": tmp_path_factory.mktemp("unused"),
        "limits": Limits(sextupole=650),
        "tunes": (0.45, 0.35),
        "b": [-1.0],
        "k1": 0.5,
        "n": 2,
        "harmonic": 1,
        "radius": 0.01,
        "arcs": 12,
        "cells_per_arc": 9,
        "cells": 96,
        "beta": (6, 3),
        "gap": 0.05,
        "half": (Magnet(0.5), Magnet(0.3)),
        "particles": np.zeros(6),
        "current": 0.2,
        "offset": 0.001,
        "emittance": 1e-9,
    }


@pytest.mark.parametrize(("function", "key"), list(integer_arguments()))
def test_two_and_a_half_is_refused(function, key, usual):
    parameters = inspect.signature(function).parameters
    given = {name: usual.get(name) for name, each in parameters.items() if each.default is each.empty}
    if function.__name__ == "Achromat":
        given["straight"] = 5.0
    if function.__name__ == "splice" and key != "unit_cell":
        given["segment"] = "unit"
    given[key] = [2.5] if "Sequence" in str(parameters[key].annotation) else 2.5
    with pytest.raises(InputError, match=rf"{key} = 2\.5: give a whole number"):
        function(**given)


@pytest.mark.parametrize("method", ["normal", "skew"])
def test_the_order_of_a_strength_is_whole(method):
    strength = getattr(Element("m", "multipole", kn=(0, 1, 2), ks=(0, 1, 2)), method)
    assert strength(2.0) == strength(np.int64(2)) == 2
    with pytest.raises(InputError, match=r"order = 3\.5: give a whole number"):
        strength(3.5)
