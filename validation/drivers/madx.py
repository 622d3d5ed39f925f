"""MAD-X: TWISS (exact Hamiltonian), TRACK (expanded) and EMIT."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from mathieu_bridge.codes.lattice_file import LatticeFile
from mathieu_bridge.codes.madx.process import MadxProcess, madx_with
from mathieu_bridge.exporters.madx import definition
from mathieu_bridge.lattice.rows import exact_repeats
from mathieu_bridge.physics.beam_parameters import Curves
from mathieu_bridge.physics.constants import SPEED_OF_LIGHT
from mathieu_bridge.support.arrays import Real
from mathieu_bridge.support.errors import EngineError

from . import turns
from .interface import (
    ENVELOPE_KEYS,
    AsWritten,
    Driver,
    Job,
    Measurement,
    both_planes,
    linear_keys,
    tracked_keys,
)
from .madx_radiation import (
    BENDS,
    BendIntegrals,
    bend_in_pieces,
    emit_allowances,
    gauss_points,
    integrate,
    pieces_needed,
)
from .turns import tune_slope

_INTEGRALS_NOTE = (
    "MAD-X's synch_1, synch_4 and synch_5 are wrong for bends with a gradient. Its I1 is alfa times "
    "the length here, and its I4 and I5 are sums over its own TWISS functions inside the bends."
)
_DELTA_STEP = 1e-6
_KICKS = {
    "kicker": ("hkick", "vkick"),
    "tkicker": ("hkick", "vkick"),
    "hkicker": ("kick", "hkick"),
    "vkicker": ("kick", "vkick"),
    **dict.fromkeys(BENDS, ("k0",)),
}
SEXTUPOLES = {"multipole": ("knl", "ksl"), **dict.fromkeys(("sextupole", "sbend", "rbend"), ("k2", "k2s"))}


def _assignment(node: str, key: str, value: object) -> str:
    text = str(value).replace("[", "{").replace("]", "}")
    return f"{node.partition('[')[0]}, {key}={text};"


class MadxSession:
    def __init__(self, process: MadxProcess, job: Job) -> None:
        self.process = process
        self.madx = process.madx
        self.job = job
        self.found = Measurement(version=f"{self.madx.version.release} (cpymad)", commands=process.commands)
        self.beam = dict(self.madx.sequence[process.sequence].beam)
        self.particle = f"particle={self.beam['particle']}, energy={self.beam['energy']!r}"
        self.nodes, self.elements = process.expanded()
        self.integrals: tuple[BendIntegrals, float] | None = None
        """The integrals of one period's bends, and its I2."""
        if job.foreign:
            self.cancel_corrections()
        process.set_beam(f"{self.particle}, radiate=false")
        process.run("select, flag=interpolate, clear;")
        is_killed = (e.get("kill_ent_fringe") or e.get("kill_exi_fringe") for e in self.elements.values())
        if job.foreign and any(is_killed):
            self.found.skip_chromaticity(f"{job.file.path.name} has pole faces that are switched off")

    @classmethod
    @contextmanager
    def opened(cls, job: Job) -> Iterator[Self]:
        with madx_with(job.file) as process:
            yield cls(process, job)

    def cancel_corrections(self) -> None:
        """A node's `chkick` and `cvkick` cannot be set again, so its element gets the opposite kicks."""
        for name, element in self.elements.items():
            if "correction" in element and element["base"] in _KICKS:
                x, y = element["correction"]
                opposite = {"hkicker": (-x, 0), "vkicker": (-y, 0)}.get(element["base"], (-x, -y))
                for key, kick in zip(_KICKS[element["base"]], opposite, strict=False):
                    self.process.run(_assignment(name, key, kick))
                    element.pop(key, None)  # so that `without` leaves it alone

    @contextmanager
    def without(self, attributes: Mapping[str, tuple[str, ...]]) -> Iterator[None]:
        """Zero these attributes of each class for a while; of a multipole's arrays, the sextupole entry."""
        off: list[str] = []
        on: list[str] = []
        for name, element in self.elements.items():
            for key in attributes.get(element["base"], ()):
                value = element.get(key)
                if value:
                    zero = [*value[:2], 0, *value[3:]][: len(value)] if isinstance(value, list) else 0
                    off.append(_assignment(name, key, zero))
                    on.append(_assignment(name, key, value))
        if off:
            self.process.run(*off)
        yield
        if on:
            self.process.run(*on)

    def four_dimensions(self) -> Any:
        return self.without({"rfcavity": ("volt",)} | (_KICKS if self.job.foreign else {}))

    def twiss(self, options: str = "") -> dict[str, float]:
        self.process.run(f"twiss{options};")
        summary = {key: float(value) for key, value in self.madx.table.summ[0].items()}
        if not summary["q1"]:
            raise self.process.failure("TWISS found no periodic solution")
        return summary

    def chromaticity(self) -> Real:
        """dQ/dδ in x and y, after a plain TWISS.

        Its dq1 and dq2 hold only without coupling. With coupling and slanted faces, CHROM and the tunes at
        two `deltap` are wrong too, but not the tunes at two `pt`.
        """
        beta = self.beam["beta"]  # MAD-X differentiates with respect to pt = βδ
        table = self.madx.table.twiss
        if max(np.abs(table[key]).max() for key in ("r11", "r12", "r21", "r22")) <= 1e-9:
            summary = self.madx.table.summ[0]
            return np.array([beta * summary.dq1, beta * summary.dq2])
        tunes = []
        for delta in (-_DELTA_STEP, _DELTA_STEP):
            self.twiss(f", pt={beta * delta!r}")
            table = self.madx.table.twiss  # the summary has only ten digits
            tunes.append(np.array([table.mux[-1], table.muy[-1]]))
        return tune_slope(tunes[0], tunes[1], _DELTA_STEP)

    @contextmanager
    def one_period(self) -> Iterator[int]:
        """Put one period of the loaded sequence in use for a while, and give how many it has."""
        whole = self.nodes
        count = self.job.repeats
        body = [node for node in whole if "$" not in node]
        if body and self.elements[body[-1]]["base"] == "rfcavity" and not self.elements[body[-1]]["arc"]:
            body.pop()
        body = [node.partition("[")[0] for node in body]
        if count == 1 or self.process.script.sets_errors or exact_repeats(body) % count:
            yield 1
            return
        self.nodes = [node for node in whole if "$" not in node][: len(body) // count]
        self.process.run(f"one_period: line=({', '.join(body[: len(self.nodes)])});")
        self.process.run(f"beam, sequence=one_period, {self.particle};\nuse, sequence=one_period;")
        yield count
        self.nodes = whole
        self.process.use()

    def optics(self) -> None:
        beta = self.beam["beta"]  # MAD-X differentiates with respect to pt = βδ
        values = self.found.values
        with self.one_period() as count, self.four_dimensions():
            with self.without(SEXTUPOLES):
                self.twiss()
                natural = self.chromaticity()
            # Only CHROM fills the integrals, but it also takes dq1 by a noisy finite difference.
            integrals = self.twiss(", chrom")
            summary = self.twiss()
            table = self.madx.table.twiss
            columns = np.array([table.s, table.betx, table.bety, beta * table.dx])
            if self.process.used_range:  # its table has no row at the start, which is as the end
                columns = np.column_stack((columns[:, -1] * (0, 1, 1, 1), columns))
            self.found.curves = Curves(*columns)
            corrected = self.chromaticity()
            values.update(i2=integrals["synch_2"], i3=integrals["synch_3"], i4=0.0, i5=0.0)
            if any(e["base"] in BENDS and e.get("angle") for e in self.elements.values()):
                self.bend_integrals()
        self.found.note_path(summary["length"], summary["alfa"])
        self.found.note_optics("exact", (summary["q1"], summary["q2"]), natural, corrected)
        for key in values.keys() - {"momentum_compaction"}:
            values[key] *= count

    def bend_integrals(self) -> None:
        bends = [e for node in self.nodes if (e := self.elements[node])["base"] in BENDS and e["arc"]]
        nodes, weights = gauss_points(bends)
        points = ", ".join(map(repr, [*nodes.tolist(), 1]))
        self.process.run(*(f"select, flag=interpolate, class={kind}, at={{{points}}};" for kind in BENDS))
        self.twiss()
        found = integrate(self.madx.table.twiss, bends, weights, self.beam["beta"])
        self.process.run("select, flag=interpolate, clear;")
        self.found.values.update(i4=found.i4, i5=found.i5)
        if any(e["base"] == "rbend" for e in bends):  # synch_2 and synch_3 take an RBEND's chord for its arc
            self.found.values |= {
                f"i{n}": sum(abs(e.get("angle", 0) / e["arc"]) ** n * e["arc"] for e in bends) for n in (2, 3)
            }
        if any(e.get("k1") for e in bends):
            self.found.notes.append(_INTEGRALS_NOTE)
        self.integrals = found, self.found.values["i2"]

    def start_commands(self, command: str, pt_per_delta: float) -> list[str]:
        particles = turns.starts(self.found)
        return [f"{command}, x={x!r}, y={y!r}, pt={delta * pt_per_delta!r};" for x, y, delta in particles]

    def turn_by_turn(self, count: int) -> Real:
        table = self.madx.table.trackone

        data = np.full((2 * len(turns.DELTAS), 4, count + 1), np.nan)
        for i, key in enumerate(("x", "px", "y", "py")):
            data[table.number.astype(int) - 1, i, table.turn.astype(int)] = table[key]
        return data

    def tracking(self) -> None:
        if any(e["base"] in BENDS and e.get("k2") for e in self.elements.values()):
            self.found.skip(
                both_planes("tracked_expanded"),
                "MAD-X's TRACK ignores the K2 of a thick bend, so its tracked chromaticity is not compared. "
                "Track such a file with PTC_TRACK, or after MAKETHIN.",
            )
        count = turns.turns_for(len(self.nodes))
        starts = self.start_commands("start", self.beam["beta"])
        with self.four_dimensions():
            self.process.run("track, onepass, onetable;", *starts, f"run, turns={count};", "endtrack;")
        turns.note_tunes(self.found, self.turn_by_turn(count), "expanded")

    def idle_kickers_as_drifts(self) -> None:
        """A KICKER with a length spoils EMIT's emittance and energy spread, even if it does not kick."""
        idle = {
            name.partition("[")[0]: e["arc"]
            for name, e in self.elements.items()
            if e["base"] in ("kicker", "tkicker") and e["arc"] and not (e.get("hkick") or e.get("vkick"))
        }
        if idle:
            self.process.run("\n".join(f"{name}: drift, l={length!r};" for name, length in idle.items()))
            self.found.notes.append(
                "MAD-X's EMIT can be far off where a KICKER has a length, so those without a kick were "
                "redefined as drifts for it."
            )

    def with_bends_cut(self, nodes: list[str], copies: int) -> list[str]:
        """The names of a line for EMIT. It notes what EMIT may still be off by on `copies` of that line."""
        if self.integrals is None:
            return nodes
        pieces = 1
        if not self.process.script.sets_errors:  # a new line would lose them
            pieces = pieces_needed(*self.integrals, [self.elements[node] for node in nodes], copies)
        self.found.allowances |= emit_allowances(*self.integrals, pieces)
        if pieces == 1:
            return nodes
        bends = [node for node in dict.fromkeys(nodes) if self.elements[node]["base"] in BENDS]
        lines = {node: f"emit_bend_{number}" for number, node in enumerate(bends)}
        self.process.run("\n".join(bend_in_pieces(lines[n], self.elements[n], pieces) for n in bends))
        self.found.notes.append(
            f"MAD-X's EMIT damps only at the two ends of a bend, so it was given each in {pieces} pieces. "
            "On the file as it stands, its 6D figures differ."
        )
        return [lines.get(node, node.partition("[")[0]) for node in nodes]

    def radiation(self) -> None:
        if not self.job.foreign:
            self.idle_kickers_as_drifts()
        name = self.process.sequence
        length = self.found.values["length"]
        ring = self.job.probe_ring
        cells = ring.cells if ring else 1
        whole = [node for node in self.nodes if "$" not in node]
        nodes = self.with_bends_cut(whole, cells)
        if ring:
            cavity = definition(ring.cavity, cells * length, self.beam["energy"] * 1e9)
            self.process.run(f"{cavity}\nprobe_cell: line=({', '.join(nodes)});")
            name = "probe_ring"
            self.process.run(f"{name}: line=({cells}*probe_cell, {ring.cavity.name});")
        elif nodes != whole:
            name = "emit_ring"
            self.process.run(f"{name}: line=({', '.join(nodes)});")
        self.process.run(f"beam, sequence={name}, {self.particle}, radiate=true;\nuse, sequence={name};")
        loss = float(self.emit(name, 0.0).u0[0])
        self.process.run("twiss;")
        self.found.energy_offset = float(self.madx.table.twiss.pt[0]) - loss / (2 * self.beam["energy"])
        summary = self.emit(name, -self.found.energy_offset)
        loss = float(summary.u0[0])
        turn = cells * length / (self.beam["beta"] * SPEED_OF_LIGHT)
        decrements = [j * loss / (2 * self.beam["energy"]) for j in self.madx.sequence[name].beam.pdamp]
        self.found.note_envelope(summary.ex[0], summary.sige[0], loss * 1e9 / cells, decrements, turn)
        self.found.values["synchrotron_tune"] = abs(math.remainder(summary.qs[0], 1))

    def emit(self, name: str, deltap: float) -> Any:
        self.process.run(f"emit, deltap={deltap!r};")
        summary = self.madx.table.emitsumm
        partitions = list(self.madx.sequence[name].beam.pdamp)
        if not len(summary.ex) or not 0 < summary.ex[0] < 1 or partitions == [1, 1, 2]:
            raise EngineError("EMIT found no stable 6D motion and left its defaults: check the RF phase")
        return summary


_RUN = "run, turns=1, maxaper={1, 1, 1, 1, 1e3, 1};"
"""By default, TRACK also loses a particle at a slope of 10 mrad."""
_ONLY_THIN = ("sextupole", "octupole", "rfcavity", "collimator", "rcollimator", "ecollimator")
"""TRACK stops at these if they have a length, or leaves that length out."""
_SLICES = {"sextupole": 4, "octupole": 4, "sbend": 0, "rbend": 0}
"""A bend stays as it is, since MAKETHIN would change its faces or its field error."""


def survivors(
    process: MadxProcess, elements: dict[str, dict[str, Any]], particles: Real
) -> NDArray[np.bool] | None:
    """Which particles pass one turn of TRACK in 4D. None where MAKETHIN is needed, and would lose errors."""
    commands = []
    for node, e in elements.items():
        name = node.partition("[")[0]
        if e["base"] == "rfcavity":
            commands.append(f"{name}, volt=0;")
        if e.get("xsize") and "aperture" not in e:  # TRACK has long ignored MAD8's sizes of a collimator
            shape = "rectangle" if e["base"] == "rcollimator" else "ellipse"
            commands.append(f"{name}, apertype={shape}, aperture={{{e['xsize']!r}, {e.get('ysize', 0)!r}}};")
    process.run(*commands)
    if any(e["arc"] and e["base"] in _ONLY_THIN for e in elements.values()):
        if process.script.sets_errors or process.used_range:
            return None
        process.run("select, flag=makethin, clear;\nselect, flag=makethin, slice=1, thick=true;")
        process.run(*(f"select, flag=makethin, class={base}, slice={n};" for base, n in _SLICES.items()))
        process.run(f"makethin, sequence={process.sequence}, makedipedge=false;")
        process.use()
    starts = [f"start, x={x!r}, px={px!r}, y={y!r}, py={py!r};" for x, px, y, py in particles.T.tolist()]
    process.run("track, onepass, aperture, recloss;", *starts, _RUN, "endtrack;")
    return ~np.isin(np.arange(1, len(starts) + 1), process.madx.table.trackloss.number)


def _as_written(file: LatticeFile, found: AsWritten, six_d: bool) -> None:
    with MadxSession.opened(Job(file)) as session:
        _measure(session, found, six_d)
    if found.particles is not None:
        with suppress(EngineError), MadxSession.opened(Job(file)) as session:
            found.survived = survivors(session.process, session.elements, found.particles)


def _measure(session: MadxSession, found: AsWritten, six_d: bool) -> None:
    process = session.process
    with session.four_dimensions():
        summary = session.twiss()
        table = process.madx.table.twiss
        found.orbit = np.array([table.s, table.x, table.y])
        slopes = session.chromaticity()
    found.note_optics((summary["q1"], summary["q2"]), slopes, summary["length"], summary["alfa"])
    if six_d:
        process.set_beam("radiate=true")
        equilibrium = session.emit(process.sequence, 0.0)
        total = sum(process.madx.sequence[process.sequence].beam.pdamp)
        if abs(total - 4) > 1:
            raise EngineError(
                f"EMIT fails on it, with damping partition numbers that add up to {total:.3g}, not 4"
            )
        emittances = (equilibrium.ex[0], equilibrium.ey[0])
        loss = equilibrium.u0[0] * 1e9
        process.run("twiss;")
        table = process.madx.table.twiss
        found.note_equilibrium(table.s, table.pt, emittances, loss)


DRIVER = Driver(
    MadxSession.opened,
    {
        "optics": (*linear_keys("exact"), "i2", "i3", "i4", "i5"),
        "tracking": tracked_keys("expanded"),
        "radiation": (*ENVELOPE_KEYS, "synchrotron_tune"),
    },
    _as_written,
)
