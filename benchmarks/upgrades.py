"""Upgrade users' rings for light at εy = 10 pm, and time the whole command, for docs/figures.md.

Usage: python benchmarks/upgrades.py [FILE[:GEV] ...]

GEV is the energy of a file that has none. Without files it takes lattices/host.opa.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import machine

HOST = Path(__file__).resolve().parent.parent / "lattices" / "host.opa"


def row(argument: str) -> str:
    file, _, energy = argument.rpartition(":") if not Path(argument).exists() else (argument, "", "")
    with tempfile.TemporaryDirectory() as folder:
        words = ["upgrade", file, "-o", folder, "--json", "--emittance-y-pm", "10"]
        words += ["--energy-gev", energy] if energy else []
        start = time.perf_counter()
        done = subprocess.run([sys.executable, "-m", "mathieu_bridge.cli", *words], stdout=subprocess.PIPE)
        seconds = time.perf_counter() - start
    if not done.stdout:
        return f"| {Path(file).name} | refused |"
    report = json.loads(done.stdout)
    upgrade = report["upgrade"]
    light = upgrade["light"]
    apertures = report["aperture"]["before"], report["aperture"]["after"]
    rings = upgrade["before"], upgrade["after"]
    off_momentum = [key for key in apertures[0] if key.endswith(("below", "above"))]
    cells = [
        Path(file).name,
        ", ".join(f"{new / old - 1:+.1%}" for old, new in zip(light["before"], light["after"], strict=True)),
        " → ".join(f"{1e12 * ring['emittance']:.4g}" for ring in rings),
        " → ".join(f"{1e3 * min(side['x_high'], side['x_low']):.1f}" for side in apertures),
        " → ".join(f"{1e3 * side['y']:.1f}" for side in apertures),
        f"{min(apertures[1][key] / apertures[0][key] for key in off_momentum if apertures[0][key]):.0%}",
        f"{rings[1]['momentum_compaction'] / rings[0]['momentum_compaction']:.2f}",
        " → ".join(f"{1e3 * ring['energy_spread']:.2f}" for ring in rings),
        f"{1e3 * upgrade['survey_offset']:.1f}",
        f"{seconds:.0f} s" + ("" if report["passed"] else ", FAIL"),
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    print(machine("numpy", "scipy", "accelerator-toolbox", "cpymad"), end="\n\n")
    print("| ring | light | pm | ±x [mm] | y [mm] | at ±3 % | compaction | spread [‰] | floor [mm] | time |")
    print("|---" * 10 + "|")
    for argument in sys.argv[1:] or [str(HOST)]:
        print(row(argument), flush=True)


if __name__ == "__main__":
    main()
