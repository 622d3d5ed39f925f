"""Change each attribute of each element class that the installed engines define.

Reading must either report a loss for that element, or give one that the engine tracks in the same way.
The element is exported without its origin, so that it is our understanding of it that is judged.
"""

import inspect
import warnings
from dataclasses import replace
from pathlib import Path

import at
import numpy as np
import pytest
from cpymad.madx import Madx

from mathieu_bridge import Element, Lattice, Line, read_lattice
from mathieu_bridge.codes.pyat import reader as pyat
from mathieu_bridge.codes.table import FORMATS
from mathieu_bridge.codes.xsuite import reader as xsuite
from mathieu_bridge.exporters import to_pyat, to_xsuite, write_lattice
from mathieu_bridge.exporters.pipeline import prepared
from support import call

ENERGY = 3e9
START = np.array([2e-3, 1e-3, -1e-3, 5e-4, 1e-3, 1e-3])
CLOSE = 2e-8
"""Far below what any changed attribute does, and above what cutting a magnet for thin kicks does."""


def reported(lattice):
    """The elements with a loss that bears on the beam."""
    return {name for loss in lattice.losses if loss.effect != "note" for name in loss.elements}


def understood(item, like):
    """One item of a lattice, as a lattice of its own with no memory of its file."""
    line = Line("part", (item, Element("tail", "drift", 1.0))).rebuilt(lambda e: [replace(e, origin=None)])
    return Lattice(line, ENERGY, hamiltonian=like.hamiltonian)


MADX_BASE = {"l": 0.5, "angle": 0.05, "k1": 0.4, "k2": 3.0, "k3": 50.0, "ks": 0.2, "h": 0.1, "e1": 0.1}
MADX_BASE |= {"hgap": 0.02, "fint": 0.5, "volt": 1.0, "freq": 1498.96229, "lag": 0.3, "hkick": 1e-4}
MADX_USUAL = {
    "sbend": "l angle k1 e1 hgap fint",
    "rbend": "l angle hgap",
    "quadrupole": "l k1",
    "sextupole": "l k2",
    "octupole": "l k3",
    "solenoid": "l ks",
    "dipedge": "h e1 hgap fint",
    "kicker": "l hkick",
    "drift": "l",
    "rfcavity": "freq lag",
}


def madx_variants(engine):
    for base in list(engine.elements):
        usual = {key: MADX_BASE[key] for key in MADX_USUAL.get(base, "").split()}
        for key, parameter in engine.elements[base].cmdpar.items():
            value = parameter.value
            if (
                isinstance(value, str)
                or key in ("at", "harmon")
                or (key.startswith("tm") and key[2:] > "112")
            ):
                continue
            if isinstance(value, bool):
                changed = str(not value).lower()
            elif isinstance(value, list):
                changed = "{0.01, 0.02, 0.3}"
            else:
                changed = usual.get(key, max(value, 0)) + (1 if isinstance(value, int) else 0.002)
            # MAD-X itself refuses a length on these.
            if not (
                key == "l" and base in ("marker", "multipole", "dipedge", "beambeam", "nllens", "srotation")
            ):
                yield base, key, ", ".join(f"{k}={v}" for k, v in (usual | {key: changed}).items())


def madx_tracked(engine, sequence):
    """Where TWISS, with the element's map to second order, takes the test particle."""
    x, px, y, py, delta, _ = START.tolist()
    assert engine.input(
        f"use, sequence={sequence}; twiss, betx=1, bety=1, {x=}, {px=}, {y=}, {py=}, pt={delta};"
    )
    return np.array([engine.table.twiss[key][-1] for key in ("x", "px", "y", "py", "pt")])


@pytest.mark.long
def test_madx(tmp_path):
    with Madx(stdout=False) as engine:
        variants = {f"v{n}": variant for n, variant in enumerate(madx_variants(engine))}
        definitions = [f"{name}: {base}, {text};" for name, (base, _, text) in variants.items()]
        places = [f"{name}, at={n};" for n, name in enumerate(variants)]
        script = ["beam, particle=electron, energy=3;", *definitions]
        script += [f"all: sequence, refer=entry, l={len(places)};", *places, "endsequence;"]
        (tmp_path / "all.madx").write_text("\n".join(script))
        lattice = read_lattice(tmp_path / "all.madx")
        assert len(variants) > 1500

        to_check = {e.name: e for e in lattice.line.elements if e.name in set(variants) - reported(lattice)}
        assert len(to_check) > 700
        engine.input("\n".join(script[: 1 + len(definitions)]))
        unseen = []
        for name, element in to_check.items():
            ours = understood(replace(element, name=f"our_{name}"), lattice)
            # The cavity's frequency follows from the length of the lattice that it is in.
            ours = replace(
                ours,
                line=ours.line.rebuilt(
                    lambda e: [replace(e, harmonic=5 * e.length + 5)] if e.kind == "cavity" else [e]
                ),
            )
            engine.input(call(write_lattice(ours, tmp_path / "part.madx").path))
            engine.input(
                f"theirs: sequence, refer=entry, l={element.length + 1!r}; {name}, at=0; endsequence;"
            )
            if np.abs(madx_tracked(engine, "part") - madx_tracked(engine, "theirs")).max() > CLOSE:
                unseen.append(variants[name])
    assert not unseen, f"neither followed nor reported: {unseen}"


def subclasses(cls):
    for child in cls.__subclasses__():
        yield child
        yield from subclasses(child)


def pyat_examples():
    """An element of each class, and each magnet with every pass method that takes it."""
    methods = {
        path.name.partition(".")[0] for path in (Path(at.__file__).parent / "integrators").glob("*Pass.*")
    }
    arguments = {
        "FamName": "x", "Length": 0.48, "BendingAngle": 0.05, "K": 0.4, "H": 3.0, "KickAngle": [1e-4, 2e-4],
        "PolynomA": [0, 0, 0, 0], "PolynomB": [0, 0.1, 1, 10], "Voltage": 1e6, "Voltages": [1e6, 0],
        "Frequency": 5e8, "HarmNumber": 1, "Energy": ENERGY, "Lw": 0.06, "Bmax": 1.0, "EnergyLoss": 1e4,
        "Limits": [-1, 1, -1, 1], "RApertures": [-1, 1, -1, 1], "M66": np.eye(6), "nslice": 1,
        "Lmatp": np.eye(6),
    }  # fmt: skip
    for cls in dict.fromkeys(subclasses(at.Element)):
        try:
            plain = cls(*(arguments[key] for key in cls._BUILD_ATTRIBUTES))
        except (KeyError, TypeError, AttributeError, ValueError):  # it needs a ring or a table to be made
            plain = at.Element("x", PassMethod=getattr(cls, "default_pass", {}).get(True, "WakeFieldPass"))
        yield plain
    for method in sorted(methods):
        if not any(word in method for word in ("Rad", "Quant", "Random", "py")):
            bend = at.Dipole("x", 0.5, 0.05, 0.4, EntranceAngle=0.025, ExitAngle=0.025, NumIntSteps=60)
            straight = at.Quadrupole("x", 0.5, 0.4, NumIntSteps=60)
            example = bend if "Bnd" in method or "Bend" in method else straight
            example.PassMethod = method
            if example is bend or "Pole" in method or "Quad" in method or "pole" in method:
                yield example


PYAT_CHANGES = {
    "R1": at.Marker("m", R1=np.eye(6) + np.diag([0.01, 0, 0.01, 0, 0], -1)).R1,
    "T1": np.array([1e-4, 0, 0, 0, 0, 0]),
    "KickAngle": np.array([2e-4, -1e-4]),
    "PolynomA": np.array([1e-4, 0.05, 0, 0]),
    "PolynomB": np.array([1e-4, 0.3, 2.0, 0]),
    "EApertures": np.array([1e-3, 1e-3]),
    "RApertures": np.array([-1e-3, 1e-3, -1e-3, 1e-3]),
    "fringeIntM0": np.full(5, 1e-3),
}
PYAT_CHANGES |= {"R2": PYAT_CHANGES["R1"], "T2": PYAT_CHANGES["T1"], "M66": PYAT_CHANGES["R1"]}
PYAT_CHANGES |= {"Limits": PYAT_CHANGES["RApertures"], "fringeIntP0": PYAT_CHANGES["fringeIntM0"]}
# The pass methods read these too, although no class declares them.
PYAT_UNDECLARED = "FullGap gK H1 H2 ByError X0ref RefDZ PhaseLag I1a I1b fringeIntM0 fringeIntP0 FieldScaling"


def pyat_variants():
    for plain in pyat_examples():
        yield "nothing", plain
        for key in sorted(
            {*plain._conversions, *PYAT_UNDECLARED.split()} - {"FamName", "PassMethod", "Energy"}
        ):
            changed = plain.deepcopy()
            value = getattr(plain, key, 1.0 if key == "FieldScaling" else 0.0)
            try:
                if key.startswith("Polynom"):
                    changed.update(PolynomA=np.zeros(4), PolynomB=np.array([0, 0.4, 0, 0]), MaxOrder=3)
                step = 1 if key.startswith(("Fringe", "N", "Max")) and "Int" not in key[:9] else 0.003
                setattr(changed, key, PYAT_CHANGES[key] if key in PYAT_CHANGES else value + step)
            except (ValueError, TypeError, AttributeError, IndexError):
                continue
            yield key, changed


@pytest.mark.filterwarnings("ignore")
def test_pyat():
    unseen, checked = [], 0
    for key, element in pyat_variants():
        if element.PassMethod.endswith("CavityPass") and type(element) is at.RFCavity:
            element.Frequency = 3 * 299792458 / (element.Length + 1)
        ring = at.Lattice([element, at.Drift("tail", 1.0)], energy=ENERGY, periodicity=1)
        lattice = pyat.to_neutral(ring, "ring")
        if reported(lattice) or "Moments" in element.PassMethod:  # those only record, and need a beam
            continue
        if element.PassMethod == "RFCavityPass" and key.endswith("Apertures"):  # pyAT has them only in 4D
            ring = ring.disable_6d(copy=True)
        ours = to_pyat(understood(lattice.line.items[0], lattice))
        if ring.is_6d:
            ours.enable_6d(at.RFCavity, at.EnergyLoss)
        theirs, mine = (each.track(START.copy())[0][:5, 0, 0, 0] for each in (ring, ours))
        checked += 1
        if not np.allclose(theirs, mine, rtol=0, atol=CLOSE, equal_nan=True):
            unseen.append((type(element).__name__, element.PassMethod, key))
    assert not unseen, f"neither followed nor reported: {unseen}"
    assert checked > 300


XSUITE_USUAL = {
    "Bend": {"length": 0.5, "angle": 0.05, "k1": 0.4},
    "RBend": {"length_straight": 0.5, "angle": 0.05},
    "Quadrupole": {"length": 0.5, "k1": 0.4, "num_multipole_kicks": 14},
    "Sextupole": {"length": 0.5, "k2": 3.0, "num_multipole_kicks": 14},
    "Octupole": {"length": 0.5, "k3": 50.0, "num_multipole_kicks": 28, "integrator": "yoshida-6"},
    "Multipole": {"knl": [0, 0.1, 1]},
    "UniformSolenoid": {"length": 0.5, "ks": 0.2},
    "DipoleEdge": {"k": 0.1, "e1": 0.1, "hgap": 0.02, "fint": 0.5},
    "Drift": {"length": 0.5},
    "Cavity": {"voltage": 1e6, "frequency": 3 * 299792458.0, "phase": 2.0},
}
XSUITE_EXACT = {"edge_entry_model": "full", "edge_exit_model": "full", "num_multipole_kicks": 28}


def xsuite_variants(xt):
    for name, cls in sorted(vars(xt).items()):
        if not (inspect.isclass(cls) and issubclass(cls, xt.BeamElement)) or "Slice" in name:
            continue
        usual = XSUITE_USUAL.get(name, {}) | (
            XSUITE_EXACT if name.endswith("Bend") and "Thin" not in name else {}
        )
        for key in ("nothing", *getattr(cls, "_xofields", ())):
            if key.startswith(("_", "cos_", "sin_", "num_")) or key in (
                "order",
                "inv_factorial_order",
                "radiation_flag",
                "frequency",
                "harmonic",
            ):
                continue
            try:
                element = cls(**usual)
                if key != "nothing":
                    value = getattr(element, key)
                    if np.ndim(value):
                        element = cls(
                            **usual
                            | {key: np.resize([1e-4, 0.01, 0.1], np.shape(value) if key[0] == "m" else 3)}
                        )
                        if (name, key) == ("RBend", "knl"):  # the wedge of Xsuite's full edge sees only k0
                            element.knl[0] = 0
                    elif isinstance(value, float):
                        setattr(element, key, value + 0.002)
                    else:
                        setattr(element, key, not value)
            except Exception:  # the class needs more arguments, or the attribute cannot be set
                continue
            yield name, key, element


@pytest.mark.long
def test_xsuite():
    xt = pytest.importorskip("xtrack", reason='needs the extra: pip install ".[xsuite]"')
    particle = xt.Particles(mass0=xt.ELECTRON_MASS_EV, q0=-1, energy0=ENERGY)
    rows, labels = [], []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        variants = list(xsuite_variants(xt))
        for name, key, element in variants:
            line = xt.Line(elements=[element, xt.Drift(length=1.0)], particle_ref=particle)
            lattice = xsuite.to_neutral(line, "ring")
            part = understood(lattice.line.items[0], lattice)
            exported = prepared(part, FORMATS["xsuite"], True, name)
            if not (reported(lattice) or reported(exported)) and "Monitor" not in name:
                ours = to_xsuite(part)
                rows += [list(line.elements), list(ours.elements)]
                labels.append((name, key))
        everything = xt.Line(elements=[e.copy() for row in rows for e in row], particle_ref=particle)
        everything.build_tracker()
    ends, first = [], 0
    for row in rows:
        x, px, y, py, delta, zeta = START
        probe = everything.build_particles(x=x, px=px, y=y, py=py, delta=delta, zeta=zeta)
        everything.track(probe, ele_start=first, num_elements=len(row))
        ends.append([probe.x[0], probe.px[0], probe.y[0], probe.py[0], probe.delta[0], probe.state[0]])
        first += len(row)
    differences = np.abs(np.subtract(ends[::2], ends[1::2])).max(axis=1)
    assert [label for label, difference in zip(labels, differences, strict=True) if difference > CLOSE] == []
    assert (len(variants) > 500, len(labels) > 200) == (True, True)
