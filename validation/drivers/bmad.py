"""Bmad through Tao, with the exact Hamiltonian: Twiss, radiation integrals and the 6D equilibrium."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mathieu_bridge.codes.bmad.conventions import COMPUTE, FOUR_DIMENSIONS, SMALL_STEPS
from mathieu_bridge.codes.bmad.listing import list_lattice, thin_lens_faces
from mathieu_bridge.codes.bmad.process import MAGNETS, Tao, listing, runge_kutta, tao_with
from mathieu_bridge.codes.lattice_file import LatticeFile
from mathieu_bridge.exporters.bmad import definition
from mathieu_bridge.exporters.target import wrapped
from mathieu_bridge.optics.steps import fringe_angle
from mathieu_bridge.physics.beam_parameters import Curves, Integrals
from mathieu_bridge.physics.constants import C_Q, ELECTRON_MASS, SPEED_OF_LIGHT, lorentz_beta
from mathieu_bridge.support.arrays import Real
from mathieu_bridge.support.errors import EngineError

from .bmad_damping import BEND_COLUMNS, damping_allowances, partitions_in_tao
from .interface import (
    ENVELOPE_KEYS,
    INTEGRAL_KEYS,
    AsWritten,
    ChromaticModel,
    Driver,
    Job,
    Measurement,
    linear_keys,
)

_OPTICS_COLUMNS = (
    "ele.s ele.a.beta ele.b.beta ele.x.eta ele.a.phi ele.b.phi orbit.vec.1 orbit.vec.3 orbit.vec.6 ele.e_tot"
)
_FACE_COLUMNS = "ele.ix_ele,ele.g,ele.e1,ele.fint,ele.hgap,ele.e2,ele.fintx,ele.hgapx"
_DELTA_STEP = 5e-6
"""Tao's chromaticity is extrapolated from this step in δ and from twice it."""

_SWITCHES = "pipe -write switches.out bmad_com"
_RING = "pipe -write ring.out ring_general"
_ALIVE = "1"
_PAUSE = "set global lattice_calc_on = F"
# An overlay that is off leaves its elements as they are, and lets them be set.
_FREE = ("set ele overlay::* is_on = F", "set ele group::* is_on = F")
_KICKS = ("hkick", "vkick", "kick", "dg", "a0", "b0")
_SEXTUPOLES = ("k2", "k2l", "k2sl", "a2", "b2")
_TOLERANCES = (
    "set bmad_com rel_tol_adaptive_tracking = 1e-11",
    "set bmad_com abs_tol_adaptive_tracking = 1e-15",
)
# Bmad interpolates its integrands between the steps of a magnet.
_FOR_INTEGRALS = ("set ele sbend::* tracking_method = bmad_standard", "set ele sbend::* num_steps = 32")
# For a file that leaves radiation off. With it, Tao would damp a matrix that comes from tracking twice.
_FOR_RADIATION = tuple(f"set ele {key}::* tracking_method = bmad_standard" for key in MAGNETS)
_DAMPING_NOTE = (
    "Tao's 6D figures damp each bend with the dispersion at its entrance. They are allowed the computed "
    "error of that; Tao's radiation integrals need no such allowance."
)


def _zeroed(tao: Tao, names: Sequence[str]) -> list[str]:
    """Tao can crash on setting an a_n or b_n in overlapping magnets, so those are set only if they occur."""
    occurring = (name for name in names if name[0] not in "ab" or re.search(rf"\b{name}\b", tao.code))
    return [f"set ele * {name} = 0" for name in occurring]


def _optics_commands(name: str) -> list[str]:
    return [listing(name, _OPTICS_COLUMNS.replace(" ", ",")), f"pipe -write {name}_state.out branch1 1@0"]


def _chromaticity_commands(name: str) -> list[str]:
    commands = []
    for factor in (1, 2):
        commands.append(f"set global delta_e_chrom = {factor * _DELTA_STEP!r}")
        commands.append(f"pipe -write {name}_{factor}.out evaluate [lat::chrom.a, lat::chrom.b]")
    return commands


_COMPACTION = "pipe -write compaction.out evaluate lat::momentum_compaction[END]"


def _evaluated(tao: Tao, name: str) -> Real:
    return np.array([float(row[1]) for row in tao.rows(name)])


def _chromaticity(tao: Tao, name: str) -> Real:
    fine = _evaluated(tao, f"{name}_1")
    return fine + (fine - _evaluated(tao, f"{name}_2")) / 3


def _optics(tao: Tao, name: str) -> dict[str, Real]:
    """The `_OPTICS_COLUMNS` at the start and behind each element."""
    if tao.settings(f"{name}_state")["param.stable"] != "T":
        raise EngineError(f"Tao finds no periodic solution ({tao.first_error()})")
    table = dict(zip(_OPTICS_COLUMNS.split(), np.array(tao.rows(name), dtype=float).T, strict=True))
    table["ele.s"] -= table["ele.s"][0]
    return table


def _tunes(table: dict[str, Real]) -> list[float]:
    return [float(table[key][-1] - table[key][0]) / math.tau for key in ("ele.a.phi", "ele.b.phi")]


def _ring_figures(tao: Tao) -> dict[str, float]:
    """The figures that `_RING` wrote."""
    figures = dict(tao.settings("ring"))
    if figures.pop("twiss_valid") != "T":
        raise EngineError(f"Tao finds no periodic solution ({tao.first_error()})")
    return {key: float(value) for key, value in figures.items()}


def _radiates(tao: Tao) -> bool:
    """Whether the file switches damping on. The last run must have begun with `_SWITCHES`."""
    return tao.settings("switches")["radiation_damping_on"] == "T"


def _equilibrium(tao: Tao, as_it_stands: bool, statements: Sequence[str] = ()) -> dict[str, Any]:
    """Tao's 6D figures with radiation, and the `_OPTICS_COLUMNS` along that closed orbit."""
    commands = [*_FOR_RADIATION * (not as_it_stands), "set bmad_com radiation_damping_on = T", *COMPUTE]
    commands += [*_optics_commands("orbit"), _RING]
    tao.run(commands, statements)
    table = _optics(tao, "orbit")
    figures = _ring_figures(tao)
    if not (figures["sig_z"] > 0 and 0 < figures["emit_a"] < 1):
        raise EngineError("Tao finds no stable 6D motion: check the RF phase")
    return table | figures


class BmadSession:
    def __init__(self, tao: Tao, job: Job) -> None:
        self.tao = tao
        self.job = job
        self.found = Measurement(commands=tao.commands)
        self.energy = 0.0
        self.line_name = ""
        self.radiates = False

    def _chromatic_model(self) -> ChromaticModel:
        """Faces that are thin lenses are those of elegant's EDGE_ORDER=1."""
        is_linear = False
        if re.search(r"fringe_(type|at)", self.tao.code):
            is_linear, among_others = thin_lens_faces(list_lattice(self.tao))
            if among_others:
                self.found.skip_chromaticity("Some of Bmad's pole faces are thin lenses, and others not")
            elif is_linear and "hgap" in self.tao.code:
                self.found.skip_chromaticity("The fringe field of Bmad's linear faces has no formula here")
        model: ChromaticModel = "edge_order_1" if is_linear else "exact"
        self.found.keep_chromaticity_of(model)
        return model

    def _one_period(self) -> tuple[list[str], int]:
        """The statements that put one period in use, if the file is a plain row of them, and their number."""
        count = self.job.repeats
        is_plain = not re.search(r"superimpose|expand_lattice|multipass|overlay|group|girder", self.tao.code)
        if count == 1 or not is_plain:
            return [], 1
        self.tao.run([listing("names", "ele.name", "1:END")])
        self.line_name = self.tao.settings("done")["name"]
        names = self.tao.text("names").split()[:-1]  # the last is Bmad's own marker
        period = names[: len(names) // count]
        if not period or names[: count * len(period)] != count * period or len(names) % count > 1:
            return [], 1
        return [wrapped("one_period: line = (", period, " )"), "use, one_period"], count

    def optics(self) -> None:
        tao = self.tao
        model = self._chromatic_model()
        statements, count = self._one_period()
        statements += [SMALL_STEPS] * self.job.foreign
        setup = [_SWITCHES, *_FREE, *FOUR_DIMENSIONS]
        if self.job.foreign:
            setup += [*_zeroed(tao, _KICKS), *_TOLERANCES, *runge_kutta(tao, "runge_kutta", MAGNETS)]
        tao.run(
            [
                "show -write version.out version",
                *setup,
                *COMPUTE,
                *_optics_commands("optics"),
                _COMPACTION,
                listing("bends", BEND_COLUMNS, "sbend::*"),
                listing("faces", _FACE_COLUMNS, "sbend::*"),
                listing("coupling", "ele.a.alpha,ele.c_mat"),
                *_chromaticity_commands("corrected"),
                *(_PAUSE, *_zeroed(tao, _SEXTUPOLES), *COMPUTE),
                *_chromaticity_commands("natural"),
                *(_PAUSE, *_FOR_INTEGRALS, *COMPUTE),
                _RING,
            ],
            statements,
        )
        self.radiates = _radiates(tao)
        self.found.version = f"Tao of {tao.text('version').split()[1]}"
        self.line_name = self.line_name or tao.settings("done")["name"]
        table = _optics(tao, "optics")
        self.found.curves = Curves(*(table[key] for key in _OPTICS_COLUMNS.split()[:4]))
        self.energy = float(table["ele.e_tot"][0])
        length = count * float(table["ele.s"][-1])
        alpha = float(_evaluated(tao, "compaction")[0])
        tunes = [count * tune for tune in _tunes(table)]
        values = self.found.values
        self.found.note_path(length, alpha)
        natural = count * _chromaticity(tao, "natural")
        corrected = count * _chromaticity(tao, "corrected")
        self.found.note_optics(model, tunes, natural, corrected)
        ring = _ring_figures(tao)
        i2, i3, i4, i5 = (count * ring[key] for key in ("I2", "I3", "I4_a", "I5_a"))
        integrals = Integrals(self.energy, length, tunes[0], tunes[1], alpha * length, i2, i3, i4, i5)
        for key in INTEGRAL_KEYS:
            if ring["I2"] and getattr(integrals, key) is not None:
                values[key] = getattr(integrals, key)
        if ring["I2"] and tao.has("bends"):
            bends = np.array(tao.rows("bends"), dtype=float)
            partitions = partitions_in_tao(bends, table["ele.x.eta"], ring["I2"])
            self.found.allowances = damping_allowances(partitions, integrals)
            if model == "exact":
                self._allow_for_fringes(table, count)

    def _allow_for_fringes(self, table: dict[str, Real], periods: int) -> None:
        """In Bmad a fringe field's defocusing falls with the momentum. In our optics it does not.

        Each mode feels that with its vertical β, which for the horizontal mode comes from the coupling.
        """
        alpha, _, c12, _, c22 = np.array(self.tao.rows("coupling"), dtype=float).T
        beta = table["ele.a.beta"]
        of_coupling = ((c22 * beta + c12 * alpha) ** 2 + c12**2) / beta
        betas = np.column_stack((of_coupling, table["ele.b.beta"]))
        shifts = np.zeros(2)
        for index, h, *faces in np.array(self.tao.rows("faces"), dtype=float).tolist():
            for place, (edge, fint, half_gap) in ((int(index) - 1, faces[:3]), (int(index), faces[3:])):
                defocusing = h * fringe_angle(h, edge, 2 * half_gap * fint) / math.cos(edge) ** 2
                shifts += periods * betas[place] * defocusing / (4 * math.pi)
        if shifts[1]:
            values = self.found.values
            scale = max(1.0, abs(values["natural_exact_x"]), abs(values["natural_exact_y"] - shifts[1]))
            for plane, shift in zip("xy", shifts.tolist(), strict=True):
                for stage in ("natural", "corrected") if shift else ():
                    self.found.allowances[f"{stage}_exact_{plane}"] = 1.1 * abs(shift) / scale
            self.found.notes.append(
                f"Bmad's fringe fields add {shifts[1]:.3g} to the vertical chromaticity. It is allowed that."
            )

    def radiation(self) -> None:
        cells = 1
        statements = []
        if ring := self.job.probe_ring:
            cells = ring.cells
            statements = [
                definition(ring.cavity, self.energy),
                f"probe_ring: line = ({cells}*{self.line_name}, {ring.cavity.name})",
                "use, probe_ring",
            ]
        figures = _equilibrium(self.tao, self.radiates and not self.job.foreign, statements)
        turn = cells * self.found.values["length"] / (lorentz_beta(self.energy) * SPEED_OF_LIGHT)
        decrements = [figures[f"alpha_damp_{mode}"] for mode in "abz"]
        loss = figures["energy_loss"] / cells
        self.found.note_envelope(figures["emit_a"], figures["sigE_E"], loss, decrements, turn)
        self.found.values["synchrotron_tune"] = abs(figures["Q_z"])
        self.found.notes.append(_DAMPING_NOTE)
        # Tao's decrement is the linear part of a turn's damping, so too small by up to twice its square.
        for plane, decrement in zip("xys", decrements, strict=True):
            for key in (f"envelope_damping_time_{plane}", f"envelope_j{plane}"):
                self.found.allowances[key] = self.found.allowances.get(key, 0.0) + 2 * decrement
        if not figures["Q_z"]:
            why = "Tao gives no synchrotron tune below 7e-6, so it is not compared there."
            self.found.skip(["synchrotron_tune"], why)


@contextmanager
def _open(job: Job) -> Iterator[BmadSession]:
    with tao_with(job.file) as tao:
        yield BmadSession(tao, job)


def _survivors(tao: Tao, particles: Real) -> NDArray[np.bool] | None:
    """Which of the particles [(x, px, y, py), particle] pass the ring once."""
    commands = [*FOUR_DIMENSIONS, "set branch 0 geometry = open", "set universe 1 twiss_calc off"]
    for number, start in enumerate(particles.T.tolist()):
        commands += map("set particle_start {} = {!r}".format, ("x", "px", "y", "py"), start)
        commands += [*COMPUTE, listing(f"fate{number}", "orbit.state", "END"), _PAUSE]
    tao.run(commands)
    if "odeint_bmad" in tao.output:  # its Runge-Kutta method gave up, and counts the particle as lost
        return None
    return np.array([tao.text(f"fate{number}").strip() == _ALIVE for number in range(particles.shape[1])])


def _as_written(file: LatticeFile, found: AsWritten, six_d: bool) -> None:
    with tao_with(file) as tao:
        if found.particles is not None:
            found.survived = _survivors(tao, found.particles)
        commands = [_SWITCHES, *FOUR_DIMENSIONS, *COMPUTE, *_optics_commands("optics"), _COMPACTION]
        tao.run([*commands, *_chromaticity_commands("chromaticity")])
        table = _optics(tao, "optics")
        found.orbit = np.array([table["ele.s"], table["orbit.vec.1"], table["orbit.vec.3"]])
        compaction = _evaluated(tao, "compaction")[0]
        found.note_optics(_tunes(table), _chromaticity(tao, "chromaticity"), table["ele.s"][-1], compaction)
        if six_d:
            figures = _equilibrium(tao, _radiates(tao))
            gamma = table["ele.e_tot"][0] / ELECTRON_MASS
            # The other codes leave out the emittance that comes from the opening angle of the radiation.
            damping = figures["I2"] - figures["I4_b"]
            from_angle = 13 / 55 * C_Q * gamma**2 * figures["I6_g2_b"] / damping
            emittances = figures["emit_a"], max(0.0, figures["emit_b"] - from_angle)
            found.note_equilibrium(
                figures["ele.s"], figures["orbit.vec.6"], emittances, figures["energy_loss"]
            )


DRIVER = Driver(
    _open,
    {
        "optics": (*linear_keys("exact", "edge_order_1"), *INTEGRAL_KEYS),
        "radiation": (*ENVELOPE_KEYS, "synchrotron_tune"),
    },
    _as_written,
)
