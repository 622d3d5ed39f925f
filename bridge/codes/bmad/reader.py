"""Bmad files, loaded by Bmad itself and read back from Tao's listing of the expanded lattice."""

import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace

from ...lattice.alignment import further_along
from ...lattice.element import Element, Origin, with_origin
from ...lattice.line import Item, Line
from ...lattice.losses import Dropped, Loss, summarise_losses, texts_of
from ...lattice.model import Lattice
from ...lattice.walls import wall_markers
from ...physics.constants import SPEED_OF_LIGHT
from ...support.errors import NoEnergyWarning
from ...support.text import some_of
from ..lattice_file import LatticeFile
from ..own_code import held_to
from ..reader_parts import Beam, Finding, hamiltonian_of_exact_code, particle_loss
from . import elements as bmad_elements
from .conventions import CODE, DAMPING, OFFSET_KEYS, BmadElement, about_centre, charge_of
from .fields import (
    KICKERS,
    PASSIVE,
    can_be_added,
    integrated_fields,
    is_off,
    normalised,
    own_kick,
    piece_of,
    sum_of,
)
from .listing import Listing, TaoPlace, list_lattice, thin_lens_faces
from .own_optics import Measured, from_measurement, measure, needs_tao, own_optics, tao_optics
from .process import MAGNETS, Tao, runge_kutta, tao_with

_SAME_PLACE = 1e-9
"""Bmad takes the pieces of an element from positions, which along a large ring are good to this [m]."""
# These refer to other files or other elements, so an export cannot repeat them.
_NOT_WRITTEN_BACK = re.compile(r"wall|\w+_map|grid_field|gen_grad\w+|[sl]r_wake\w*|field_overlaps|origin_ele")
_KEPT_SETTINGS = "bmad_com[", "ptc_com[", "space_charge_com[", "parameter[n_part]", "parameter[taylor_order]"
_SETTINGS_OF_OPTICS = ("parameter[default_tracking_species]", "bmad_com[rf_phase_below_transition_ref]")


class _ItemBuilder:
    """Makes one item of each distinct definition, and collects what is lost."""

    def __init__(self, beam: Beam, momentum: float, measured: dict[int, Measured]) -> None:
        self.measured = measured
        self.beam = beam
        self.momentum = momentum
        self.written_back: list[Dropped] = []
        self.dropped: list[Dropped] = []
        self._by_identity: dict[tuple[str, int], Item] = {}
        self._by_value: dict[tuple[object, ...], Item] = {}

    def lose(self, name: str, findings: list[Finding]) -> None:
        self.dropped += [Dropped(name, *each) for each in findings]

    def normalised(self, place: TaoPlace) -> BmadElement:
        assert place.definition is not None
        return normalised(place.definition, self.momentum, self.beam.charge)

    def of_place(self, place: TaoPlace) -> Item:
        if place.number in self.measured:
            return self.item(place.name, self.normalised(place), place.number)
        key = place.name, id(place.definition)
        if key not in self._by_identity:
            self._by_identity[key] = self.item(place.name, self.normalised(place), place.number)
        return self._by_identity[key]

    def item(self, name: str, d: BmadElement, number: int) -> Item:
        if number in self.measured and needs_tao(d):
            return self._new_item(name, d, self.measured[number])
        key = (name, d.key, d.terms, *d.attributes.items())
        if key not in self._by_value:
            self._by_value[key] = self._new_item(name, d)
        return self._by_value[key]

    def _new_item(self, name: str, d: BmadElement, measured: Measured | None = None) -> Item:
        plain, findings = bmad_elements.element(name, d, self.beam)
        made: Item = plain
        if measured:  # the matrix holds all that the plain element lacks of the optics
            made, of_matrix = from_measurement(plain, d, measured)
            findings = [*(each for each in findings if each[1] != "optics"), *of_matrix]
        elif slices := bmad_elements.with_solenoid(plain, d):
            made = slices
            findings.append(("a magnet in a solenoid becomes thin lenses in that solenoid", "approximate"))
        is_whole = _can_be_written_back(d)
        (self.written_back if is_whole else self.dropped).extend(Dropped(name, *each) for each in findings)
        if not is_whole:
            return made
        if isinstance(made, Line):
            return Line(name, made.items, origin=Origin(CODE, d))
        return with_origin(made, CODE, d)

    def piece(self, lord: TaoPlace, distance: float, slave: TaoPlace) -> BmadElement:
        """The part of a superimposed element on this stretch, which starts `distance` [m] into it."""
        whole = self.normalised(lord)
        is_first = distance < _SAME_PLACE
        is_last = distance + slave.length > lord.length - _SAME_PLACE
        if is_first and is_last:
            return whole
        d = piece_of(whole, slave.length, is_first, is_last)
        if any(whole.value(key) for key in (*OFFSET_KEYS, "roll")):
            h = whole.value("g")
            shape = Element(lord.name, "bend", lord.length, h * lord.length, tilt=whole.value("ref_tilt"))
            shift = further_along(shape, bmad_elements.misalignment_of(whole, shape), distance)
            part = replace(shape, length=slave.length, angle=h * slave.length, misalignment=shift)
            moves = zip((*OFFSET_KEYS, "roll"), about_centre(part), strict=True)
            d.attributes.update({key: value for key, value in moves if value and (key != "roll" or h)})
        return d

    def of_stretch(self, slave: TaoPlace, lords: list[tuple[TaoPlace, float]]) -> list[Item]:
        """All that lies on one stretch, named after its first magnet. The others' walls go on markers."""
        pieces = [(lord.name, self.piece(lord, distance, slave)) for lord, distance in lords]
        pieces.sort(key=lambda piece: _rank(piece[1]))
        name, main = pieces[0]
        active = [(other, d) for other, d in pieces if not _is_idle(d)]
        if len(active) > 1 and all(can_be_added(d) for _, d in active):
            shifts = {tuple(d.value(key) for key in OFFSET_KEYS) for _, d in active if d.key not in KICKERS}
            if len(shifts) > 1:
                self.lose(name, [("overlapping magnets get the misalignment of the first", "optics")])
            kept = {key: value for key, value in main.attributes.items() if key in OFFSET_KEYS}
            main = sum_of([d for _, d in active], self.beam.charge)
            main.attributes.update(kept)
            for other, d in active:
                self.lose(other, bmad_elements.element(other, d, self.beam)[1])
        else:
            for other, d in active[1:]:
                self.lose(name, [(f"the {d.key} {other} is dropped where it overlaps", "optics")])
        others = [bmad_elements.element(other, d, self.beam)[0] for other, d in pieces if d is not main]
        entrance, exit_ = ([wall for e in others for wall in wall_markers(e, s)] for s in (0.0, slave.length))
        return [*entrance, self.item(name, main, slave.number), *exit_]


def _can_be_written_back(d: BmadElement) -> bool:
    """Whether it can stand as it is in one closed line whose elements are all passed forwards."""
    turns_back = d.key == "patch" and math.cos(d.value("x_pitch")) * math.cos(d.value("y_pitch")) < 0
    if turns_back or d.word("flexible") == "t" or d.key in ("fork", "photon_fork", "lcavity", "e_gun"):
        return False
    return not any(map(_NOT_WRITTEN_BACK.fullmatch, d.attributes))


def _is_idle(d: BmadElement) -> bool:
    """Whether it is a pipe, a monitor or the like with no field, or a straight element that is off."""
    if d.key in PASSIVE and not (own_kick(d, 1) or any(integrated_fields(d))):
        return True
    return is_off(d) and d.key != "sbend"


def _rank(d: BmadElement) -> tuple[bool, ...]:
    """Sorts first the element that a stretch is best named after."""
    return _is_idle(d), can_be_added(d), d.key in (*PASSIVE, *KICKERS), d.key == "solenoid", d.key == "pipe"


def _lattice_losses(found: Listing) -> Iterator[Loss]:
    """What the file sets beyond its elements."""
    if found.controllers:
        kinds = " and ".join(sorted({f"{d.key}s" for _, d in found.controllers}))
        names = some_of(list(dict(found.controllers)))
        yield Loss(f"{kinds} become the values that they give their elements: {names}")
    if found.superimposed:
        names = some_of(list(dict.fromkeys(lord.name for lord in found.superimposed)))
        yield Loss(f"superimposed elements are cut where they meet others: {names}")
    if reversed_names := sorted(set(found.reversed_names) & {place.name for place in found.row}):
        yield Loss(f"reversed elements are passed forwards: {some_of(reversed_names)}", True)
    if found.late_settings:
        yield Loss(f"settings of single passes are dropped: {some_of(found.late_settings)}", True)
    if found.branches > 1:
        yield Loss(f"of its {found.branches} lines in use only the first is read; `segment=` chooses another")
    for name in found.settings:
        if name in _SETTINGS_OF_OPTICS:
            yield Loss(f"the setting {name} is dropped", True, kept_in=CODE)
        elif name.startswith(_KEPT_SETTINGS) and name != DAMPING:
            yield Loss(f"the setting {name} is dropped", kept_in=CODE)


def read(file: LatticeFile) -> Lattice:
    with tao_with(file) as tao:
        found = list_lattice(tao)
        optics, measured = measure(tao, found)
        lattice = _lattice(tao, found, measured)
        held = held_to(lattice, own_optics(found, optics))
        if optics and texts_of(held.losses, "optics"):  # it may be no more than the file's coarse steps
            finer = [f"set ele {key}::* num_steps = 32" for key in MAGNETS]
            finer += runge_kutta(tao, "fixed_step_runge_kutta", ["sbend"])
            held = held_to(lattice, own_optics(found, tao_optics(tao, found, finer) or optics))
    return held


def _lattice(tao: Tao, found: Listing, measured: dict[int, Measured]) -> Lattice:
    file = tao.file
    sets_energy = re.search(r"\[\s*(e_tot|p0c)\s*\]|\bbeam\b.*\b(energy|pc)\b", tao.code)
    lacks_energy = not sets_energy and file.energy is None
    if lacks_energy:
        message = f"{file.path}: no beam energy is given; as in Bmad, it is {found.energy / 1e9:.6g} GeV."
        warnings.warn(message, NoEnergyWarning, stacklevel=2)
    particle = found.settings["parameter[particle]"].lower()
    momentum = float(found.settings["parameter[p0c]"])
    beta = momentum / found.energy
    length = math.fsum(place.length for place in found.row)
    meets_walls = found.settings.get("bmad_com[aperture_limit_on]") != "F"
    beam = Beam(beta, beta * SPEED_OF_LIGHT / (length or 1.0), charge_of(particle), meets_walls)
    builder = _ItemBuilder(beam, momentum, measured)
    items: list[Item] = []
    for place in found.row:
        if place.definition:
            items.append(builder.of_place(place))
        else:
            items += builder.of_stretch(place, found.lords[place.number])
    linear_faces, linear_among_others = thin_lens_faces(found)
    text = "a face that is a thin lens gets the second-order terms of the others"
    builder.written_back += [Dropped(name, text, "tracking") for name in linear_among_others]
    line = Line(found.line_name, tuple(items))
    kept = (*_KEPT_SETTINGS, *_SETTINGS_OF_OPTICS, "parameter[particle]")
    return Lattice(
        line,
        found.energy,
        losses=(
            *summarise_losses(builder.written_back, CODE),
            *summarise_losses(builder.dropped),
            *_lattice_losses(found),
            *particle_loss(particle, CODE),
        ),
        hamiltonian=hamiltonian_of_exact_code(line),
        linear_faces=linear_faces,
        radiates=found.settings.pop(DAMPING, "F") == "T",
        floor=found.floor if any(found.floor) else None,
        origin=Origin(
            CODE,
            {name: value for name, value in found.settings.items() if name.startswith(kept)},
            assumed_energy=found.energy if lacks_energy else 0.0,
        ),
    )
