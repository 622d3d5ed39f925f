"""The true figures of a ring with errors, at any step of its correction."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..imperfections.correction import TUNE_MISS
from ..imperfections.machine import CorrectionError, Machine, TrueOptics
from ..support.arrays import Real
from ..tracking.tracker import TrackingCode
from .aperture_figures import RAYS, standard_rays
from .lifetime import WithErrors, stored_beam
from .rays import FINE_ROW
from .seed_setup import Setup


def by_plane(key: str, values: Real) -> dict[str, float]:
    return {f"{key}_{plane}": float(value) for plane, value in zip("xy", values, strict=True)}


def _rms(values: Real, where: NDArray[np.bool] | bool = True) -> Real:
    return np.asarray(np.sqrt(np.mean(values**2, axis=-1, where=where)), dtype=float)


def figures_of(machine: Machine, optics: TrueOptics) -> dict[str, float]:
    """The orbit, settings and optics of a machine, under the keys of `SEED_FIGURES` and in SI units."""
    model = machine.model
    positions = machine.positions()
    whole = optics.whole
    figures = {
        **by_plane("orbit", _rms(positions)),
        **by_plane(
            "reading", _rms(machine.monitors.without_noise(positions - machine.monitors.zeros), model.reads)
        ),
        **by_plane("corrector_rms", _rms(machine.kicks, model.steers)),
        **by_plane("corrector_max", np.abs(machine.kicks).max(axis=1)),
        **by_plane("tune", model.tunes + _tune_misses(machine, optics)),
        **by_plane("chromaticity", machine.chromaticity()),
        **by_plane("beta_beat", _rms(optics.beat)),
        **by_plane("dispersion_error", _rms(optics.dispersion - model.matrices.dispersion(model.monitors))),
    }
    if model.hardware.has_trims:
        for name, strengths in zip(("trim", "skew_trim"), machine.trims, strict=True):
            figures |= {f"{name}_rms": float(_rms(strengths)), f"{name}_max": float(np.abs(strengths).max())}
        figures["energy_offset"] = float(machine.orbit[4])
    if whole.emittance is not None and whole.emittance_y is not None:
        figures |= {"emittance_x": whole.emittance, "emittance_y": whole.emittance_y}
    return figures


def _tune_misses(machine: Machine, optics: TrueOptics) -> Real:
    """How far the tunes are above the model's, with the whole turns that a control room cannot see."""
    fractions = machine.tune_misses()
    rough = np.array([optics.whole.tune_x, optics.whole.tune_y]) - machine.model.tunes
    return np.asarray(fractions + np.round(rough - fractions))


def check_tunes(machine: Machine, figures: dict[str, float], allowed: float = TUNE_MISS) -> None:
    x = figures["tune_x"]
    y = figures["tune_y"]
    if not np.abs(machine.model.tunes - (x, y)).max() < allowed:
        raise CorrectionError(f"the tunes end at {x:.3f} and {y:.3f}")


def apertures(
    engine: TrackingCode, turns: int, delta: float = 0.0, off_momentum: bool = True, row: int = FINE_ROW
) -> dict[str, float]:
    """The distances [m] from the closed orbit at `delta` to the first loss, and to the first integer."""
    rays = standard_rays(engine)
    found: dict[str, float] = {}
    # The tracker is quickest with particles of one momentum.
    for momentum in dict.fromkeys(rays.momenta) if off_momentum else (0.0,):
        indices = np.flatnonzero(rays.momenta == momentum).tolist()
        chosen = replace(rays, momenta=rays.momenta + delta).chosen(indices)
        reach = chosen.reach(turns, row)
        for kind, sizes in (("aperture", reach), ("clear", chosen.clear(reach))):
            found |= {
                f"{kind}_{list(RAYS)[ray]}": size for ray, size in zip(indices, sizes.tolist(), strict=True)
            }
    return found


def lifetime_figures(setup: Setup, with_errors: WithErrors | None) -> dict[str, float]:
    """The acceptance and the lifetimes of a seed or, with None, of the ring without errors."""
    found = stored_beam(
        setup.as_tracked(setup.lattice), setup.operation, force=True, with_errors=with_errors
    ).result
    local = found.acceptance
    return {
        "acceptance_low": float(np.mean(local.low)),
        "acceptance_high": float(np.mean(local.high)),
        "acceptance_least": float(np.abs([local.low, local.high]).min()),
        "stored_emittance_x": found.emittance_x,
        "touschek_lifetime": found.touschek_lifetime,
    } | ({"gas_lifetime": found.gas_lifetime, "lifetime": found.lifetime} if found.gas_lifetime else {})
