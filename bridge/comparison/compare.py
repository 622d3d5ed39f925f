"""Put two to six rings side by side."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..handover.floor_survey import survey
from ..handover.straight_shifts import largest_shift
from ..lattice.losses import require_whole
from ..lattice.magnet_fields import magnet_sites, whole_magnets
from ..lattice.model import HasLattice, Lattice, as_lattice, energy_notes
from ..lattice.spaces import SHORTEST_STRAIGHT, free_spaces, straights_among
from ..physics.operation import Operation, operation_of
from ..physics.scattering import Bunch
from ..physics.undulator import Electrons, Undulator, brightest_light, first_harmonic, tuning_range
from ..rings.design import Design
from ..rings.summary import ring_figures
from ..studies.aperture_figures import aperture_figures
from ..studies.error_results import ErrorStudy
from ..studies.lifetime import Bunches, stored_beam
from ..studies.light import NOMINAL_CURRENT, SourceBeam, sources_in
from ..studies.operated_ring import as_run
from ..studies.pyat_tracking import check_closes, check_is_whole_ring
from ..studies.study_folder import load_study
from ..support.errors import InputError
from ..support.files import PathLike
from ..support.progress import Progress, silent
from .results import ComparedRing, Comparison

Ring = Lattice | HasLattice
Study = ErrorStudy | PathLike
MOST_RINGS = 6
_OTHER_EMITTANCE = 0.1
"""A study's ideal emittance is pyAT's in 6D. Further than this part from a ring's, it is of another ring."""


@dataclass(frozen=True)
class _Request:
    """What is asked of every ring. The fields are the arguments of `compare_rings`."""

    undulator: Undulator
    photon_energy: float
    shortest_straight: float
    aperture: bool
    lifetime: bool
    force: bool
    progress: Progress


def check_count(count: int) -> None:
    if not 2 <= count <= MOST_RINGS:
        raise InputError(f"Give 2 to {MOST_RINGS} rings to compare, not {count}.")


def distinct_labels(names: Sequence[str]) -> list[str]:
    """The names, each with its ring's number if two are equal."""
    if len(set(names)) == len(names):
        return list(names)
    return [f"{name} ({number})" for number, name in enumerate(names, 1)]


@contextmanager
def _naming(label: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(f"{label}: {error}") from None


def _studies_by_place(
    studies: Iterable[Study | tuple[int, Study]], names: Sequence[str]
) -> dict[int, ErrorStudy]:
    """Each study by its ring's index. `names` are those of the lattices, which a study records."""
    placed: dict[int, ErrorStudy] = {}
    for entry in studies:
        number, given = entry if isinstance(entry, tuple) else (None, entry)
        study = given if isinstance(given, ErrorStudy) else load_study(Path(given))
        if number is None:
            if names.count(study.name) != 1:
                raise InputError(
                    f"The study in {study.page.parent} is of {study.name!r}, and the rings are "
                    f"{', '.join(map(repr, names))}. Give its ring's number, as in `errors=[(N, FOLDER)]`."
                )
            number = names.index(study.name) + 1
        if number not in range(1, len(names) + 1):
            raise InputError(f"A study is given for ring {number}, but the rings are 1 to {len(names)}.")
        if number - 1 in placed:
            raise InputError(f"Ring {number} has two studies. To see both, give the ring twice.")
        placed[number - 1] = study
    return placed


def _usual_photon_energy(undulator: Undulator, energy: float) -> float:
    """The start of the fifth harmonic, rounded up to two digits [eV]."""
    start = 5 * first_harmonic(undulator, energy, undulator.k)
    unit = 10.0 ** (math.floor(math.log10(start)) - 1)
    return unit * math.ceil(start / unit)


def _electrons(source: SourceBeam, bunch: Bunch, current: float) -> Electrons:
    sizes = source.size_x, source.size_y
    divergences = source.divergence_x, source.divergence_y
    return Electrons(bunch.energy, current, bunch.energy_spread, sizes, divergences)


def _with_light(ring: ComparedRing, bunch: Bunch, request: _Request) -> ComparedRing:
    """The ring with the undulator's light, from the straight that is brightest at the photon energy."""
    undulator = request.undulator
    asked = np.array([request.photon_energy])
    energies = tuning_range(undulator, bunch.energy)
    beams = {
        number: _electrons(source, bunch, ring.operation.current or NOMINAL_CURRENT)
        for number, source in enumerate(ring.sources, 1)
        if source.length >= undulator.length - 1e-6
    }
    if not beams:
        return ring
    is_reached = brightest_light(undulator, next(iter(beams.values())), asked).harmonic[0] > 0
    judged_at = asked if is_reached else energies[:1]
    brightness = {n: brightest_light(undulator, beam, judged_at).brightness[0] for n, beam in beams.items()}
    best = next(n for n in beams if brightness[n] >= (1 - 1e-6) * max(brightness.values()))
    light = None
    if is_reached:
        found = brightest_light(undulator, beams[best], asked)
        light = {key: float(values[0]) for key, values in found._asdict().items()}
    return replace(
        ring, straight=best, spectrum=brightest_light(undulator, beams[best], energies), light=light
    )


def _length_of_thin_lenses(lattice: Lattice) -> float:
    """The length [m] that the ring's thin bends and quadrupoles stand for."""
    sites = [site for site in magnet_sites(lattice.line.elements) if site.assumed_length]
    return lattice.periods * math.fsum(
        each.length for each in whole_magnets(sites) if each.fields[:, :2].any()
    )


def _operations(sources: Sequence[Ring], given: Operation | None) -> list[Operation]:
    """How each ring is run. Unless one operation is given for all, the first [operation] sets the current.

    A ring without a table of its own follows that one, but for its undulators and its main RF.
    """
    own = [source.operation if isinstance(source, Design) else None for source in sources]
    first = next(filter(None, own), Operation())
    borrowed = replace(first, undulators=(), voltage=None, harmonic=None)
    return [given or replace(each or borrowed, current=first.current) for each in own]


def _one_ring(label: str, source: Ring, how: Operation, request: _Request) -> ComparedRing:
    """A ring's figures, sources and light: all that needs no tracking."""
    fitted = Operation(chamber_radius=how.chamber_radius, undulators=how.undulators, voltage=how.voltage)
    design = source if isinstance(source, Design) else None
    if design and fitted != (design.operation or Operation()):
        design = replace(design, operation=fitted)
    lattice = design.lattice if design else as_run(source, fitted)
    check_closes(lattice)
    require_whole(lattice.losses, request.force, "optics")
    if request.aperture or request.lifetime:
        check_is_whole_ring(lattice, request.force)
    request.progress(f"{label}: optics and equilibrium")
    bunches = Bunches(lattice, how, request.force)
    bunch, beam = bunches.stored(), {}
    if how.current:
        beam = {"bunch_length": bunch.rms_length, "microwave_limit": bunches.microwave_limit(bunch)}
    for cavity in bunches.cavities[1:2]:
        beam |= {"harmonic_voltage": cavity.voltage, "harmonic_phase": cavity.phase}
    spaces = free_spaces(lattice)
    straights = straights_among(spaces, request.shortest_straight)
    ring = ComparedRing(
        label=label,
        lattice=lattice,
        design=design,
        figures=ring_figures(design or lattice),
        free_length=math.fsum(space.length for space in spaces) - _length_of_thin_lenses(lattice),
        operation=how,
        beam={key: getattr(bunch, key) for key in ("emittance_x", "emittance_y", "energy_spread")} | beam,
        sources=sources_in(lattice, straights, bunch),
    )
    return _with_light(ring, bunch, request)


def _tracked(ring: ComparedRing, request: _Request) -> ComparedRing:
    if request.aperture:
        request.progress(f"{ring.label}: tracking the aperture")
        ring = replace(ring, aperture=aperture_figures(ring.lattice, in_pyat=True))
    if request.lifetime:
        request.progress(f"{ring.label}: tracking for the lifetime")
        ring = replace(ring, lifetime=stored_beam(ring.lattice, ring.operation, request.force).result)
    return ring


def _floor_shifts(rings: Sequence[ComparedRing], shortest_straight: float) -> list[float | None]:
    """The largest shift on the floor [m] of each ring's straights from those of the first."""
    first, *others = (
        survey(ring.lattice, shortest_straight=shortest_straight).sources if ring.sources else None
        for ring in rings
    )
    return [0.0, *(None if first is None or each is None else largest_shift(each, first) for each in others)]


def _notes(ring: ComparedRing, first: ComparedRing, request: _Request) -> Iterator[str]:
    yield from energy_notes(ring.lattice)
    if _length_of_thin_lenses(ring.lattice):
        yield (
            f"{ring.label} has thin lenses, so its peak fields and its free length rest on the lengths that "
            "`sheets` assumes for them."
        )
    if ring.beam["emittance_y"] > ring.beam["emittance_x"]:
        yield f"In {ring.label}, εy is above εx. Give a lower `emittance_y=`, or `coupling=`."
    if not ring.sources:
        yield f"{ring.label} has no straight of {request.shortest_straight:g} m or more."
    elif ring.straight is None:
        yield f"No straight of {ring.label} holds an undulator of {request.undulator.length:g} m."
    elif ring.light is None:
        yield f"In {ring.label}, no harmonic of the undulator reaches {request.photon_energy / 1e3:.4g} keV."
    if ring.sources and ring.floor_shift is None:
        yield f"{ring.label} and {first.label} differ in their number of straights, so no shift is given."
    if ring.lifetime:
        yield f"The momentum acceptance of {ring.label}: {' '.join(ring.lifetime.notes)}"
    if ring.study:
        if not ring.study.passed:
            yield f"The study of {ring.label} did not pass. {ring.study.summary}"
        studied = ring.study.ideal.get("emittance_x")
        if studied and abs(studied / ring.figures["emittance"] - 1) > _OTHER_EMITTANCE:
            yield (
                f"The study given for {ring.label} seems to be of another ring or energy: without errors it "
                f"has {1e12 * studied:.4g} pm, not {1e12 * ring.figures['emittance']:.4g} pm."
            )


def compare_rings(
    rings: Sequence[Ring] | Mapping[str, Ring],
    *,
    current: float | None = None,
    operation: Operation | None = None,
    undulator: Undulator | None = None,
    photon_energy: float | None = None,
    shortest_straight: float = SHORTEST_STRAIGHT,
    aperture: bool = False,
    lifetime: bool = False,
    studies: Iterable[Study | tuple[int, Study]] = (),
    force: bool = False,
    progress: Progress = silent,
    **settings: Any,
) -> Comparison:
    """Rings side by side: their optics, fields, room, place on the floor, sources and undulator light.

    Parameters
    ----------
    rings : sequence of Lattice or Design, or a dict of them by label
        Two to six whole rings. The others are set against the first.
    current : float, optional
        The beams are those with intrabeam scattering at this current [A]. Without it they are those of no
        current, and the light is scaled to 100 mA.
    operation, settings : optional
        For all rings; by default each design's own. `settings` replace its fields, as in `fill=0.9`. All
        rings get the first one's εy, unless one of these two gives a `coupling`.
    undulator : Undulator, optional
        By default `Undulator()`. It stands in each ring's brightest straight that is long enough.
    photon_energy : float, optional
        At which the tables give the light [eV]. By default the start of the first ring's fifth harmonic.
    shortest_straight : float
        The least length between two magnets that counts as a straight [m].
    aperture, lifetime : bool
        Also track the dynamic aperture; the momentum acceptance, for the Touschek lifetime at `current`.
    studies : sequence
        Studies of errors, each an `ErrorStudy` or its folder. One goes to the ring of its name, or, given
        as (N, study), to the Nth ring, counted from 1.
    force : bool
        Go on although something in a ring's file that bears on the result is not modelled.
    progress : callable
        Called with a line of text at each step.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> rings = {f"{gev} GeV": read_lattice("lattices/host.opa", energy=gev * 1e9) for gev in (1, 2)}
    >>> low, high = compare_rings(rings).rings
    >>> round(high.beam["emittance_x"] / low.beam["emittance_x"], 3)
    4.0
    """
    if not isinstance(rings, Sequence | Mapping) or isinstance(rings, str | Lattice):
        raise InputError(f"Give the rings as a list or a dict, not as a {type(rings).__name__}.")
    check_count(len(rings))
    sources = list(rings.values() if isinstance(rings, Mapping) else rings)
    lattices = [as_lattice(source) for source in sources]
    names = [lattice.name for lattice in lattices]
    labels = distinct_labels([str(key) for key in rings] if isinstance(rings, Mapping) else names)
    asked = operation_of(None, operation, current=current, **settings)
    operations = [each.but(current=current, **settings) for each in _operations(sources, operation)]
    current = operations[0].current
    if lifetime and current is None:
        raise InputError("A lifetime needs a current: give `current=`.")
    if current is None and (idle := settings.keys() & {"fill", "lengthening", "harmonic_cavity"}):
        raise InputError(f"`{min(idle)}=` does not apply: without `current=` there is no scattering.")
    undulator = undulator or Undulator()
    if photon_energy is None:
        photon_energy = _usual_photon_energy(undulator, lattices[0].energy)
    if not 0 < photon_energy < math.inf:
        raise InputError(f"A photon energy of {photon_energy:g} eV: give one above 0.")
    if not 0 < shortest_straight < math.inf:
        raise InputError(f"A shortest straight of {shortest_straight:g} m: give a length above 0.")
    request = _Request(undulator, photon_energy, shortest_straight, aperture, lifetime, force, progress)
    placed = _studies_by_place(studies, names)

    plain: list[ComparedRing] = []
    for label, source, how in zip(labels, sources, operations, strict=True):
        held = plain[0].beam["emittance_y"] if plain and not asked.coupling else None
        with _naming(label):
            plain.append(_one_ring(label, source, how.but(emittance_y=held), request))
    shifts = _floor_shifts(plain, shortest_straight)
    compared = []
    for place, ring in enumerate(plain):  # the slow part comes once every ring has proved usable
        with _naming(ring.label):
            tracked = _tracked(ring, request)
        compared.append(replace(tracked, floor_shift=shifts[place], study=placed.get(place)))
    notes = [note for ring in compared for note in _notes(ring, compared[0], request)]
    return Comparison(compared, undulator, photon_energy, current, notes)
