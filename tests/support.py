"""Cells, small rings and engine shortcuts that the tests share. The engines are driven here directly."""

import math
import os
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from click.testing import CliRunner
from cpymad.madx import Madx

from mathieu_bridge import Cell, Element, Lattice, Line, cell_from_tunes
from mathieu_bridge.cli import main
from mathieu_bridge.codes.table import ENGINES
from mathieu_bridge.imperfections.random_errors import ElementArrays, drawn_errors, elements_with
from mathieu_bridge.rings import Errors

ROOT = Path(__file__).parent.parent
LATTICES = ROOT / "lattices"
CASES = ROOT / "tests" / "cases"
SLS2 = LATTICES / "sls2.toml"
GEOMETRY = {"energy": 2.4e9, "length": 1.614, "angle": math.radians(1.614 * 5 / 2.165)}
PAPER_K = (0.048012556785, 0.855359942812)
NO_ERRORS = Errors(**{key: 0 for key in asdict(Errors()) if key != "cutoff"})

CELL_TEXT = """name = "demo"
[beam]
energy_gev = 2.4
[cell]
length_m = 1.6
angle_deg = 3.75
tunes = [0.44, 0.34]
b = [-0.95]
[slicing]
slices = 32
"""


def paper_cell(model):
    return Cell(**GEOMETRY, b=(-1.11,), k=PAPER_K, model=model)


def tuned(tunes=(0.45, 0.35), **changes):
    return cell_from_tunes(tunes, **{**GEOMETRY, "b": (-1.11,), **changes})


def cell_file(folder, *edits, extra=""):
    """CELL_TEXT with each (old, new) edit, as a file."""
    text = CELL_TEXT
    for old, new in edits:
        assert old in text
        text = text.replace(old, new)
    path = folder / "demo.toml"
    path.write_text(text + extra, encoding="utf-8")
    return path


def command(*arguments, status=0):
    result = CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def fodo(*extra, periods=1, cells=10):
    """A ring of FODO cells, with `extra` at the start of each period."""
    drift, bend = Element("d", "drift", 0.4), Element("b", "bend", 1.0, math.pi / (cells * periods))
    qf, qd = (Element(name, "quadrupole", 0.3, kn=(0, k)) for name, k in (("qf", 1.8), ("qd", -2.2)))
    cell = Line("cell", (qf, drift, bend, drift, qd, drift, bend, drift))
    return Lattice(Line("ring", (*extra, *[cell] * cells)), 1.5e9, periods)


def without_origins(lattice):
    """The lattice as we understand it, with no memory of its file."""
    return replace(lattice, line=lattice.line.rebuilt(lambda e: [replace(e, origin=None)]), origin=None)


@contextmanager
def madx(text):
    with Madx(stdout=False) as engine:
        assert engine.input(text)
        yield engine


def call(path):
    return f'call, file="{path.as_posix()}";'


def madx_summary(path, sequence):
    with madx(f"{call(path)} use, sequence={sequence}; twiss, chrom;") as engine:
        return dict(engine.table.summ[0])


def pyat_tunes(ring):
    """With their integer parts, for all periods."""
    import at

    twiss = ring.disable_6d(copy=True).get_optics(at.All)[2]
    return ring.periodicity * twiss.mu[-1] / (2 * np.pi)


def outside_rings():
    """Real machines' OPA files have no licence, so they are not part of the project."""
    folder = os.environ.get("MATHIEU_BRIDGE_OPA_RINGS")
    if not folder:
        pytest.skip("set MATHIEU_BRIDGE_OPA_RINGS to a folder of OPA rings with their expected.json")
    return Path(folder)


def needs(engine):
    """Skip a test whose engine is not installed, unless all engines are required, as they are in CI."""
    if not ENGINES[engine].installed:
        if os.environ.get("MATHIEU_BRIDGE_ALL_ENGINES"):
            pytest.fail(f"{ENGINES[engine].title} is required. {ENGINES[engine].how_to_install}")
        pytest.skip(ENGINES[engine].how_to_install)


def steerable(cells=10):
    """A small ring with sextupoles, monitors, correctors and RF, for the studies."""
    from mathieu_bridge import lattice_optics
    from mathieu_bridge.lattice.rf import stable_cavity

    gap, bend = Element("d", "drift", 0.15), Element("b", "bend", 1.0, math.pi / cells)
    pair = Element("bpm", "monitor"), Element("cor", "corrector")
    row = []
    for name, k1, k2 in (("f", 2.55, 11.0), ("d", -2.5, -18.0)):
        quadrupole = Element(f"q{name}", "quadrupole", 0.3, kn=(0, k1))
        row += [quadrupole, gap, *pair, Element(f"s{name}", "sextupole", 0.1, kn=(0, 0, k2)), gap, bend, gap]
    line = (Line("cell", tuple(row)),) * cells
    cavity = stable_cavity("rf", lattice_optics(Lattice(Line("small", line), 1.5e9)), 2e6, 60)
    return Lattice(Line("small", (*line, cavity)), 1.5e9)


def converged_pyat(lattice, factor=4):
    """In 4D, with the expanded Hamiltonian, and with so many times the integration steps of an export."""
    from mathieu_bridge.exporters import to_pyat

    ring = to_pyat(lattice.whole(), force=True, hamiltonian="expanded").disable_6d(copy=True)
    for e in ring:
        if hasattr(e, "NumIntSteps"):
            e.NumIntSteps *= factor
    return ring


def pyat_track(ring, particles, turns):
    return ring.track(np.array(particles, order="F"), turns)[0][:, :, 0, -1]


class AsBuilt(NamedTuple):
    elements: list
    monitor_zeros: object
    """[plane, monitor]: where the beam is when each reads zero [m]."""


def with_errors(elements, supports, errors, seed):
    row = ElementArrays(elements)
    drawn = drawn_errors(row, supports, errors, seed)
    return AsBuilt(elements_with(row, drawn), drawn.monitors.zeros)
