"""What a program can see of the package: names, signatures, commands, flags and JSON keys.

`python tests/released/surface.py COMMIT.json`, run at a release, records what the manual shows of it, for
`test_released.py`. The cell files that are new in that release stand in cell_files/COMMIT.
"""

import dataclasses
import importlib
import inspect
import json
import sys
import tempfile
from pathlib import Path

import click
import numpy as np
from click.testing import CliRunner

from mathieu_bridge import Lattice, lattice_optics, load_design, solve
from mathieu_bridge.cli import main
from mathieu_bridge.design import field_map, peak_fields, scan_b1
from mathieu_bridge.lattice.losses import Loss

HERE = Path(__file__).parent
CELL_FILES = HERE / "cell_files"
MODULES = ("", ".design", ".rings", ".tracking", ".plots", ".exporters", ".validation")
STEERABLE = HERE / "studies" / "dba.madx"


def parameters(function):
    return [
        [parameter.name, parameter.kind.name, default_of(parameter)]
        for parameter in inspect.signature(function).parameters.values()
        if not parameter.name.startswith("_")
    ]


def default_of(parameter):
    if parameter.default is parameter.empty:
        return "required"
    if callable(parameter.default):
        return "a function"
    return repr(parameter.default)


def members(cls):
    """Each public attribute, with the parameters of those that are methods."""
    found = {field.name: None for field in dataclasses.fields(cls)}
    for name, member in inspect.getmembers(cls):
        found[name] = None
        if inspect.isfunction(member):
            found[name] = parameters(member)
    return {name: value for name, value in found.items() if not name.startswith("_")}


def describe(value):
    if inspect.isfunction(value):
        return {"parameters": parameters(value)}
    if dataclasses.is_dataclass(value):
        return {"parameters": parameters(value), "members": members(value)}
    if inspect.isclass(value):
        return {"parents": [parent.__name__ for parent in value.__mro__]}
    return {}


def python_names():
    names = {}
    for suffix in MODULES:
        module = importlib.import_module(f"mathieu_bridge{suffix}")
        for name in module.__all__:
            names[f"{module.__name__}.{name}"] = describe(getattr(module, name))
    design = load_design(CELL_FILES / "sls2.toml")
    returned = {
        "functions": solve(design.cell).functions(0.0),
        "curves": lattice_optics(design.lattice).curves,
        "peak_fields": peak_fields(design.cell),
        "field_map": field_map(design.cell, 0.01, 2, 2),
        "scan_b1": scan_b1((0.45, 0.35), -1.0),
        "losses": Loss("text"),
    }
    for name, value in returned.items():
        names[f"result of {name}"] = {"members": members(type(value))}
    return names


def commands():
    found = {}
    for name, command in main.commands.items():
        arguments, options = [], {}
        for parameter in command.params:
            info = parameter.to_info_dict()
            if isinstance(parameter, click.Argument):
                arguments.append([info["nargs"], info["required"]])
                continue
            for flag in (*info["opts"], *info["secondary_opts"]):
                options[flag] = {
                    "nargs": info["nargs"],
                    "required": info["required"],
                    "is_flag": info["is_flag"],
                    "default": repr(info["default"]),
                    "choices": list(info["type"].get("choices", ())),
                }
        found[name] = {"arguments": arguments, "options": options}
    return found


def key_paths(data, prefix=""):
    """Every key of nested JSON, as a dotted path."""
    paths = set()
    if isinstance(data, dict):
        for key, value in data.items():
            paths |= {prefix + key} | key_paths(value, f"{prefix}{key}.")
    if isinstance(data, list):
        for value in data:
            paths |= key_paths(value, prefix)
    return paths


def output_keys(folder):
    """The keys of what each command prints or stores."""

    def run(*words):
        result = CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.stdout

    cell, host = CELL_FILES / "insert.toml", HERE / "host.opa"
    is_later = "--gaps" in commands()["upgrade"]["options"]
    quick = ("--gaps", 0, "--aperture-share", 0) if is_later else ()
    printed = {
        "optics of a cell": ("optics", cell),
        "optics of a ring": ("optics", CELL_FILES / "ring96.toml"),
        "optics of a lattice": ("optics", host),
        "validate": ("validate", cell),
        "converge": ("converge", cell, "--slices", 16),
        "convert": ("convert", host, folder / "host.madx"),
        "convert from an engine": ("convert", folder / "host.madx", folder / "host.json"),
        "splice": ("splice", host, cell, "-o", folder, "--replace", "unit", "--fit"),
        "aperture": ("aperture", host, "--turns", 5, "--rays", 2),
        "stability": ("stability",),
        "scan": ("scan", "--tunes", 0.45, 0.35, "--points", 2),
        "limits": ("limits", CELL_FILES / "table1.toml"),
        "inspect": ("inspect", host),
        "upgrade": ("upgrade", host, "-o", folder, "--harmonics", 4, "--format", "opa", *quick),
        "lifetime": ("lifetime", host, "--current-ma", 200, "--acceptance", 0.02),
        "errors": ("errors", STEERABLE, "-o", folder / "study", "--seeds", 1, "--turns", 5),
    }
    data = {name: json.loads(run(*words, "--json")) for name, words in printed.items()}
    run("run", cell, "-o", folder)
    data["report"] = json.loads((folder / "insert.report.json").read_text())
    keys = {name: key_paths(value) for name, value in data.items()}
    for name in ("validate", "convert", "report"):
        keys[f"rows of {name}"] = {row["key"] for row in data[name]["rows"]}
    for words in (("map", "--points", 3), ("field", cell, "--points", 2, 2)):
        run(*words, "-o", folder / "arrays.npz")
        with np.load(folder / "arrays.npz") as arrays:
            keys[words[0]] = set(arrays)
    return {name: sorted(found) for name, found in keys.items()}


def figures(path):
    """The cell and the lattice that a cell file gives."""
    design = load_design(path)
    lattice: Lattice = design.lattice
    cell, optics = design.cell, lattice_optics(lattice)
    return {
        "name": design.name,
        "counts": [design.slices, lattice.line.size],
        "cell": [cell.energy, cell.length, cell.angle, *cell.b, *cell.k, *cell.m],
        "lattice": [lattice.length, optics.tune_x, optics.tune_y, *optics.natural["exact"]],
        "emittance": optics.emittance,
    }


def save(record, path):
    sections = []
    for section, entries in record.items():
        lines = [f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in entries.items()]
        sections.append(f' "{section}": {{\n' + ",\n".join(lines) + "\n }")
    path.write_text("{\n" + ",\n".join(sections) + "\n}\n")


if __name__ == "__main__":
    from manual import Manual

    paths = [*CELL_FILES.glob("*.toml"), *(CELL_FILES / Path(sys.argv[1]).stem).glob("*.toml")]
    with tempfile.TemporaryDirectory() as scratch:
        record = {
            "python": python_names(),
            "commands": commands(),
            "keys": output_keys(Path(scratch)),
            "cell_files": {path.relative_to(CELL_FILES).as_posix(): figures(path) for path in sorted(paths)},
        }
    save(Manual(HERE.parents[1]).cut_down(record), Path(sys.argv[1]))
