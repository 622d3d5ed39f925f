"""The command that puts rings side by side."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from mathieu_bridge import plots, rings
from mathieu_bridge.reports import blocks
from mathieu_bridge.support.errors import InputError
from mathieu_bridge.support.files import check_suffix, check_targets

from . import lattices, root, terminal
from .operation_options import running, undulator
from .printing import Output


def _numbered(value: str) -> tuple[int | None, str]:
    """`N=VALUE` as the ring's number and the value. The number is None without that prefix."""
    match = re.fullmatch(r"([0-9]{1,3})=(.*)", value, re.DOTALL)
    return (int(match[1]), match[2]) if match else (None, value)


def _for_each(option: str, values: Sequence[str], files: Sequence[Path]) -> list[list[str]]:
    """Each file's values: those with its number, or else those without any. A cell file takes none."""
    numbered = [_numbered(value) for value in values]
    for number, _ in numbered:
        if number is not None and not 1 <= number <= len(files):
            raise InputError(f"{option} is given for ring {number}, but the rings are 1 to {len(files)}.")
    shared = [value for number, value in numbered if number is None]
    if shared and all(map(root.is_cell_file, files)):
        raise InputError(f"{option} is not for a cell file. Edit that.")
    found = []
    for place, file in enumerate(files, 1):
        own = [value for number, value in numbered if number == place]
        found.append(own or ([] if root.is_cell_file(file) else shared))
    if shared and not any(values is shared for values in found):
        raise InputError(f"{option} {shared[0]} is for no ring: each lattice file has its own.")
    return found


def _one_each(
    option: str, values: Sequence[str], files: Sequence[Path], kind: Any = click.STRING
) -> list[Any]:
    found = []
    for file, own in zip(files, _for_each(option, values, files), strict=True):
        if len(own) > 1:
            raise InputError(f"{file} gets {option} more than once. For the Nth ring alone, write N=VALUE.")
        try:
            found.append(kind(own[0]) if own else None)
        except click.BadParameter as error:
            raise InputError(f"{option}: {error.message}") from None
    return found


def _readings(files: Sequence[Path], options: dict[str, Any]) -> list[root.Reading]:
    """Takes the options for reading out of `options`."""
    segments = _one_each("--segment", options.pop("segment"), files)
    energies = _one_each("--energy-gev", options.pop("energy_gev"), files, click.FLOAT)
    formats = _one_each("--from", options.pop("source_format"), files, root.FORMAT)
    strengths = _for_each("--strengths", options.pop("strengths"), files)
    run_programs = options.pop("run_programs")
    return [
        root.Reading(segment, None if gev is None else gev * 1e9, form, tuple(map(Path, more)), run_programs)
        for segment, gev, form, more in zip(segments, energies, formats, strengths, strict=True)
    ]


def _labels(files: Sequence[Path]) -> list[str]:
    """The shortest form of the files' names that tells them apart."""
    from mathieu_bridge.comparison.compare import distinct_labels

    stems = [file.stem for file in files]
    for names in (
        stems,
        [file.name for file in files],
        [f"{file.parent.name}/{file.stem}" for file in files],
    ):
        if len(set(names)) == len(names):
            return names
    return distinct_labels(stems)


def _for_rings(*names: str, value: str, text: str) -> root.Decorator:
    return click.option(*names, multiple=True, metavar=f"[N=]{value}", help=text)


@root.main.command()
@click.argument("files", type=root.PATH, nargs=-1, required=True)
@root.output("The .html page to write.", required=False)
@running()
@undulator
@root.in_si("--photon-kev", "photon_energy", "For the tables; by default the first ring's fifth harmonic.")
@click.option("--straight-m", type=float, help="The least length that counts as a straight; 2 by default.")
@click.option("--aperture", is_flag=True, help="Also track each ring's dynamic aperture.")
@click.option("--lifetime", is_flag=True, help="Also track for the lifetimes at --current-ma.")
@_for_rings("--errors", "studies", value="FOLDER", text="A study of `errors`, for the ring of its name.")
@_for_rings("--energy-gev", value="E", text="The beam energy, in place of a lattice file's.")
@_for_rings("--segment", value="NAME", text="The segment, sequence, line or .mat variable.")
@_for_rings("--from", "source_format", value="FORMAT", text="The format, where a file's name does not tell.")
@_for_rings("--strengths", value="FILE", text="Another MAD-X file to run with it.")
@root.force
@root.run_programs
@root.plot_and_json
def compare(
    files: tuple[Path, ...], output: Path | None, run: dict[str, Any], out: Output, **options: Any
) -> None:
    """Put two to six rings side by side: optics, fields, room, sources and undulator brightness.

    FILES are cell files or lattice files. An option shown with [N=] may be repeated, and with N= it is for
    the Nth ring alone, as in --energy-gev 1=2.7. --plot draws the brightness.
    """
    from mathieu_bridge.comparison.compare import check_count

    check_count(len(files))
    if output:
        check_suffix(output, ".html")
    check_targets(filter(None, (output, out.plot)), files)
    root.refuse_force_for_cell_files(*files)
    if (straight_m := options.pop("straight_m")) is not None:
        options["shortest_straight"] = straight_m
    studies = map(_numbered, options["studies"])
    options["studies"] = [folder if number is None else (number, folder) for number, folder in studies]
    readings = _readings(files, options)

    contents = {}
    with terminal.progress() as progress:
        given = {}
        for label, file, reading in zip(_labels(files), files, readings, strict=True):
            progress(f"reading {file}")
            given[label] = reading.lattice_or_design(file)
        found = rings.compare_rings(given, progress=progress, **run, **options)
        if output:
            from mathieu_bridge.reports.comparison_page import comparison_page

            progress("drawing the page")
            contents[output] = comparison_page(found)
    data = found.as_dict()
    for entry, ring, file, reading in zip(data["rings"], found.rings, files, readings, strict=True):
        if out.as_json and not root.is_cell_file(file):
            entry.update(lattices.about_the_file(file, reading, ring.lattice))
    out.save(lambda: plots.plot_brightness(found), contents)
    out.print(data, blocks(found))
