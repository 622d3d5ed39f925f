"""Xsuite, with the exact Hamiltonian: Twiss and tracking."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from mathieu_bridge.engines.xsuite import import_xtrack, load_line
from mathieu_bridge.physics.beam_parameters import Curves

from . import turns
from .interface import Driver, Job, Measurement, linear_keys, tracked_keys


def _has_own_face_model(e: Any) -> bool:
    if type(e).__name__ != "Bend":
        return False
    fringe = e.edge_entry_fint * e.edge_entry_hgap or e.edge_exit_fint * e.edge_exit_hgap
    return bool(fringe or (e.k1 and (e.edge_entry_angle or e.edge_exit_angle)))


class XsuiteSession:
    def __init__(self, line: Any, job: Job) -> None:
        self.line, self.found = line, Measurement(version=f"xtrack {import_xtrack().__version__}")
        self.elements = [line.get(name) for name in dict.fromkeys(line.element_names)]
        for e in self.elements:
            if hasattr(e, "voltage"):
                e.voltage = 0
            if job.foreign and hasattr(e, "knl"):
                e.knl[0] = e.ksl[0] = 0
        if job.foreign and any(map(_has_own_face_model, self.elements)):
            why = "Xsuite models fringe integrals, and slanted faces on gradient bends, otherwise than MAD-X"
            self.found.skip_chromaticity("exact", why)
        line.build_tracker()

    @contextlib.contextmanager
    def _without_sextupoles(self) -> Iterator[None]:
        arrays = [
            getattr(e, key) for e in self.elements for key in ("knl", "ksl") if len(getattr(e, key, ())) > 2
        ]
        thick = [
            (e, key, float(getattr(e, key)))
            for e in self.elements
            for key in ("k2", "k2s")
            if hasattr(e, key)
        ]
        thin = [(array, float(array[2])) for array in arrays]
        for factor in (0, 1):
            for e, key, value in thick:
                setattr(e, key, factor * value)
            for array, value in thin:
                array[2] = factor * value
            if not factor:
                yield

    def _twiss(self) -> tuple[Any, dict[str, float]]:
        """Xsuite's tunes are too noisy for a tiny step in δ, so two larger ones are extrapolated to none."""
        near, far = (self.line.twiss(method="4d", delta_chrom=step) for step in (2e-5, 4e-5))
        return near, {plane: (4 * near[f"dq{plane}"] - far[f"dq{plane}"]) / 3 for plane in "xy"}

    def optics(self) -> None:
        with self._without_sextupoles():
            natural = self._twiss()[1]
        (twiss, corrected), values = self._twiss(), self.found.values
        self.found.curves = Curves(twiss.s, twiss.betx, twiss.bety, twiss.dx)
        alpha, length = twiss.momentum_compaction_factor, self.line.get_length()
        values.update(length=length, momentum_compaction=alpha, i1=alpha * length)
        for plane in "xy":
            values[f"tune_{plane}"] = twiss[f"q{plane}"]
            values[f"natural_exact_{plane}"] = natural[plane]
            values[f"corrected_exact_{plane}"] = corrected[plane]

    def tracking(self) -> None:
        assert self.found.curves is not None
        x, y, delta = np.transpose(turns.starts(self.found.curves.dispersion[0]))
        particles = self.line.build_particles(x=x, y=y, delta=delta)
        self.line.track(particles, num_turns=turns.turns_for(len(self.line)), turn_by_turn_monitor=True)
        record = self.line.record_last_track
        data = np.stack([record.x, record.px, record.y, record.py], axis=1)
        self.found.values |= turns.tracked_values(data, self.found.values, "exact")


@contextlib.contextmanager
def _open(job: Job) -> Iterator[XsuiteSession]:
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        yield XsuiteSession(load_line(job.path), job)


DRIVER = Driver(_open, {"optics": linear_keys("exact"), "tracking": tracked_keys("exact")})
