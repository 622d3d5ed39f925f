"""A ring with errors in pyAT, element by element."""

import cmath
import math
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np

from mathieu_bridge.exporters import to_pyat

from ..codes.pyat.conventions import BEND_METHODS
from ..lattice.element import Element
from ..lattice.line import Line
from ..lattice.model import Lattice
from ..physics.constants import SPEED_OF_LIGHT
from ..support.arrays import Complex, Real
from .machine import Machine
from .model import Model
from .random_errors import Drawn, elements_with, with_polynomial
from .response import Places

_SETTINGS = ("KickAngle", "PolynomA", "PolynomB", "Voltage", "Frequency", "TimeLag", "PhaseLag")
"""The attributes of a pyAT element that a step of the correction may change."""


def _settings_of(element: Any) -> dict[str, Any]:
    return {key: np.array(getattr(element, key), dtype=float) for key in _SETTINGS if hasattr(element, key)}


def _change(key: str, before: dict[str, Any], now: dict[str, Any], size: int) -> Real:
    """Of an array, which a step may have lengthened."""
    old, new = (np.pad(each.get(key, []), (0, size))[:size] for each in (before, now))
    return np.asarray(new - old)


def _rf_lag(settings: dict[str, Any]) -> float:
    """[rad]. The synchronous phase falls by as much as this rises."""
    wave_number = math.tau * settings["Frequency"] / SPEED_OF_LIGHT
    return float(wave_number * settings.get("TimeLag", 0.0) + settings.get("PhaseLag", 0.0))


def _with_changes(e: Element, before: dict[str, Any], now: dict[str, Any]) -> Element:
    """The element with all that was changed in its pyAT twin."""
    if all(np.array_equal(before.get(key, ()), values) for key, values in now.items()):
        return e
    if e.kind == "cavity":
        harmonic = e.harmonic * float(now["Frequency"] / before["Frequency"])
        phase = e.phase - (_rf_lag(now) - _rf_lag(before))
        return replace(
            e, voltage=e.voltage + float(now["Voltage"] - before["Voltage"]), harmonic=harmonic, phase=phase
        )
    size = max(1, len(now.get("PolynomB", ())), len(now.get("PolynomA", ())))
    normal, skew = (_change(key, before, now, size) for key in ("PolynomB", "PolynomA"))
    dipole_kick = complex(-normal[0], skew[0]) * (e.length or 1.0)
    kick = (complex(*_change("KickAngle", before, now, 2)) + dipole_kick) * cmath.exp(1j * e.tilt)
    return replace(
        e,
        kn=with_polynomial(e.kn, normal),
        ks=with_polynomial(e.ks, skew),
        hkick=e.hkick + kick.real,
        vkick=e.vkick + kick.imag,
    )


class PyatMachine(Machine):
    """The steps of a correction change `ring`, which is the lattice in pyAT, in place.

    A corrector with a trim has a thin multipole behind it.
    """

    def __init__(self, model: Model, drawn: Drawn) -> None:
        super().__init__(model, drawn.monitors)
        with_trims = set(model.trims.elements.tolist())
        row: list[Element] = []
        entrances = []
        holders = []
        for index, e in enumerate(elements_with(model.row, drawn)):
            entrances.append(len(row))
            row.append(e)
            if e.kind == "corrector" and index in with_trims:
                row.append(Element(f"{e.name}_trim", "multipole"))
            holders.append(len(row) - 1)
        self._entrances = np.array([*entrances, len(row)], dtype=np.uint32)
        self._holders = np.array(holders)
        """For each element of the model, the place in `ring` of what holds its fields."""
        self._lattice = replace(model.ideal, line=Line(model.ideal.name, tuple(row)))
        self.ring = to_pyat(self._lattice, force=True)
        self.ring.disable_6d()
        assert len(self.ring) == len(row)
        self._elements = list(self.ring)
        self._first_settings = [_settings_of(element) for element in self._elements]

    @property
    def lattice(self) -> Lattice:
        """The ring with its errors, and with every setting as it is now."""
        rows = zip(self._lattice.line.elements, self._first_settings, self._elements, strict=True)
        row = tuple(_with_changes(e, first, _settings_of(element)) for e, first, element in rows)
        return replace(self._lattice, line=Line(self._lattice.name, row))

    def dispersion_with_exact_bends(self) -> Real:
        """[plane, monitor] [m], as a code with the exact Hamiltonian has it.

        On a displaced orbit that differs by about the orbit's size. pyAT's exact bends have no skew fields,
        so the difference is taken without those.
        """
        monitors = self.model.monitors
        found = [self.matrices(monitors).dispersion(monitors)]
        bends = [
            (e, e.PolynomA.copy(), e.PassMethod) for e in self._elements if getattr(e, "BendingAngle", 0)
        ]
        orbit = self.orbit
        for hamiltonian in ("expanded", "exact"):
            for e, _, _ in bends:
                e.PolynomA[1:] = 0
                e.PassMethod = BEND_METHODS[hamiltonian] + "Pass"
            self._changed()
            found.append(self.matrices(monitors).dispersion(monitors))
        for e, skew, method in bends:
            e.PolynomA[:] = skew
            e.PassMethod = method
        self.orbit = orbit
        self._changed()
        return np.asarray(found[0] + found[2] - found[1])

    def _track(self, particles: Real, places: Places, same_ring: bool) -> Real:
        # `ring.track` would look through all elements at each call, which takes longer than the turn.
        found = import_module("at.tracking.atpass").atpass(
            self._elements,
            np.array(particles, order="F"),
            1,
            self._entrances[places],
            reuse=same_ring,
            energy=self.ring.energy,
            particle=self.ring.particle,
        )
        return np.asarray(found[:, :, :, 0].transpose(2, 0, 1))

    def _add_kicks(self, kicks: Real) -> None:
        for place, kick in zip(self._entrances[self.model.correctors], kicks.T, strict=True):
            self._elements[place].KickAngle += kick

    def _add_fields(self, indices: Places, order: int, integrated: Complex) -> None:
        for place, value in zip(self._holders[indices], integrated.tolist(), strict=True):
            element = self._elements[place]
            element.PolynomB[order] += value.real / (element.Length or 1.0)
            element.PolynomA[order] += value.imag / (element.Length or 1.0)

    def _set_sextupoles(self, fraction: float) -> None:
        for element, first in zip(self._elements, self._first_settings, strict=True):
            if len(first.get("PolynomB", ())) > 2:
                element.PolynomA[2:] = fraction * first["PolynomA"][2:]
                element.PolynomB[2:] = fraction * first["PolynomB"][2:]
