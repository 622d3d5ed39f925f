"""elegant, driven here directly, so that none of the package's driver judges the package."""

import os
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pysdds

from support import ROOT, needs

DEFINITIONS = ROOT / "bridge" / "codes" / "elegant" / "elegant.rpn"


class Twiss(NamedTuple):
    tunes: list
    chromaticity: list
    file: pysdds.SDDSFile

    def __getitem__(self, name):
        return float(self.file.par(name).data[0])


def run(commands, folder):
    """A run file, in this folder. Returns what elegant printed."""
    needs("elegant")
    environment = {"RPN_DEFNS": str(DEFINITIONS), **os.environ}
    done = subprocess.run(
        ["elegant", commands], cwd=folder, env=environment, capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stdout.rpartition("&end")[2][-300:] + done.stderr
    return done.stdout


def setup(path, energy):
    momentum = (energy**2 - 510998.95**2) ** 0.5 / 1e6
    return f'&run_setup lattice="{path.name}", p_central_mev={momentum}, default_order=2'


def read_twiss(path):
    file = pysdds.read(str(path))
    tunes, slopes = ([float(file.par(form.format(p)).data[0]) for p in "xy"] for form in ("nu{}", "dnu{}/dp"))
    return Twiss(tunes, slopes, file)


def twiss(path, energy=2e9, options=""):
    with tempfile.TemporaryDirectory() as name:
        commands = Path(name) / "a.ele"
        output = f'&twiss_output filename="{name}/a.twi", radiation_integrals=1 {options} &end'
        commands.write_text(f"{setup(path, energy)} &end\n{output}\n")
        run(commands, path.parent)
        return read_twiss(Path(name) / "a.twi")


def tracked(path, starts, energy=2e9, turns=1, deltas=0.0):
    """Rows of x, x′, y and y′ after so many turns. Those of lost particles are NaN."""
    momentum = (energy**2 - 510998.95**2) ** 0.5 / 510999.06  # by elegant's mass
    units = {"x": "m", "xp": "", "y": "m", "yp": "", "t": "s", "p": "m$be$nc"}
    columns = "".join(
        f'&column name={key}, units="{unit}", type=double &end\n' for key, unit in units.items()
    )
    momenta = momentum * (1 + np.broadcast_to(deltas, len(starts)))
    rows = "".join(f"{' '.join(map(str, start))} 0 {p}\n" for start, p in zip(starts, momenta, strict=True))
    with tempfile.TemporaryDirectory() as name:
        Path(name, "in.sdds").write_text(f"SDDS1\n{columns}&data mode=ascii, no_row_counts=1 &end\n{rows}")
        Path(name, "a.ele").write_text(
            f'{setup(path, energy)}, output="{name}/out.sdds" &end\n&run_control n_passes={turns} &end\n'
            f'&sdds_beam input="{name}/in.sdds" &end\n&track &end\n'
        )
        run(Path(name, "a.ele"), path.parent)
        file = pysdds.read(f"{name}/out.sdds")
    ends = np.full((len(starts), 4), np.nan)
    ends[file.col("particleID").data[0].astype(int) - 1] = np.transpose(
        [file.col(name).data[0] for name in ("x", "xp", "y", "yp")]
    )
    return ends


def floor(path, energy=2e9):
    """X, Y, Z, θ, φ and ψ at the end of the line."""
    with tempfile.TemporaryDirectory() as name:
        Path(name, "a.ele").write_text(
            f'{setup(path, energy)} &end\n&floor_coordinates filename="{name}/a" &end\n'
        )
        run(Path(name, "a.ele"), path.parent)
        file = pysdds.read(f"{name}/a")
    return [file.col(name).data[0][-1] for name in ("X", "Y", "Z", "theta", "phi", "psi")]
