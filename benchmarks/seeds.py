"""How a study of errors scales with its correction, its workers and its seeds.

Usage: python benchmarks/seeds.py [SEEDS]
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

from timing import machine

from mathieu_bridge import load_design
from mathieu_bridge.machines.rating import setup_for
from mathieu_bridge.studies.seeds import QuickSeeds
from mathieu_bridge.validation import study_errors

RING = Path(__file__).resolve().parent.parent / "lattices" / "magnets-288m.toml"


def print_row(kind: str, seeds: int, workers: int, seconds: float, corrected: int) -> None:
    times = f"{seconds:.0f} s | {seconds / seeds:.1f} s"
    print(f"| {kind} | {seeds} | {workers} | {times} | {corrected} |", flush=True)


def main(seeds: int) -> None:
    warnings.simplefilter("ignore")
    design = load_design(RING)
    print(machine("accelerator-toolbox", "cpymad"))
    print("\n| correction | seeds | workers | time | for each seed | corrected |\n" + "|---" * 6 + "|")
    for kind, workers in (("orbit", 1), ("optics", 1), ("optics", 2)):
        with tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            study = study_errors(design, folder, seeds, workers=workers, correct=kind)
            print_row(kind, seeds, workers, time.perf_counter() - start, len(study.values("orbit_x")))
    quick = QuickSeeds(setup_for(design))
    quick.corrected(0)  # it compiles the loops
    start = time.perf_counter()
    corrected = [quick.corrected(seed) for seed in range(1, seeds + 1)]
    print_row("optics, quick form, no tracking", seeds, 1, time.perf_counter() - start, len(corrected))


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 10)
