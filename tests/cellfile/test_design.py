"""A design is plain data, and a cell file holds any design."""

import math
import tomllib
from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings, strategies as st
from pytest import approx

from mathieu_bridge import Design, InputError, PhysicsWarning, lattice_optics, load_design, save_design
from mathieu_bridge.achromats.building import build_achromat
from mathieu_bridge.design import Limits
from mathieu_bridge.rings import Achromat, Ring
from support import LATTICES, cell_file, paper_cell, tuned


def saved_and_loaded(design, folder):
    save_design(design, folder / "saved.toml")
    return load_design(folder / "saved.toml")


SHIPPED = [
    pytest.param(path, id=path.stem, marks=[pytest.mark.long] if "tunnel" in path.stem else [])
    for path in sorted(LATTICES.glob("*.toml"))
]


@pytest.mark.parametrize("path", SHIPPED)
def test_shipped_designs_load_again_equal(path, tmp_path):
    design = load_design(path)
    assert saved_and_loaded(design, tmp_path) == design


@settings(max_examples=60)
@given(
    energy=st.floats(1e8, 1e10),
    angle=st.floats(0.01, 0.1),
    radius=st.floats(1e-3, 0.05),
    ring=st.none() | st.builds(Ring, st.integers(60, 200), st.none() | st.floats(1e5, 1e7)),
    keep=st.lists(st.sampled_from(["tunes", "chromaticity", "min-G"])),
)
def test_any_design_loads_again_equal(tmp_path_factory, energy, angle, radius, ring, keep):
    if ring:
        angle = math.tau / ring.cells
    cell = replace(paper_cell("full"), energy=energy, angle=angle)
    limits = Limits(dipole=30.0, pole_radius=radius, min_abs_compaction=1e-5)
    design = Design("any", cell, 16, "midpoint", limits, ring=ring, keep=keep)
    assert saved_and_loaded(design, tmp_path_factory.getbasetemp()) == design


@pytest.mark.long
def test_another_cell_gives_another_achromat(tmp_path):
    design = load_design(LATTICES / "achromat-288m.toml")
    free = replace(design.ring, tunes=None)
    changed = replace(design, cell=tuned((4 / 9, 1 / 9), b=(-0.8,), sextupole_order=2), ring=free)
    assert (changed.unit_cell.b, changed.optics.tune_x) == ((-0.8,), approx(4 / 9))
    assert changed.ring_optics.emittance > 1.1 * design.ring_optics.emittance
    assert changed.lattice.angle == approx(math.tau)
    assert saved_and_loaded(changed, tmp_path) == changed


@pytest.mark.long
def test_an_angle_that_the_achromat_cannot_keep_is_warned_of():
    tables = tomllib.loads((LATTICES / "achromat-288m.toml").read_text(encoding="utf-8"))
    tables["cell"]["angle_rad"] = 0.05
    with pytest.warns(PhysicsWarning, match="sets its cell's angle"):
        load_design(tables)


@pytest.mark.long
def test_finished_designs_are_built_without_a_search(tmp_path, monkeypatch):
    cell = tuned((4 / 9, 1 / 9), length=1.6, b=(-0.98,), sextupole_order=2)
    plan = Achromat(arcs=12, cells_per_arc=9, circumference=288, beta=(6, 3))
    made_in_python = Design("mine", cell, 16, ring=plan)
    save_design(made_in_python, tmp_path / "mine.toml")
    build_achromat.cache_clear()
    with monkeypatch.context() as patch:
        for solver in ("minimize", "least_squares"):
            patch.delattr(scipy.optimize, solver)
        loaded = load_design(tmp_path / "mine.toml")
        for name in ("achromat-288m", "magnets-288m"):
            assert load_design(LATTICES / f"{name}.toml").ring_optics.tune_x == approx(55.61)
        assert load_design(LATTICES / "machine-288m.toml").ring_optics.tune_x == approx(51.3)
    assert loaded.lattice.line.elements == made_in_python.lattice.line.elements
    assert loaded == made_in_python != replace(loaded, ring=replace(loaded.ring, voltage=2e6))


def test_another_cell_must_close_the_ring():
    design = load_design(LATTICES / "ring96.toml")
    other = tuned((0.4412, 0.3511), angle=math.tau / 96)
    assert lattice_optics(replace(design, cell=other)).tune_x == approx(96 * 0.4412, abs=1e-3)
    with pytest.raises(InputError, match=r"does not close a ring of 96 cells"):
        replace(design, cell=tuned())


def test_a_design_from_a_dict(tmp_path):
    cell = {"length_m": np.float64(1.6), "angle_deg": 3.75, "tunes": (0.44, 0.34), "b": np.array([-0.95])}
    tables = {"name": "demo", "beam": {"energy_gev": 2.4}, "cell": cell, "slicing": {"slices": np.int64(32)}}
    assert load_design(tables) == load_design(cell_file(tmp_path))
    with pytest.raises(InputError, match="did you mean energy_gev"):
        load_design(tables | {"beam": {"energy": 2.4}})


def test_saving_never_replaces_a_users_file(tmp_path):
    path = cell_file(tmp_path)
    with pytest.raises(InputError, match="Move it"):
        save_design(load_design(path), path)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [({"straight": 4}, "not both"), ({"arcs": 1.5}, "whole number"), ({"beta": (3,)}, "two numbers")],
)
def test_a_plan_checks_its_numbers(changes, cause):
    with pytest.raises(InputError, match=cause):
        Achromat(**{"arcs": 12, "cells_per_arc": 9, "circumference": 288, "beta": (6, 3)} | changes)
