"""PTC through MAD-X: the exact Hamiltonian in PTC_TWISS and PTC_TRACK, and the expanded in PTC_NORMAL."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mathieu_bridge.physics.beam_parameters import Curves
from mathieu_bridge.physics.nonlinear import is_resonant

from . import turns
from .interface import GEOMETRIC_KEYS, NONLINEAR_KEYS, Driver, linear_keys, tracked_keys
from .madx import SEXTUPOLES, MadxSession
from .madx_radiation import largest_phase

# PTC's sixth-order integrator is converged at this phase advance per step.
_STEP_PHASE = 0.05
_NORMAL_FORM = """select_ptc_normal, dq1=2, dq2=2;
select_ptc_normal, dq1=3, dq2=3;
select_ptc_normal, anhx=1,0,0;
select_ptc_normal, anhx=0,1,0;
select_ptc_normal, anhy=0,1,0;
select_ptc_normal, gnfu=3,0,0;
ptc_normal, closed_orbit, normal, icase=5, no=4;"""
# PTC gives derivatives, not Taylor coefficients, and takes them with respect to 2J.
_NORMAL_FORM_ENTRIES = {
    "xi2_x": (("dq1", 2, 0, 0, 0), 1 / 2),
    "xi2_y": (("dq2", 2, 0, 0, 0), 1 / 2),
    "xi3_x": (("dq1", 3, 0, 0, 0), 1 / 6),
    "xi3_y": (("dq2", 3, 0, 0, 0), 1 / 6),
    "shift_xx": (("anhx", 1, 0, 0, 0), 2),
    "shift_xy": (("anhx", 0, 1, 0, 0), 2),
    "shift_yy": (("anhy", 0, 1, 0, 0), 2),
    "f21000": (("gnfa", 2, 1, 0, 0), 1 / 2),
    "f30000": (("gnfa", 3, 0, 0, 0), 1 / 6),
    "f10110": (("gnfa", 1, 0, 1, 1), 1),
    "f10020": (("gnfa", 1, 0, 0, 2), 1 / 2),
    "f10200": (("gnfa", 1, 0, 2, 0), 1 / 2),
}


class PtcSession(MadxSession):
    @contextmanager
    def universe(self, exact: bool = True) -> Iterator[None]:
        steps = max(1, math.ceil(largest_phase(self.elements.values()) / _STEP_PHASE))
        # With time=false the fifth coordinate is δ itself.
        self.process.run(
            "ptc_create_universe;\n"
            f"ptc_create_layout, model=1, method=6, nst={steps}, exact={str(exact).lower()}, time=false;"
        )
        yield
        self.process.run("ptc_end;")

    def ptc_twiss(self) -> tuple[Any, Any]:
        with self.universe():
            self.process.run("ptc_twiss, closed_orbit, icase=56, no=2, summary_table=ptc_summary;")
        return self.madx.table.ptc_summary[0], self.madx.table.ptc_twiss

    def optics(self) -> None:
        with self.four_dimensions():
            with self.without(SEXTUPOLES):
                natural, _ = self.ptc_twiss()
            summary, table = self.ptc_twiss()
        self.found.curves = Curves(table.s, table.betx, table.bety, table.disp1)
        self.found.note_path(summary.length, summary.alpha_c)
        tunes = float(table.mu1[-1]), float(table.mu2[-1])
        self.found.note_optics("exact", tunes, (natural.dq1, natural.dq2), (summary.dq1, summary.dq2))

    def nonlinear(self) -> None:
        """The normal form of one period, with the expanded Hamiltonian."""
        with self.one_period() as count, self.four_dimensions():
            tunes = self.found.values["tune_x"] / count, self.found.values["tune_y"] / count
            with self.universe(exact=False):
                self.process.run(_NORMAL_FORM)
            table = self.madx.table.normal_results
            orders = [table[f"order{n}"].astype(int).tolist() for n in range(1, 5)]
            found = dict(zip(zip(table.name, *orders, strict=True), table.value, strict=True))
        values = {key: found.get(row, 0.0) * factor for key, (row, factor) in _NORMAL_FORM_ENTRIES.items()}
        self.found.note_nonlinear(values, count)
        if is_resonant(tunes):
            self.found.inapplicable.update(GEOMETRIC_KEYS)

    def tracking(self) -> None:
        count = turns.turns_for(len(self.nodes))
        track = f"ptc_track, icase=5, turns={count}, onetable, dump=false, element_by_element=false;"
        with self.four_dimensions(), self.universe():
            self.process.run(*self.start_commands("ptc_start", 1.0), track, "ptc_track_end;")
        turns.note_tunes(self.found, self.turn_by_turn(count), "exact")


DRIVER = Driver(
    PtcSession.opened,
    {"optics": linear_keys("exact"), "tracking": tracked_keys("exact"), "nonlinear": NONLINEAR_KEYS},
)
