"""Our tracker beside pyAT and Xsuite, in time for one particle and one turn.

Usage: python benchmarks/tracking.py [LATTICE_FILE ENERGY_GEV]

Give a real ring to have it measured too, with its own code's bends and with the expanded ones.
pyAT and Xsuite get the files that an export writes, and one core.
"""

import contextlib
import importlib.util
import io
import sys
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from timing import best_time, machine

from mathieu_bridge import Lattice, lattice_optics, load_design, read_lattice
from mathieu_bridge.exporters import to_pyat, to_xsuite
from mathieu_bridge.lattice import rf
from mathieu_bridge.support.arrays import Real
from mathieu_bridge.tracking import track
from mathieu_bridge.tracking.tracker import tracker_for, usable_cores
from mathieu_bridge.validation import study_errors

LATTICES = Path(__file__).resolve().parent.parent / "lattices"
MODES = {"4D": {}, "6D, damped": {"damping": True}}


def particles(count: int) -> Real:
    start = np.zeros((6, count))
    start[0] = np.linspace(-5e-4, 5e-4, count)
    start[2] = 2e-4
    start[4] = 1e-3
    return start


def ours(lattice: Lattice, options: dict[str, bool], threads: int) -> float:
    """The whole call of `track`, with the making of its tables."""
    start = particles(512)
    turns = 1000
    assert np.isfinite(track(lattice, start, turns, threads=threads, force=True, **options)).all()
    return best_time(lambda: track(lattice, start, turns, threads=threads, force=True, **options)) / (
        512 * turns
    )


def in_pyat(lattice: Lattice, options: dict[str, bool]) -> float:
    import at

    ring = to_pyat(lattice, force=True, hamiltonian="expanded").disable_6d(copy=True)
    if options:
        ring.enable_6d(*([] if options.get("damping") else [at.RFCavity]))
    start = np.asfortranarray(particles(32))
    return best_time(lambda: ring.track(start, 20, refpts=None)) / (32 * 20)


def in_xsuite(lattice: Lattice, options: dict[str, bool]) -> float | None:
    if importlib.util.find_spec("xtrack") is None or options.get("damping"):
        return None
    with contextlib.redirect_stdout(io.StringIO()):
        line = to_xsuite(lattice, force=True)
        line.build_tracker()
        x, _, y, _, delta, _ = particles(32)
        if not options:
            for element in line.elements:
                if hasattr(element, "voltage"):
                    element.voltage = 0
        start = line.build_particles(x=x, y=y, delta=delta)
        return best_time(lambda: line.track(start.copy(), num_turns=5)) / (32 * 5)


def corrected_seed(name: str) -> Lattice:
    with tempfile.TemporaryDirectory() as folder:
        study_errors(load_design(LATTICES / f"{name}.toml"), folder, 1, turns=10, workers=1)
        return read_lattice(Path(folder) / "seed_1.json")


def main() -> None:
    warnings.simplefilter("ignore")
    rings = {
        f"`{name}.toml`": load_design(LATTICES / f"{name}.toml").lattice
        for name in ("achromat-288m", "machine-288m")
    }
    rings["its corrected seed 1"] = corrected_seed("machine-288m")
    if len(sys.argv) == 3:
        real = read_lattice(sys.argv[1], energy=float(sys.argv[2]) * 1e9)
        cavity = rf.working_cavity(real, lattice_optics(real), None, None)
        real = rings[Path(sys.argv[1]).name] = rf.with_working_rf(real, cavity, lumped_loss=False)
        rings["with expanded bends"] = replace(real, hamiltonian="expanded")
    cores = usable_cores()
    print(machine("numba", "accelerator-toolbox"))
    print(f"\n| ring | steps | motion | ours [µs] | on {cores} cores | pyAT | Xsuite | pyAT over ours |")
    print("|---" * 8 + "|")
    for name, lattice in rings.items():
        for mode, options in MODES.items():
            one = ours(lattice, options, 1)
            all_cores = ours(lattice, options, cores)
            pyat = in_pyat(lattice, options)
            xsuite = in_xsuite(lattice, options)
            steps = len(tracker_for(lattice, **options).program.order)
            times = [
                f"{1e6 * one:.3g}",
                f"{1e6 * all_cores:.3g}",
                f"{1e6 * pyat:.0f}",
                f"{1e6 * xsuite:.0f}" if xsuite else "",
            ]
            print(f"| {name} | {steps} | {mode} | {' | '.join(times)} | {pyat / one:.0f} |", flush=True)


if __name__ == "__main__":
    main()
