"""Time the functions and the commands side by side, for docs/figures.md.

Usage: python benchmarks/run.py

Each case runs in a fresh process, so that its peak memory is its own. A time is the best of a few runs.
"""

import json
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

from timing import best_time, machine, shown

LATTICES = Path(__file__).resolve().parent.parent / "lattices"
SLS2 = LATTICES / "sls2.toml"
Work = Callable[[], object]


def analytic(size: int, folder: Path) -> Work:
    from mathieu_bridge import load_design, solve

    cell = load_design(SLS2).cell
    return lambda: solve(cell).as_dict()


def exported(slices: int, folder: Path, key: str) -> Path:
    from mathieu_bridge import load_design
    from mathieu_bridge.exporters import export

    return export(load_design(SLS2, slices).lattice, folder, [key])[0].path


def pyat_optics(size: int, folder: Path) -> Work:
    import at

    return at.load_lattice(exported(size, folder, "json")).radiation_parameters


def madx_optics(size: int, folder: Path) -> Work:
    from mathieu_bridge.codes.madx.process import started_madx

    madx = started_madx(exported(size, folder, "madx").read_text() + "use, sequence=sls2;")
    return lambda: madx.input("twiss, chrom;")


def matrix_optics(size: int, folder: Path) -> Work:
    from mathieu_bridge import lattice_optics, load_design, slice_cell

    cell = load_design(SLS2).cell
    return lambda: lattice_optics(slice_cell(cell, size))


def maps(size: int, folder: Path) -> Work:
    from mathieu_bridge.design import tune_maps

    return lambda: tune_maps(size)


def exporting(size: int, folder: Path) -> Work:
    return lambda: [exported(size, folder, key) for key in ("madx", "json", "opa")]


def validating(size: int, folder: Path) -> Work:
    from mathieu_bridge import load_design
    from mathieu_bridge.validation import validate

    return lambda: validate(load_design(SLS2, size))


def converting(suffix: str) -> Callable[[int, Path], Work]:
    def prepare(size: int, folder: Path) -> Work:
        from mathieu_bridge import Element, Lattice, Line, read_lattice
        from mathieu_bridge.exporters import write_lattice

        # Every magnet differs, which is the slow case. Ten times that is past what OPA itself takes.
        drift = Element("d", "drift", 0.3)
        source = folder / f"in{suffix}"
        magnets = [Element(f"q{i}", "quadrupole", 0.2, kn=(0, 1 + i / size)) for i in range(size // 2)]
        if suffix == ".opa":
            definitions = "".join(f"{e.name} : quadrupole, l = 0.2, k = {e.kn[1]};\n" for e in magnets)
            row = ",\n".join(f"{e.name}, d" for e in magnets)
            source.write_text(f"energy = 3; d : drift, l = 0.3;\n{definitions}ring : {row};")
        else:
            write_lattice(Lattice(Line("ring", tuple(e for q in magnets for e in (q, drift))), 3e9), source)
        return lambda: write_lattice(read_lattice(source), folder / f"out{suffix.replace('.opa', '.madx')}")

    return prepare


def achromat(size: int, folder: Path) -> Work:
    from mathieu_bridge import load_design
    from mathieu_bridge.achromats import building

    def build() -> object:
        building.build_achromat.cache_clear()
        return load_design(LATTICES / "achromat-288m.toml", size).lattice

    return build


CASES: dict[str, tuple[Callable[[int, Path], Work], tuple[int, ...]]] = {
    "analytic cell": (analytic, (1,)),
    "own matrix optics, by slices": (matrix_optics, (128, 1280)),
    "pyAT optics and integrals, by slices": (pyat_optics, (128,)),
    "MAD-X `TWISS, CHROM`, by slices": (madx_optics, (128,)),
    "three tune maps, by points a side": (maps, (99, 313)),
    "export to three formats, by slices": (exporting, (128, 1280)),
    "validation, by slices": (validating, (128, 1280)),
    "read OPA, write MAD-X, by elements": (converting(".opa"), (3000, 30000)),
    "read and write MAD-X, by elements": (converting(".madx"), (3000, 30000)),
    "read and write pyAT, by elements": (converting(".json"), (3000, 30000)),
    "build the 288 m achromat, by slices": (achromat, (32, 320)),
}
COMMANDS = (
    "--help",
    "map -o maps.npz",
    "export lattices/sls2.toml -o out",
    "run lattices/sls2.toml -o out",
    "run lattices/ring96.toml -o out",
    "run lattices/achromat-288m.toml -o out",
    "export lattices/tunnel-528m.toml -o out",
    "magnets lattices/sls2_limit.toml -o four.toml",
    "optimise lattices/sls2_limit.toml -o best.toml --harmonics 12 --sextupole-order 18",
    "upgrade lattices/host.opa -o out",
    "aperture lattices/achromat-288m.toml",
    "lifetime lattices/achromat-288m.toml --current-ma 400",
)


def peak_megabytes() -> str:
    if sys.platform == "win32":
        return "not measured"
    import resource

    unit = 2**20 if sys.platform == "darwin" else 2**10
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit:.0f} MB"


def main() -> None:
    print(machine("numpy", "scipy", "accelerator-toolbox", "cpymad"), end="\n\n")
    print("| in process | size | time | peak memory |\n|---|---|---|---|")
    for name, (_, sizes) in CASES.items():
        for size in sizes:
            done = subprocess.run(
                [sys.executable, __file__, name, str(size)], capture_output=True, check=True
            )
            seconds, memory = json.loads(done.stdout.splitlines()[-1])
            print(f"| {name} | {size} | {shown(seconds)} | {memory} |", flush=True)
    print("\n| whole process | time |\n|---|---|")
    programs = {f"`{command}`": ["-m", "mathieu_bridge.cli", *command.split()] for command in COMMANDS}
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(LATTICES, Path(folder) / "lattices")
        for name, arguments in {"`import at` alone": ["-c", "import at"], **programs}.items():
            run = [sys.executable, *arguments]
            seconds = best_time(
                lambda run=run: subprocess.run(run, capture_output=True, check=True, cwd=folder)
            )
            print(f"| {name} | {shown(seconds)} |", flush=True)


def one_case(name: str, size: int) -> None:
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        print(json.dumps([best_time(CASES[name][0](size, Path(folder))), peak_megabytes()]))


if __name__ == "__main__":
    if len(sys.argv) == 3:
        one_case(sys.argv[1], int(sys.argv[2]))
    else:
        main()
