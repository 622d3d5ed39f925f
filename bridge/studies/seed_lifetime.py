"""The Touschek lifetime of a corrected seed."""

import numpy as np

from .lifetime import WithErrors, stored_beam
from .seed_setup import Setup


def lifetime_figures(setup: Setup, with_errors: WithErrors | None) -> dict[str, float]:
    """Under the keys of `SEED_FIGURES`. With None, for the ring without errors."""
    assert setup.operation is not None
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
    }
