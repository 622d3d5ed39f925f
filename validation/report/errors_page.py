"""The report of `errors`: one self-contained HTML page, and the same data as JSON."""

from mathieu_bridge.plots.errors import plot_errors
from mathieu_bridge.studies.error_results import (
    SEED_FIGURES,
    ErrorStudy,
    errors_text,
    failures,
    shown,
    spread_table,
    steps_table,
)
from mathieu_bridge.support.tables import Table

from .page import json_bytes, rendered_page


def _each_seed(study: ErrorStudy) -> Table:
    seeds = [seed for seed in study.seeds if not seed.failure]
    keys = [key for key in SEED_FIGURES if len(study.values(key))]
    rows = [
        (str(seed.seed), *(shown(key, seed.figures[key]) if key in seed.figures else "" for key in keys))
        for seed in seeds
    ]
    differing = [index for index, seed in enumerate(seeds) if not seed.codes_agree]
    return Table(("seed", *(SEED_FIGURES[key][0] for key in keys)), rows, differing)


def errors_files(study: ErrorStudy) -> tuple[bytes, bytes]:
    any_corrected = bool(len(study.values("orbit_x")))
    page = rendered_page(
        "errors.html",
        {"spread": plot_errors(study)} if any_corrected else {},
        study=study,
        inputs=errors_text(study),
        failures=failures(study),
        spread=spread_table(study) if any_corrected else None,
        steps=steps_table(study),
        each_seed=_each_seed(study),
    )
    return page, json_bytes(study.as_dict())
