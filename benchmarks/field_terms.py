"""By how much the terms of the 3D field that slices leave out change a cell's tune shifts with amplitude.

Usage: python benchmarks/field_terms.py

Particles are integrated through many smooth cells twice: in the plain multipoles that the slices stand for,
and in `magnetic_field`, which also has the terms in h′, h″, κ′ and κ″. The equations are paraxial in both.
"""

import warnings
from pathlib import Path

import numpy as np

from mathieu_bridge import Cell, load_design, solve
from mathieu_bridge.design import magnetic_field
from mathieu_bridge.fourier.nonlinear import smooth_nonlinear
from mathieu_bridge.physics.constants import rigidity
from mathieu_bridge.physics.nonlinear import SHIFT_KEYS
from mathieu_bridge.support.arrays import Real

LATTICES = Path(__file__).resolve().parent.parent / "lattices"
ACTION = 1e-11
"""[m]"""
STEPS = 100
CELLS = 200


def slopes(cell: Cell, s: float, z: Real) -> Real:
    """z is [(x, x′, y, y′), (plain, 3D), particle]."""
    x, x_slope, y, y_slope = z
    h, kappa, mu = cell.fields(np.array(s))
    by = kappa * x + mu * (x * x - y * y)
    bx = kappa * y + 2 * mu * x * y
    bs = np.zeros_like(x)
    full = np.array(magnetic_field(cell, x[1], y[1], s)) / rigidity(cell.energy)
    bx[1] = full[0]
    by[1] = full[1] - h
    bs[1] = full[2]
    return np.array([x_slope, y_slope * bs - by - h * h * x, y_slope, bx - x_slope * bs])


def through_a_cell(cell: Cell, z: Real) -> Real:
    step = cell.length / STEPS
    for s in np.arange(STEPS) * step:
        k1 = slopes(cell, s, z)
        k2 = slopes(cell, s + step / 2, z + step / 2 * k1)
        k3 = slopes(cell, s + step / 2, z + step / 2 * k2)
        z = z + step / 6 * (k1 + 2 * k2 + 2 * k3 + slopes(cell, s + step, z + step * k3))
    return z


def tune_shifts(cell: Cell) -> Real:
    """[shift, (plain, 3D)], from the mean phase advance of each particle under a smooth window."""
    start = solve(cell).functions(np.zeros(1))
    roots = np.sqrt([start.beta_x[0], start.beta_y[0]])[:, None, None]
    small = 1e-3
    z = np.zeros((4, 2, 4))
    z[::2] = np.sqrt(2 * ACTION) * roots * np.array([[[small, 1, -1, small]], [[small, small, small, 1]]])
    amplitudes = []
    for _ in range(CELLS):
        amplitudes.append(z[::2] / roots - 1j * roots * z[1::2])
        z = through_a_cell(cell, z)
    advances = np.angle(np.array(amplitudes[1:]) * np.conj(amplitudes[:-1])) / (2 * np.pi)
    place = np.arange(1, CELLS) / CELLS
    tunes = np.average(advances, axis=0, weights=np.exp(-1 / (place * (1 - place))))
    shifts = (tunes - tunes[..., :1]) / ACTION
    return np.array([shifts[0, :, 1:3].mean(axis=1), shifts[1, :, 1:3].mean(axis=1), shifts[1, :, 3]])


def main() -> None:
    warnings.simplefilter("ignore")
    print("| cell | shift [1/m] | analytic | integrated | the 3D field adds |\n|---|---|---|---|---|")
    for name in ("sls2.toml", "achromat-288m.toml"):
        cell = load_design(LATTICES / name).unit_cell
        analytic = smooth_nonlinear(solve(cell)).values
        for key, (plain, full) in zip(SHIFT_KEYS, tune_shifts(cell), strict=True):
            label = f"∂Q{key[-2]}/∂J{key[-1]}"
            print(
                f"| `{name}` | {label} | {analytic[key]:.0f} | {plain:.0f} | {full - plain:+.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
