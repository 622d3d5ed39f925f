"""`match` beside Xsuite's, for two tunes and two β of a real ring; and the optics after one change.

Usage: python benchmarks/matching.py LATTICE_FILE ENERGY_GEV FAMILY FAMILY FAMILY FAMILY…

The families are quadrupoles, as names or patterns. Both codes start from a loaded ring, and reach 1e-6.
"""

import contextlib
import io
import sys
import warnings

from timing import best_time, machine

from mathieu_bridge import Target, lattice_optics, match, read_lattice
from mathieu_bridge.exporters import to_pyat, to_xsuite


def main(path: str, energy: str, *families: str) -> None:
    import xtrack as xt

    warnings.simplefilter("ignore")
    ring = read_lattice(path, energy=float(energy) * 1e9).whole()
    optics = lattice_optics(ring)
    wanted = {
        ("tune_x", "qx"): optics.tune_x + 0.02,
        ("tune_y", "qy"): optics.tune_y - 0.02,
        ("beta_x", "betx"): 1.03 * optics.curves.beta_x[0],
        ("beta_y", "bety"): 0.97 * optics.curves.beta_y[0],
    }
    labels = [f"{family}.k1" for family in families]
    targets = [Target(name, value) for (name, _), value in wanted.items()]
    line = to_xsuite(ring, force=True)
    knobs = [f"step_{number}" for number in range(len(families))]
    for knob, family in zip(knobs, families, strict=True):
        line[knob] = 0.0
        for name in {e.name for e in ring[family]}:
            line[name].k1 = line[name].k1 + line.ref[knob]

    def in_xsuite() -> None:
        line.vars.update(dict.fromkeys(knobs, 0.0))
        aims = [
            xt.Target(name, value, tol=1e-6, **({"at": xt.END} if "bet" in name else {}))
            for (_, name), value in wanted.items()
        ]
        line.match(method="4d", vary=xt.VaryList(knobs, step=1e-7), targets=aims, chrom=False, verbose=False)

    stronger = {labels[0]: 1.0001 * ring[families[0]][0].k1}
    theirs = to_pyat(ring, force=True).disable_6d(copy=True)
    with contextlib.redirect_stdout(io.StringIO()):
        times = {
            "match, ours": best_time(lambda: match(ring, labels, targets, check=True)),
            "match, Xsuite": best_time(in_xsuite),
            "optics after a change, ours": best_time(lambda: lattice_optics(ring.with_values(stronger))),
            "optics, Xsuite": best_time(lambda: line.twiss4d(radiation_integrals=True)),
            "optics, pyAT": best_time(lambda: theirs.radiation_parameters()),
        }
    print(machine("xtrack", "accelerator-toolbox"))
    for name, seconds in times.items():
        print(f"| {name} | {seconds:.3g} s |")


if __name__ == "__main__":
    main(*sys.argv[1:])
