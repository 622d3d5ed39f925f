"""Search tunnels for the lowest emittance that keeps an aperture with errors.

Usage: python benchmarks/machines.py [NUMBER…]

NUMBER chooses among the tunnels below, from 1. Each takes several minutes.
"""

import sys
import tempfile
import time
import tomllib
import warnings
from pathlib import Path
from typing import Any

from timing import machine

from mathieu_bridge.rings import ring_figures
from mathieu_bridge.validation import optimise_machine

SHIPPED = Path(__file__).resolve().parent.parent / "lattices" / "tunnel-288m.toml"
# Energy [GeV], circumference [m], arcs, straight [m], and the aperture that is asked for [mm].
TUNNELS = ((2.4, 288, 12, 5.0, 4), (1.5, 96, 6, 3.5, 6), (2.0, 197, 12, 4.5, 5))


def tunnel_file(energy: float, circumference: float, arcs: int, straight: float) -> dict[str, Any]:
    """With the limits, the magnets and β of the shipped tunnel."""
    tables = tomllib.loads(SHIPPED.read_text(encoding="utf-8"))
    tables["beam"]["energy_gev"] = energy
    tables["achromat"] |= {"arcs": arcs, "circumference_m": circumference, "straight_m": straight}
    return tables


def main(numbers: list[int]) -> None:
    warnings.simplefilter("ignore")
    print(machine("numba", "accelerator-toolbox"))
    print("\n| GeV | circumference [m] | asked [mm] | arcs × cells | emittance [pm] |", end="")
    print(" ±x [mm] | at −3 %, +3 % | y | time |\n" + "|---" * 9 + "|")
    for number in numbers:
        energy, circumference, arcs, straight, wanted = TUNNELS[number - 1]
        tunnel = tunnel_file(energy, circumference, arcs, straight)
        with tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            found = optimise_machine(tunnel, wanted / 1e3, Path(folder, "best.toml"))
            seconds = time.perf_counter() - start
        x, below, above, y = (1e3 * size for size in found.apertures)
        cells = ring_figures(found.design)["cells_per_arc"]
        print(
            f"| {energy:g} | {circumference} | {wanted} | {arcs} × {cells} | {1e12 * found.emittance:.3g} | "
            f"{x:.2f} | {below:.2f}, {above:.2f} | {y:.2f} | {seconds:.0f} s |",
            flush=True,
        )


if __name__ == "__main__":
    main([int(word) for word in sys.argv[1:]] or list(range(1, len(TUNNELS) + 1)))
