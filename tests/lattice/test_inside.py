"""The optics inside elements, against pyAT's and MAD-X's."""

from dataclasses import replace

import numpy as np
import pandas as pd
from pytest import approx

from mathieu_bridge import plots, twiss
from mathieu_bridge.exporters import to_madx
from support import LATTICES, command, fodo


def ring_with_faces():
    def with_faces(e):
        return [replace(e, e1=0.1, e2=0.2, gap=0.04, fint1=0.5, fint2=0.3) if e.kind == "bend" else e]

    return replace(fodo(), line=fodo().line.rebuilt(with_faces))


def madx_every(lattice, step):
    with to_madx(lattice) as engine:
        engine.input(f"select, flag=interpolate, step={step};")
        return engine.twiss().dframe()


def test_twiss_samples_inside_elements_as_madx_does():
    ring = ring_with_faces()
    ours = twiss(ring, step=0.1)
    theirs = madx_every(ring, 0.099)  # it rounds the number of pieces down
    theirs = theirs[theirs.l > 0]
    for column in ("S", "BETX", "ALFX", "BETY", "ALFY", "MUY", "DX", "DPX"):
        assert ours[column].to_numpy() == approx(theirs[column.lower()].to_numpy(), abs=1e-6), column
    assert list(ours.NAME[:4]) == ["qf", "qf", "qf", "d"]


def test_the_plotted_line_follows_beta_inside_magnets():
    ring = ring_with_faces()
    theirs = madx_every(ring, 0.05)
    axis = plots.plot_optics(ring).axes[0]
    theirs = theirs[theirs.s < axis.get_xlim()[1]]
    for line, key in zip(axis.lines, ("betx", "bety"), strict=True):
        assert np.interp(theirs.s, *line.get_data()) == approx(theirs[key].to_numpy(), rel=2e-4)


def test_the_command_takes_a_step(tmp_path):
    arguments = "twiss", LATTICES / "host.opa", "-o", tmp_path / "a.csv", "--step-m"
    assert "above 0" in command(*arguments, 0, status=2).stderr
    assert "longer one" in command(*arguments, 1e-9, status=2).stderr
    command(*arguments, 0.2)
    assert pd.read_csv(tmp_path / "a.csv").L.max() == approx(0.2)
