"""MAD-X's 6D equilibrium in long bends with a gradient."""

from dataclasses import replace

import pytest
from pytest import approx

from mathieu_bridge import Lattice, Line, lattice_optics
from mathieu_bridge.exporters import to_madx
from mathieu_bridge.lattice.rf import stable_cavity
from mathieu_bridge.validation import check_lattice
from mathieu_bridge.validation.drivers.madx_emit import bend_in_pieces
from support import fodo, madx


@pytest.mark.long
def test_emit_gives_our_energy_spread_once_the_bends_are_cut(tmp_path):
    plain = fodo(cells=11)
    line = plain.line.rebuilt(lambda e: [replace(e, kn=(0, -0.05)) if e.kind == "bend" else e])
    optics = lattice_optics(Lattice(line, 1e9))
    ring = Lattice(Line("ring", (*line.items, stable_cavity("rf", optics, 1e5, 60))), 1e9)
    with to_madx(ring) as engine:
        engine.input("beam, sequence=ring, radiate=true; emit;")
        assert abs(engine.table.emitsumm.sige[0] / optics.energy_spread - 1) > 2e-3
    rows = {row.key: row for row in check_lattice(ring, ["madx"]).rows}
    row = rows["envelope_energy_spread"]
    assert row.engines["MAD-X"] == approx(optics.energy_spread, rel=2e-4)
    assert row.engine_tolerances["MAD-X"] < 5e-4 * optics.energy_spread


@pytest.mark.parametrize("base", ["sbend", "rbend"])
def test_a_bend_in_pieces_has_the_same_matrix(base):
    given = {"angle": 0.3, "k1": -0.4, "e1": 0.1, "e2": -0.05, "hgap": 0.02, "fint": 0.5, "tilt": 0.2}
    attributes = ", ".join(f"{key}={value}" for key, value in given.items())
    pieces = bend_in_pieces("cut", given | {"base": base, "arc": 1.2, "fintx": -1}, 5)
    with madx(
        f"option, rbarc=false; beam; b: {base}, l=1.2, {attributes}; whole: line=(b); {pieces}"
    ) as engine:
        matrices = []
        for name in ("whole", "cut"):
            engine.use(name)
            matrices.append(engine.twiss(betx=1, bety=1, rmatrix=True).getmat("re", -1, 6, 6))
    assert matrices[1] == approx(matrices[0], abs=1e-12)
