"""The report of `errors`: one self-contained HTML page, and the same data as JSON."""

from dataclasses import replace

from ..plots.errors import plot_errors
from ..studies.error_results import ErrorStudy
from ..support.tables import Table
from .labels import SEED_FIGURES, label_of, table_of
from .page import json_bytes, rendered_page
from .studies import errors_text, failures, seed_texts, spread_of, spread_table, steps_table

_COLUMNS_ON_A_PAGE = 8
_HEADLINE = {
    "rms orbit x, y": ("orbit_x", "orbit_y"),
    "rms beta beat x, y": ("beta_beat_x", "beta_beat_y"),
    "emittance x, y": ("emittance_x", "emittance_y"),
    "aperture x, in and out": ("aperture_x_low", "aperture_x_high"),
    "clear of the integers in x, in and out": ("clear_x_low", "clear_x_high"),
    "aperture y": ("aperture_y",),
    "strongest corrector x, y": ("corrector_max_x", "corrector_max_y"),
    "Touschek lifetime": ("touschek_lifetime",),
}


def _headline(study: ErrorStudy) -> dict[str, str]:
    median = spread_of(study)["median"]
    return {
        label_of(keys[0], f"median {name}").heading: ", ".join(median[key] for key in keys)
        for name, keys in _HEADLINE.items()
        if set(keys) <= set(median)
    }


def _each_seed(study: ErrorStudy) -> list[Table]:
    """A row for each corrected seed, in tables that fit the width of a printed page."""
    seeds = [seed for seed in study.seeds if not seed.failure]
    columns = {str(seed.seed): seed_texts(seed.figures) for seed in seeds}
    keys = [key for key in SEED_FIGURES if len(study.values(key))]
    differing = [index for index, seed in enumerate(seeds) if not seed.codes_agree]
    parts = (keys[start : start + _COLUMNS_ON_A_PAGE] for start in range(0, len(keys), _COLUMNS_ON_A_PAGE))
    return [replace(table_of(columns, part, "seed").transposed(), marked=differing) for part in parts]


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
