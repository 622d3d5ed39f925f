"""Rings side by side, judged by pyAT, MAD-X, sddsbrightness and the X-Ray Data Booklet."""

import json
import math
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pysdds
import pytest
from pytest import approx
from scipy.linalg import orthogonal_procrustes

from mathieu_bridge import Element, InputError, Lattice, Line, lattice_optics, plots, read_lattice
from mathieu_bridge.exporters import to_madx
from mathieu_bridge.physics.constants import ELECTRON_MASS
from mathieu_bridge.physics.undulator import Electrons, brightest_light, harmonic_light
from mathieu_bridge.rings import Undulator, compare_rings
from mathieu_bridge.validation import beam_lifetime, track_aperture
from support import LATTICES, ROOT, SLS2, command, converged_pyat, fodo, needs, steerable

HOST = LATTICES / "host.opa"
RELEASED_STUDY = ROOT / "tests/released/studies/c4469b7"


@pytest.fixture(scope="module")
def host():
    return read_lattice(HOST)


def electrons(emittance, spread):
    """At 2.7 GeV and 400 mA, with β = 4 and 2 m and a coupling of 0.1."""
    emittances = np.array([emittance, emittance / 10])
    return Electrons(2.7e9, 0.4, spread, np.sqrt(emittances * (4, 2)), np.sqrt(emittances / (4, 2)))


def test_a_filament_has_the_data_booklets_photon_energy_and_flux_density():
    light = harmonic_light(Undulator(), electrons(0, 0), 1, np.array([1.0]))
    assert light.photon_energy == approx(950 * 2.7**2 / (1.5 * 2.0), rel=1e-3)
    # On the axis 1.744e14 N² E² I F₁(K) photons/s/mrad²/0.1 %, with F₁(1) = 0.368.
    wavelength = 1.23984e-6 / light.photon_energy
    size_squared = 2 * wavelength * 2.0 / math.tau**2
    density = light.brightness * math.tau * size_squared / 1e6
    assert density == approx(1.744e14 * 100**2 * 2.7**2 * 0.4 * 0.368, rel=2e-3)
    assert light.coherent_fraction == approx(1)


@pytest.mark.parametrize(("emittance", "lowest", "highest"), [(20e-12, 0.85, 1.05), (150e-12, 0.8, 1.0)])
def test_the_brightness_is_near_that_of_sddsbrightness(tmp_path, emittance, lowest, highest):
    """That code convolves the true spectrum and seeks its peak, so the ranges are those of the Gaussians."""
    needs("elegant")
    if not shutil.which("sddsbrightness"):
        pytest.skip("this elegant came without sddsbrightness")
    parameters = {"ex0": ("m", emittance), "Sdelta0": ("", 1e-3), "pCentral": ("", 2.7e9 / ELECTRON_MASS)}
    parameters |= {"Jx": ("", 1), "Jy": ("", 1)}
    columns = dict.fromkeys(("s", "etax", "etay"), ("m", 0)) | {"betax": ("m", 4), "betay": ("m", 2)}
    columns |= dict.fromkeys(("alphax", "alphay", "etaxp", "etayp"), ("", 0))
    lines = ["SDDS1"]
    for kind, entries in (("parameter", parameters), ("column", columns)):
        for name, (unit, _) in entries.items():
            lines.append(f"&{kind} name={name}, {f'units={unit},' if unit else ''} type=double, &end")
    lines += ["&data mode=ascii, &end", *(str(value) for _, value in parameters.values()), "1"]
    lines.append(" ".join(str(value) for _, value in columns.values()))
    (tmp_path / "in").write_text("\n".join(lines) + "\n")
    options = "-harmonics=5 -Krange=start=1,end=2,points=3 -current=0.4 -totalLength=2 -periodLength=0.02"
    arguments = ["sddsbrightness", "in", "out", *options.split(), "-emittanceRatio=0.1"]
    subprocess.run(arguments, cwd=tmp_path, check=True)
    theirs = {column.name: column.data[0] for column in pysdds.read(tmp_path / "out").columns}
    for n in (1, 3, 5, 7, 9):
        ours = harmonic_light(Undulator(), electrons(emittance, 1e-3), n, theirs["K"])
        ratios = ours.brightness / 1e12 / theirs[f"Brightness{n}"]
        assert lowest < ratios.min() <= ratios.max() < highest


def test_the_best_harmonic_is_taken_within_the_undulators_k():
    first = 949.6 * 2.7**2 / 6
    light = brightest_light(Undulator(), electrons(150e-12, 1e-3), first * np.array([0.99, 1.01, 2.95, 3.01]))
    assert light.harmonic.tolist() == [0, 1, 0, 3]
    assert light.k[1] == approx(math.sqrt(6 / 1.01 - 2), rel=1e-3)


def test_the_sources_are_those_of_pyats_optics():
    """The spaces of this ring have dispersion and no waist, and the last runs up to the ring's end."""
    ring = fodo()
    found = compare_rings([ring, ring], shortest_straight=0.4, coupling=0.05).rings[0]
    assert len(found.sources) == 40
    assert found.free_length == approx(16)
    optics = lattice_optics(ring)
    sliced = converged_pyat(ring).sbreak([source.s for source in found.sources])
    at_centres = sliced.get_optics("sbreak")[2]
    gamma = (1 + at_centres.alpha**2) / at_centres.beta
    emittances = optics.emittance * np.array([1, 0.05])
    from_spread = optics.energy_spread * at_centres.dispersion
    sizes = np.sqrt(emittances * at_centres.beta + from_spread[:, ::2] ** 2)
    divergences = np.sqrt(emittances * gamma + from_spread[:, 1::2] ** 2)
    assert np.array([(each.size_x, each.size_y) for each in found.sources]) == approx(sizes, rel=1e-5)
    ours = np.array([(each.divergence_x, each.divergence_y) for each in found.sources])
    assert ours == approx(divergences, rel=1e-5)
    assert found.spectrum is None


def test_the_json_has_each_ring_at_its_own_energy():
    first, second = json.loads(command("compare", HOST, HOST, "--energy-gev", "2=2.4", "--json").stdout)[
        "rings"
    ]
    assert (first["energy"], second["energy"]) == (1.2e9, 2.4e9)
    source = second["sources"][0]
    assert source["size_y"] * source["divergence_y"] == approx(0.1 * first["emittance"])


def test_an_open_undulator_does_not_split_a_straight(host):
    def as_bend(e):
        return [Element("id", "bend", e.length) if e.name == "dstr" else e]

    found = compare_rings([host, replace(host, line=host.line.rebuilt(as_bend))]).rings[1]
    assert [source.s for source in found.sources] == approx(17.94 * np.arange(8))
    assert found.sources[0].length == approx(3)


@pytest.mark.long
def test_the_floor_shift_is_that_of_madxs_survey(host):
    period = host.line.elements
    longer = tuple(replace(e, length=1.503) if e.name == "dstr" else e for e in period)
    other = Lattice(Line("other", (*longer, *period * 3)), host.energy, 2)
    found = compare_rings([host, other])
    points = []
    for ring in found.rings:
        with to_madx(ring.lattice) as engine:
            table = engine.survey()
            s = [source.s for source in ring.sources]
            plan = np.column_stack([np.interp(s, table.s, table.z), np.interp(s, table.s, table.x)])
        points.append(plan - plan.mean(axis=0))
    turn, _ = orthogonal_procrustes(points[1], points[0])
    expected = np.linalg.norm(points[1] @ turn - points[0], axis=1).max()
    assert expected > 1e-3
    assert [ring.floor_shift for ring in found.rings] == approx([0, expected], abs=1e-8)


def test_the_shift_needs_neither_the_same_start_nor_undivided_straights(host):
    row = host.whole().line.elements
    half = next(e for e in row if e.name == "dstr")
    longer = tuple(replace(e, length=2.25) if e.name == "dstr" else e for e in row)
    piece = replace(half, length=2.2)
    middle = Element("q", "quadrupole", 0.1, kn=(0, 1e-3))
    divided = (middle, piece, *longer[1:-1], piece)
    cut = len(row) // 3
    rows = longer, divided, longer[cut:] + longer[:cut]
    assert (row[0].name, row[-1].name) == ("dstr", "dstr")
    found = compare_rings([Lattice(Line("ring", each), host.energy) for each in rows])
    assert [len(ring.sources) for ring in found.rings] == [8, 9, 8]
    assert [ring.floor_shift for ring in found.rings] == approx([0, 0, 0], abs=1e-9)


@pytest.mark.long
def test_a_current_brings_the_scattering_of_lifetime(host):
    low = replace(host, energy=0.6e9)
    cold, warm = (compare_rings([low, host], current=current).rings[0] for current in (None, 0.5))
    beam = beam_lifetime(low, 0.5, acceptance=0.02)
    assert warm.beam["emittance_x"] == approx(beam.emittance_x, rel=1e-6)
    growth = beam.emittance_x / cold.figures["emittance"]
    assert growth > 1.5
    assert warm.sources[0].size_y == approx(cold.sources[0].size_y * math.sqrt(growth))
    assert warm.spectrum.flux[0] == approx(5 * cold.spectrum.flux[0])
    assert warm.spectrum.coherent_fraction[0] < cold.spectrum.coherent_fraction[0] / 1.1


def test_a_ring_without_straights_is_compared_and_says_so(host):
    found = compare_rings({"arcs": host, "cells": fodo()})
    cells = found.rings[1]
    assert (cells.sources, cells.floor_shift, cells.light) == ([], None, None)
    assert found.notes == ["cells has no straight of 2 m or more."]


def test_the_optics_are_those_of_the_first_arc_that_differs(host):
    period = host.line.elements
    changed = tuple(replace(e, kn=(0, 1.01 * e.kn[1])) if e.name == "q3" else e for e in period)
    other = Lattice(Line("other", (*period * 2, *changed, *period * 5)), host.energy)
    axis = plots.plot_comparison(compare_rings([host, other])).axes[0]
    assert axis.get_xlim() == approx((2 * host.line.length, 3 * host.line.length))


def test_the_optics_share_their_scales(host):
    axes = plots.plot_comparison(compare_rings([host, fodo()])).axes
    for one, other in (axes[:2], axes[2:]):
        assert (one.get_xlim(), one.get_ylim()) == (other.get_xlim(), other.get_ylim())


@pytest.mark.long
def test_the_command_reads_each_ring_at_its_energy_and_keeps_names_as_text(tmp_path):
    odd = shutil.copy(HOST, tmp_path / "_<b>$x^$.opa")
    page = tmp_path / "rings.html"
    data = json.loads(command("compare", HOST, odd, "--energy-gev", "2=2.4", "-o", page, "--json").stdout)
    alone = json.loads(command("optics", HOST, "--json").stdout)
    first, second = data["rings"]
    assert {key: first[key] for key in alone} == alone
    assert second["emittance"] == approx(4 * first["emittance"])
    assert second["floor_shift"] == approx(0, abs=1e-9)
    assert data["summary"].startswith("host has the lowest emittance")
    text = page.read_text(encoding="utf-8")
    assert "_&lt;b&gt;$x^$" in text
    assert "<b>" not in text


def test_a_released_study_goes_to_the_ring_of_its_name(host):
    other = replace(host, line=replace(host.line, name="other"))
    found = compare_rings([other, host], studies=[RELEASED_STUDY])
    studies = [ring["errors"] for ring in found.as_dict()["rings"]]
    assert studies[0] is None
    assert studies[1]["figures"]["orbit_x"]["median"] == approx(6.7362e-5, rel=1e-4)
    assert "<td>-</td><td>67.4</td>" in found._repr_html_()
    assert "seems to be of another ring" in found.notes[0]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "2 to 6 rings"),
        ([HOST] * 6, "not 7"),
        ([SLS2], "sls2: 'sls2' bends by"),
        ([HOST, "--lifetime"], "needs a current"),
        ([HOST, "--fill", 0.5], "does not apply"),
        ([HOST, "--energy-gev", "3=2"], "rings are 1 to 2"),
        ([HOST, "--energy-gev", "1", "--energy-gev", "2"], "N=VALUE"),
        ([HOST, "--energy-gev", "3", "--energy-gev", "1=1", "--energy-gev", "2=2"], "3 is for no ring"),
        ([HOST, "--energy-gev", "high"], "--energy-gev: 'high'"),
        ([HOST, "--undulator-length-m", 0.1], "ten periods"),
        ([HOST, "--photon-kev", "nan"], "photon energy"),
        ([HOST, "--errors", LATTICES], "no NAME.errors.json"),
        ([HOST, "--errors", RELEASED_STUDY], "N=FOLDER"),
        ([HOST, "--errors", RELEASED_STUDY / "seed_1.json"], "not the report of a study"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(tmp_path, arguments, cause):
    assert cause in command("compare", HOST, *arguments, "-o", tmp_path / "a.html", status=2).stderr
    assert not list(tmp_path.iterdir())


def test_one_ring_is_no_list(host):
    with pytest.raises(InputError, match="a list or a dict"):
        compare_rings(host)


@pytest.mark.long
def test_aperture_and_lifetime_are_those_of_their_own_commands():
    ring = steerable()
    found = compare_rings([ring, ring], current=0.2, aperture=True, lifetime=True).rings[1]
    assert found.lifetime.touschek_lifetime == approx(beam_lifetime(ring, 0.2).touschek_lifetime)
    alone = track_aperture(ring, rays=3, maps=False)
    assert (found.aperture["x_high"], found.aperture["y"]) == approx((alone.x[0], alone.y[1]), rel=0.03)
