"""The aperture, the lifetime and a study of errors, as paragraphs and tables."""

from collections import Counter
from collections.abc import Mapping
from itertools import product

import numpy as np

from ..imperfections.errors import TYPICAL_MULTIPOLES
from ..studies.aperture_figures import OFF_MOMENTUM, RAYS, TURNS, millimetres
from ..studies.aperture_results import Aperture, LocalAcceptance, open_rays
from ..studies.error_results import ErrorStudy
from ..studies.injection import Injection
from ..studies.lifetime_results import Lifetime
from ..support.arrays import Pair
from ..support.tables import Block, Table
from ..tracking.boundary import is_search_limit
from . import account
from .labels import BEAM_FIGURES, SEED_FIGURES, label_of, table_of


def aperture_table(sides: Mapping[str, Mapping[str, float]], heading: str) -> Table:
    rows = [
        (ray.label, *(millimetres(figures[key]) for figures in sides.values())) for key, ray in RAYS.items()
    ]
    return Table((f"{heading}, clear of the integers, {TURNS} turns [mm]", *sides), rows)


def _confirmed(found: Aperture) -> str:
    inside = [point.pyat_turns for point in found.confirmations if point.tracker_turns == found.turns]
    outside = [point.pyat_turns for point in found.confirmations if point.tracker_turns < found.turns]
    if not outside and any(open_rays(found)):
        return f"pyAT holds {inside.count(found.turns)} of {len(inside)} points near the ends of the rays."
    return (
        f"pyAT holds {inside.count(found.turns)} of {len(inside)} points just inside the boundary, and loses "
        f"{len(outside) - outside.count(found.turns)} of {len(outside)} just outside it."
    )


def _percent(delta: float) -> str:
    return f"{100 * delta:+.2g} %" if 0 < abs(delta) < 1e-4 else f"{100 * delta:+.2f} %"


def _percent_range(span: Pair) -> str:
    return " to ".join(map(_percent, span))


def _beyond(distance: float) -> str:
    return "beyond " if is_search_limit(distance) else ""


def _tracked_range(span: Pair) -> str:
    """A range of δ. An end at which the search lost nothing is only a bound."""
    return " to ".join(_beyond(end) + _percent(end) for end in span)


def _acceptance_text(local: LocalAcceptance) -> str:
    least = (max(local.low), min(local.high))
    most = (min(local.low), max(local.high))
    if least == most:
        return _percent_range(least) if len(local.s) == 1 else _tracked_range(least)
    return f"{_tracked_range(least)} at least, and {_tracked_range(most)} at most"


def _signed_mm(*ends: float) -> str:
    return " to ".join(f"{_beyond(end)}{1e3 * end:+.2f}" for end in ends)


@account.register
def _aperture(found: Aperture) -> list[Block]:
    """The boundary as a table, and then sentences."""
    points = [
        (f"{x * 1e3:.3f}", f"{y * 1e3:.3f}", "nothing lost up to here" * is_open)
        for x, y, is_open in zip(found.x, found.y, open_rays(found), strict=True)
    ]
    title = (
        f"Stable for {found.turns} turns, at beta x = {found.beta_x:.4g} m and beta y = {found.beta_y:.4g} m:"
    )
    lines = [
        f"Clear of the integers: x from {_signed_mm(*found.clear_x)} mm, y to "
        f"{millimetres(found.clear_y)} mm, and delta from {_tracked_range(found.clear_momentum)}",
        f"Momentum acceptance of the lattice: {_tracked_range((found.momentum_low, found.momentum_high))}",
    ]
    if found.rf_bucket:
        lines.append(f"RF bucket: {_percent_range(found.rf_bucket)}")
    if scan := found.off_momentum:
        for delta, low, high in zip(scan.delta, scan.x_low, scan.x_high, strict=True):
            if round(abs(delta), 6) == OFF_MOMENTUM:
                lines.append(f"At delta = {100 * delta:+.0f} %: x from {_signed_mm(low, high)} mm")
    if found.local_acceptance:
        lines.append(f"Local momentum acceptance in 6D: {_acceptance_text(found.local_acceptance)}")
    if found.confirmations:
        lines.append(_confirmed(found))
    return [
        Table(("x [mm]", "y [mm]", ""), points, title=title).without_empty_columns(),
        *lines,
        *found.notes,
    ]


@account.register
def _lifetime(found: Lifetime) -> list[Block]:
    no_current = {key: values[0] for key, values in found.against_current.items()}
    checks = [
        (
            f"{check.engine}: {check.label}",
            *(f"{value:.5g}" for value in (check.ours, check.ours_at_their_points, check.theirs)),
            "pass" if check.passed else "FAIL",
        )
        for check in found.checks
    ]
    failed = [index for index, check in enumerate(found.checks) if not check.passed]
    on_gas = [*found.gas_lifetimes, "gas_lifetime", "lifetime"] if found.gas_lifetime else []
    columns = {"no current": no_current, f"{1e3 * found.current:g} mA": vars(found) | found.gas_lifetimes}
    main, *higher = found.cavities
    return [
        table_of(columns, [*BEAM_FIGURES, *on_gas, "microwave_limit"]),
        *(
            f"The cavity at {each['harmonic'] / main['harmonic']:g} times the RF frequency has "
            f"{each['voltage'] / 1e6:.4g} MV at {np.degrees(each['phase']):.2f}°, and the main one stands at "
            f"{np.degrees(main['phase']):.2f}°, for a gain of V sin(phase)."
            for each in higher
        ),
        f"{found.bunches} of {found.harmonic_number} buckets are filled. "
        f"{found.rf_voltage / 1e6:.3g} MV hold {_percent_range(found.rf_bucket)} in momentum.",
        f"The momentum acceptance is {_acceptance_text(found.acceptance)}.",
        *found.notes,
        Table(("check", "ours", "at its points", "engine", "verdict"), checks, failed),
    ]


@account.register
def _injection(found: Injection) -> list[Block]:
    places = Counter(round(s, 2) for s in found.lost_s if s is not None).most_common(3)
    most = ", ".join(f"{count} at s = {s:g} m" for s, count in places)
    return [
        table_of({f"of {len(found.fates)} particles": vars(found)}, ("captured", "trapped", "lost")),
        f"They were tracked for up to {found.turns} turns." + f" Most are lost here: {most}." * bool(most),
        *found.notes,
    ]


def seed_texts(figures: Mapping[str, float]) -> dict[str, str]:
    """A seed's figures to three digits. An aperture at the end of the search is only a lower bound."""
    return {
        key: _beyond(value) * key.startswith(("aperture", "clear")) + label_of(key).text(value, 3)
        for key, value in figures.items()
    }


def spread_of(study: ErrorStudy) -> dict[str, dict[str, str]]:
    """The "least", the "median" and the "most" of each figure over the seeds, as text."""
    found = {key: values for key in SEED_FIGURES if len(values := study.values(key))}
    return {
        heading: seed_texts({key: np.quantile(values, quantile) for key, values in found.items()})
        for heading, quantile in (("least", 0.0), ("median", 0.5), ("most", 1.0))
    }


def spread_table(study: ErrorStudy) -> Table:
    spread = spread_of(study)
    return table_of({"no errors": seed_texts(study.ideal), **spread}, spread["median"])


def steps_table(study: ErrorStudy) -> Table:
    """The median seed after each step of the correction. It has no rows if there is only one step."""
    followed = [seed.steps for seed in study._counted if seed.steps]
    columns: dict[str, dict[str, float]] = {name: {} for steps in followed for name in steps}
    for name, key in product(columns, SEED_FIGURES):
        if values := [steps[name][key] for steps in followed if key in steps[name]]:
            columns[name][key] = float(np.median(values))
    return table_of(columns, SEED_FIGURES, "the median after", digits=3)


def failures(study: ErrorStudy) -> list[str]:
    return [f"Seed {seed.seed} failed: {seed.failure}." for seed in study.seeds if seed.failure]


def errors_text(study: ErrorStudy) -> str:
    errors = study.errors
    text = (
        f"The rms errors, cut off at {errors.cutoff:g} sigma: magnets {1e6 * errors.magnet_offset:g} µm and "
        f"{1e6 * errors.magnet_roll:g} µrad, girders {1e6 * errors.girder_offset:g} µm and "
        f"{1e6 * errors.girder_roll:g} µrad, monitors {1e6 * errors.monitor_offset:g} µm; dipoles "
        f"{errors.dipole:g}, gradients {errors.gradient:g} and sextupoles {errors.sextupole:g} "
        "of their fields."
    )
    if study.correct == "optics":
        text += (
            f" The monitors have a noise of {1e6 * errors.monitor_noise:g} µm, gain errors of "
            f"{errors.monitor_gain:g} and rolls of {1e6 * errors.monitor_roll:g} µrad."
        )
    radius, systematic, random = errors.multipoles
    if errors.has_typical_multipoles:
        return f"{text} {TYPICAL_MULTIPOLES.format(1e3 * radius)}"
    for kind, harmonics in (("Systematic", systematic), ("Random", random)):
        if harmonics:
            listed = ", ".join(f"{name} = {size:g} in {main}s" for main, name, size in harmonics)
            text += f" {kind} multipoles at {1e3 * radius:g} mm: {listed}."
    return text


@account.register
def _study(study: ErrorStudy) -> list[Block]:
    said = [errors_text(study), *study.notes, study.summary, *failures(study)]
    return [*said, steps_table(study), spread_table(study)]
