"""Fill tunnels of many sizes, and print what stands in each.

Usage: python benchmarks/tunnels.py
"""

import time
import warnings

from mathieu_bridge import load_design
from mathieu_bridge.rings import ring_figures

# Energy [GeV], circumference [m], arcs and straight [m].
TUNNELS = (
    (1.0, 80, 4, 4.0),
    (1.5, 96, 6, 3.5),
    (1.7, 240, 16, 4.0),
    (2.0, 197, 12, 4.5),
    (2.4, 288, 12, 5.0),
    (2.5, 321, 16, 5.6),
    (2.75, 354, 20, 4.0),
    (3.0, 528, 20, 4.6),
    (3.5, 561, 24, 5.2),
    (4.0, 780, 28, 5.5),
    (6.0, 844, 32, 5.0),
    (6.0, 1360, 48, 6.0),
)


def main() -> None:
    warnings.simplefilter("ignore")
    print(
        "| GeV | circumference [m] | arcs × cells | straight [m] | emittance [pm] | Jx | time |\n"
        + "|---" * 7
        + "|"
    )
    for energy, circumference, arcs, straight in TUNNELS:
        tunnel = {"arcs": arcs, "circumference_m": circumference, "straight_m": straight, "beta_m": [8, 2.5]}
        limits = {"sextupole_per_m3": 650, "weighted_pole_tip_t": 2.0}
        start = time.perf_counter()
        design = load_design({"beam": {"energy_gev": energy}, "limits": limits, "achromat": tunnel})
        seconds = time.perf_counter() - start
        ring = ring_figures(design)
        print(
            f"| {energy:g} | {circumference} | {arcs} × {ring['cells_per_arc']} | {straight:g} | "
            f"{ring['emittance'] * 1e12:.3g} | {ring['jx']:.2f} | {seconds:.0f} s |",
            flush=True,
        )


if __name__ == "__main__":
    main()
