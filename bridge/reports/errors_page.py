"""The report of `errors`: one self-contained HTML page, and the same data as JSON."""

import numpy as np

from ..plots.errors import plot_errors
from ..studies.error_results import (
    SEED_FIGURES,
    ErrorStudy,
    errors_text,
    failures,
    shown,
    spread_table,
    steps_table,
)
from ..support.tables import Table
from .page import json_bytes, rendered_page

_COLUMNS_ON_A_PAGE = 8
_HEADLINE = {
    "rms orbit x, y [µm]": ("orbit_x", "orbit_y"),
    "rms beta beat x, y [%]": ("beta_beat_x", "beta_beat_y"),
    "emittance x, y [pm]": ("emittance_x", "emittance_y"),
    "aperture x, in and out [mm]": ("aperture_x_low", "aperture_x_high"),
    "clear of the integers in x, in and out [mm]": ("clear_x_low", "clear_x_high"),
    "aperture y [mm]": ("aperture_y",),
    "strongest corrector x, y [µrad]": ("corrector_max_x", "corrector_max_y"),
    "Touschek lifetime [h]": ("touschek_lifetime",),
}


def _headline(study: ErrorStudy) -> dict[str, str]:
    headline = {}
    for label, keys in _HEADLINE.items():
        if all(len(study.values(key)) for key in keys):
            medians = [shown(key, float(np.median(study.values(key)))) for key in keys]
            headline[f"median {label}"] = ", ".join(medians)
    return headline


def _each_seed(study: ErrorStudy) -> list[Table]:
    """In parts that fit the width of a printed page."""
    seeds = [seed for seed in study.seeds if not seed.failure]
    keys = [key for key in SEED_FIGURES if len(study.values(key))]
    rows = [
        (str(seed.seed), *(shown(key, seed.figures[key]) if key in seed.figures else "" for key in keys))
        for seed in seeds
    ]
    differing = [index for index, seed in enumerate(seeds) if not seed.codes_agree]
    table = Table(("seed", *(SEED_FIGURES[key][0] for key in keys)), rows, differing)
    columns = range(1, len(keys) + 1)
    starts = range(0, len(keys), _COLUMNS_ON_A_PAGE)
    return [table.columns([0, *columns[start : start + _COLUMNS_ON_A_PAGE]]) for start in starts]


def errors_files(study: ErrorStudy) -> tuple[bytes, bytes]:
    any_corrected = bool(len(study.values("orbit_x")))
    page = rendered_page(
        "errors.html",
        {"spread": plot_errors(study)} if any_corrected else {},
        study=study,
        headline=_headline(study),
        inputs=errors_text(study),
        failures=failures(study),
        spread=spread_table(study) if any_corrected else None,
        steps=steps_table(study),
        each_seed=_each_seed(study),
    )
    return page, json_bytes(study.as_dict())
