"""MAD-X's 6D equilibrium in long bends with a gradient."""

import pytest
from pytest import approx

from mathieu_bridge import load_design
from mathieu_bridge.exporters import to_madx, write_lattice
from mathieu_bridge.validation import validate
from mathieu_bridge.validation.drivers.madx_radiation import bend_in_pieces
from support import LATTICES, madx


@pytest.mark.long
def test_emit_gives_our_energy_spread_once_the_bends_are_cut(tmp_path):
    design = load_design(LATTICES / "magnets-288m.toml")
    optics = design.ring_optics
    with to_madx(design) as engine:
        engine.input(f"beam, sequence={design.name}, radiate=true; emit;")
        assert engine.table.emitsumm.sige[0] < 0.95 * optics.energy_spread
    path = write_lattice(design, tmp_path / "ring.madx").path
    rows = {row.key: row for row in validate(design, path, tracking=False).rows}
    row = rows["envelope_energy_spread"]
    assert row.engines["MAD-X"] == approx(optics.energy_spread, rel=2e-4)
    assert row.engine_tolerances["MAD-X"] < 5e-4 * optics.energy_spread
    assert {each.verdict for each in rows.values()} == {"pass"}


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
