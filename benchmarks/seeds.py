"""How a study of errors scales with workers and with seeds.

Usage: python benchmarks/seeds.py
"""

import tempfile
import time
import warnings
from pathlib import Path

from timing import machine

from mathieu_bridge import load_design
from mathieu_bridge.validation import study_errors

RING = Path(__file__).resolve().parent.parent / "lattices" / "magnets-288m.toml"


def main() -> None:
    warnings.simplefilter("ignore")
    design = load_design(RING)
    print(machine("accelerator-toolbox", "cpymad"))
    print("\n| seeds | workers | time | for each seed | corrected |\n|---|---|---|---|---|")
    for seeds, workers in ((10, 1), (10, 2), (100, 2)):
        with tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            study = study_errors(design, folder, seeds, workers=workers)
            seconds = time.perf_counter() - start
        corrected = len(study.values("orbit_x"))
        print(
            f"| {seeds} | {workers} | {seconds:.0f} s | {seconds / seeds:.1f} s | {corrected} |", flush=True
        )


if __name__ == "__main__":
    main()
