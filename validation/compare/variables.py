"""Whether a file's variables do in its own code what they do in our lattice."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mathieu_bridge.codes.lattice_file import LatticeFile
from mathieu_bridge.codes.table import format_named
from mathieu_bridge.exporters.pipeline import Written, render
from mathieu_bridge.exporters.variables import PLAIN_NUMBERS
from mathieu_bridge.lattice.expressions import Expression
from mathieu_bridge.lattice.model import Lattice
from mathieu_bridge.optics.linear import ring_tunes
from mathieu_bridge.support.errors import InputError
from mathieu_bridge.support.files import scratch_folder
from mathieu_bridge.support.text import some_of

from ..drivers.as_written import AsWritten, measure
from .result import Report
from .runner import with_problem

_MOST_CHANGED = 4
_TUNE_SHIFT = 1e-3
"""Each variable is changed by as much as gives this."""
_TOLERANCE = 5e-5
"""An engine's integration steps move a tune's shift by up to a few per cent."""

Changes = Mapping[str, float]


def _changes(lattice: Lattice, excluded: Collection[str]) -> Changes:
    """New values for a few of the independent variables that drive most gradients."""
    uses = Counter(
        name
        for e in lattice
        for key, formula in e.formulas
        if key == "k1"
        for name, _ in sorted(formula.variables)
    )
    variables = lattice._variables
    changes: dict[str, float] = {}
    for name, _ in [each for each in uses.most_common() if each[0] not in excluded][: 3 * _MOST_CHANGED]:
        if (
            name in variables
            and not isinstance(variables[name].operands[0], Expression)
            and len(changes) < _MOST_CHANGED
        ):
            value = float(variables[name])
            step = 1e-6 * (abs(value) or 1.0)
            with suppress(InputError):  # it also drives something that we do not follow
                shift = np.abs(
                    ring_tunes(lattice.with_values({name: value + step})) - ring_tunes(lattice)
                ).max()
                changes[name] = value + step * min(_TUNE_SHIFT / float(shift or 1e-300), 1e4)
    return changes


def _judged(
    report: Report,
    lattice: Lattice,
    excluded: Collection[str],
    measured: Callable[[Changes], AsWritten],
    before: Mapping[str, float],
    name: str,
) -> Report:
    """`before` has the tunes that the code gives for the file as it stands."""
    if "tune_x" not in before or not (changes := _changes(lattice, excluded)):
        return report
    try:
        ours = ring_tunes(lattice.with_values(changes)) - ring_tunes(lattice)
    except InputError:  # the working point is too near a resonance
        return report
    found = measured(changes)
    theirs = np.array([found.values.get(key, np.nan) - before[key] for key in ("tune_x", "tune_y")])
    said = (
        f"With {some_of(list(changes))} changed in {name}, the tunes move by {theirs[0]:+.6f} and "
        f"{theirs[1]:+.6f} in {found.code}, and by {ours[0]:+.6f} and {ours[1]:+.6f} in our optics."
    )
    if np.abs(theirs - ours).max() <= _TOLERANCE:
        return replace(report, notes=(*report.notes, said))
    return with_problem(report, f"{said} So its expressions are not ours.")


def with_file_checked(
    report: Report,
    file: LatticeFile,
    lattice: Lattice,
    before: Mapping[str, float],
    excluded: Collection[str] = (),
) -> Report:
    """For a MAD-X file as it stands, whose variables a second file changes."""

    def measured(changes: Changes) -> AsWritten:
        with scratch_folder() as folder:
            (folder / "changed.str").write_text(
                "".join(f"{name} = {value!r};\n" for name, value in changes.items())
            )
            return measure(
                replace(file, strengths=(*file.strengths, folder / "changed.str")), lattice, six_d=False
            )

    return (
        _judged(report, lattice, excluded, measured, before, file.path.name)
        if file.entry.key == "madx"
        else report
    )


def with_export_checked(
    report: Report, written: Written, lattice: Lattice, before: Mapping[str, float]
) -> Report:
    """For a file of ours. It is written again with other values, and its code works out the elements."""
    entry = format_named(str(written._format))
    if PLAIN_NUMBERS.get() or entry.exporter == "pyat" or not entry.runs_here:
        return report
    as_numbers = tuple(
        name for loss in written.losses if "become numbers" in loss.text for name in loss.elements
    )

    def measured(changes: Changes) -> AsWritten:
        changed = lattice.with_values(changes)
        with scratch_folder() as folder:
            again = render(changed, folder / written.path.name, True, entry)
            again.path.write_bytes(again.data)
            energy = None if entry.holds_energy else lattice.energy
            return measure(LatticeFile(again.path, energy=energy, format=entry.key), changed, six_d=False)

    return _judged(report, lattice, _driving(lattice, as_numbers), measured, before, written.path.name)


def with_design_checked(report: Report, file: LatticeFile, lattice: Lattice, as_read: Lattice) -> Report:
    """For a file that has passed as the design's `lattice`. It may hold plain numbers."""
    before = dict(zip(("tune_x", "tune_y"), ring_tunes(lattice).tolist(), strict=True))
    if file.entry.key == "madx":
        absent = [name for name in lattice.variables if name.lower() not in as_read.variables]
        return with_file_checked(report, file, lattice, before, absent)
    if file.entry.exporter == "pyat" or not file.entry.runs_here:
        return report
    with scratch_folder() as folder:
        return with_export_checked(
            report, render(lattice, folder / file.path.name, True, file.entry), lattice, before
        )


def _driving(lattice: Lattice, names: Sequence[str]) -> set[str]:
    """The variables on which the elements and the variables of these names depend."""
    formulas = [formula for e in lattice.line.distinct if e.name in names for _, formula in e.formulas]
    formulas += [own for name, own in lattice._variables.items() if name in names]
    return {name for formula in formulas for name, _ in formula.variables}
