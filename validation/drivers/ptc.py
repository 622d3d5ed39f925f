"""PTC through MAD-X, with the exact Hamiltonian: PTC_TWISS and PTC_TRACK."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mathieu_bridge.engines.madx_process import madx_with
from mathieu_bridge.physics.beam_parameters import Curves

from . import turns
from .interface import Driver, Job, linear_keys, tracked_keys
from .madx import SEXTUPOLES, MadxSession
from .madx_integrals import largest_phase

# PTC's sixth-order integrator is converged at this phase advance per step.
_STEP_PHASE = 0.05


class PtcSession(MadxSession):
    @contextmanager
    def universe(self) -> Iterator[None]:
        steps = max(1, math.ceil(largest_phase(self.elements.values()) / _STEP_PHASE))
        # With time=false the fifth coordinate is δ itself.
        self.process.run(
            f"ptc_create_universe;\nptc_create_layout, model=1, method=6, nst={steps}, exact, time=false;"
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
        values = self.found.values
        values.update(
            length=summary.length, momentum_compaction=summary.alpha_c, i1=summary.alpha_c * summary.length
        )
        for n, plane in enumerate("xy", 1):
            values[f"tune_{plane}"] = float(table[f"mu{n}"][-1])
            values[f"natural_exact_{plane}"] = natural[f"dq{n}"]
            values[f"corrected_exact_{plane}"] = summary[f"dq{n}"]

    def tracking(self) -> None:
        count = turns.turns_for(len(self.nodes))
        track = f"ptc_track, icase=5, turns={count}, onetable, dump=false, element_by_element=false;"
        with self.four_dimensions(), self.universe():
            self.process.run("\n".join((*self.start_commands("ptc_start", 1.0), track, "ptc_track_end;")))
        self.found.values |= turns.tracked_values(self.turn_by_turn(count), self.found.values, "exact")


@contextmanager
def _open(job: Job) -> Iterator[PtcSession]:
    with madx_with(job.file) as process:
        yield PtcSession(process, job)


DRIVER = Driver(_open, {"optics": linear_keys("exact"), "tracking": tracked_keys("exact")})
