"""How a ring is run: the bunch against mbtrack2, the gas against Xcoll, and undulators against pyAT."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.constants import c, k as boltzmann

from mathieu_bridge import Element, InputError, lattice_optics, load_design, read_lattice, save_design
from mathieu_bridge.exporters import to_madx, to_pyat
from mathieu_bridge.lattice import rf
from mathieu_bridge.rings import Operation, Undulators, compare_rings
from mathieu_bridge.studies.lifetime import stored_beam
from mathieu_bridge.studies.operated_ring import as_run
from mathieu_bridge.studies.pyat_tracking import pyat_ring
from mathieu_bridge.tracking import track
from mathieu_bridge.tracking.momentum import RadiatingRing
from mathieu_bridge.validation import study_errors, track_aperture
from support import CASES, LATTICES, NO_ERRORS, command, steerable

HOST = LATTICES / "host.opa"
MACHINE = LATTICES / "machine-288m.toml"
UNDULATORS = Undulators((1, 3, 4), period=0.02, length=2.0, k=2.0, gap=0.005)
TABLE = """
[operation]
current_ma = 400
fill = 0.9
emittance_y_pm = 10
harmonic_cavity = 3
chamber_radius_mm = 9
pressure_nbar = 0.001

[[operation.undulators]]
straights = [1, 3, 4]
period_mm = 20
length_m = 2
k = 2
gap_mm = 5
"""


@pytest.fixture(scope="module")
def host():
    return read_lattice(HOST)


def beam(ring, **settings):
    how = Operation(**{"current": 0.2, "acceptance": 0.01, "ibs": False} | settings)
    return stored_beam(as_run(ring, how), how).result


def in_mbtrack2(ring, found):
    """Its equilibrium in our cavities, without beam loading. Its gain is V cos θ."""
    import mbtrack2

    optics = lattice_optics(ring)
    model = mbtrack2.Synchrotron(
        found.harmonic_number,
        mbtrack2.Optics(local_beta=np.ones(2), local_alpha=np.zeros(2), local_dispersion=np.zeros(4)),
        mbtrack2.Electron(),
        L=ring.length,
        E0=ring.energy,
        ac=rf.slip_factor(optics),
        U0=optics.energy_loss,
        sigma_delta=found.energy_spread,
        sigma_0=found.bunch_length / c,
    )
    cavities = []
    for each in found.cavities:
        cavity = mbtrack2.CavityResonator(model, each["harmonic"] / found.harmonic_number, 1, 1e4, 5e3, 0)
        cavity.Vg, cavity.theta_g = each["voltage"], each["phase"] - math.pi / 2
        cavities.append(cavity)
    reach = 8 * found.bunch_length
    theirs = mbtrack2.BeamLoadingEquilibrium(model, cavities, 0, B1=-reach, B2=reach)
    theirs.update_rho()
    return theirs


@pytest.mark.parametrize("ibs", [False, True])
def test_a_flat_potential_gives_the_bunch_of_mbtrack2(host, ibs):
    found = beam(host, harmonic_cavity=3, voltage=4e5, ibs=ibs, fill=0.02, emittance_y=2e-12)
    theirs = in_mbtrack2(host, found)
    assert (found.energy_spread > 1.05 * lattice_optics(host).energy_spread) == ibs
    assert theirs.energy_balance() == approx(0, abs=1e-3)
    centre = np.zeros(1)
    assert (theirs.dV(centre), theirs.ddV(centre)) == (approx(0, abs=1), approx(0, abs=10))
    assert found.bunch_length == approx(theirs.std_rho(), rel=1e-4)
    assert found.emittance_y == 2e-12


def test_the_scattering_follows_the_profile_of_mbtrack2(host):
    flat, plain = (beam(host, harmonic_cavity=order, voltage=4e5) for order in (3, None))
    stretch = flat.bunch_length / plain.bunch_length
    assert flat.touschek_lifetime / plain.touschek_lifetime == approx(
        stretch * in_mbtrack2(host, flat).R_factor, rel=1e-4
    )


@pytest.mark.parametrize("voltage", [None, 0.45e6])
def test_a_files_harmonic_cavity_acts_at_any_main_voltage(voltage):
    ring = read_lattice(CASES / "studies" / "harmonic_cavity.madx")
    found = beam(ring, voltage=voltage, acceptance=0.004)
    main, third = found.cavities
    assert (main["voltage"], third) == (voltage or 5e5, {"harmonic": 150, "voltage": 1.4e5, "phase": 0})
    assert found.bunch_length == approx(in_mbtrack2(ring, found).std_rho(), rel=1e-4)


def test_the_bucket_with_a_harmonic_cavity_is_that_of_pyat_and_of_our_tracker(host):
    optics = lattice_optics(host)
    cavities = rf.working_rf(host, optics, Operation(harmonic_cavity=2, voltage=6e4))
    high = rf.momentum_acceptance(optics, *cavities)[1]
    assert 1.1 * high < rf.momentum_acceptance(optics, rf.working_cavity(host, optics, 6e4, None))[1]
    ring = rf.with_working_rf(host, *cavities, lumped_loss=False)
    start = np.outer(np.eye(6)[4], [0.96 * high, 1.06 * high])
    turns = round(3 * rf.synchrotron_period(optics, *cavities))
    theirs = np.array(start, order="F")
    to_pyat(ring).enable_6d(copy=True).track(theirs, turns, in_place=True)
    for end in (theirs, RadiatingRing(host, cavities, 0.0, 1).turn.run(start, turns).particles):
        is_held = np.isfinite(end[0]) & (np.abs(end[5]) < ring.length / cavities[0].harmonic)
        assert is_held.tolist() == [True, False]
    found = beam(host, harmonic_cavity=2, voltage=6e4, acceptance=None, turns=turns)
    assert (found.rf_bucket[1], np.mean(found.acceptance.high)) == approx((high, high), rel=0.05)


def test_the_gas_lifetimes_are_those_of_xcolls_cross_sections(host):
    """The chamber is so narrow that it sets the acceptance. The optics and the walls are taken in pyAT."""
    sections = pytest.importorskip("xcoll.beamgas.cross_sections", reason='needs pip install ".[xsuite]"')
    radius, pressure = 0.002, 1e-7
    found = beam(host, chamber_radius=radius, pressure=pressure)
    ring = to_pyat(host).disable_6d(copy=True)
    largest = ring.get_optics(range(len(ring)))[2].beta.max(axis=0)
    beta = ring.slice(slices=4000).get_optics(range(4000))[2]
    beta_x, beta_y = np.trapezoid(beta.beta, beta.s_pos, axis=0) / beta.s_pos[-1]
    azimuth = np.linspace(0, math.pi, 16, endpoint=False)
    angles = radius / np.sqrt(
        beta_x * largest[0] * np.cos(azimuth) ** 2 + beta_y * largest[1] * np.sin(azimuth) ** 2
    )
    elastic = bremsstrahlung = 0
    for z in (6, 8):
        for angle in angles:
            scattering = sections.CoulombScatteringCalculator(z, host.energy, theta_lim=(angle, 0.05))
            elastic += scattering.compute_xsec() / len(angles)
        bremsstrahlung += sections.BremsstrahlungCalculator(z, host.energy, 0.01 * host.energy).compute_xsec()
    met = pressure / (boltzmann * 293.15) * c
    assert found.gas_lifetimes["elastic"] == approx(1 / (met * elastic), rel=0.03)
    assert found.gas_lifetimes["bremsstrahlung"] == approx(1 / (met * bremsstrahlung), rel=0.02)
    assert 1 / found.lifetime == approx(
        1 / found.touschek_lifetime + met * (elastic + bremsstrahlung), rel=0.03
    )


def test_boussards_limit():
    found = beam(load_design(MACHINE), current=0.4)
    assert found.microwave_limit == approx(0.035, abs=0.0005)
    peak = 0.4 * 288 / found.bunches / (math.sqrt(math.tau) * found.bunch_length)
    assert found.microwave_limit == approx(
        math.tau * 7.565e-5 * 2.4e9 * found.energy_spread**2 / peak, rel=1e-3
    )


def test_undulators_act_as_in_pyat_and_the_tunes_are_restored(host):
    ring = as_run(host, Operation(undulators=[UNDULATORS]))
    bare, ours = lattice_optics(host), lattice_optics(ring)
    in_pyat = to_pyat(ring).disable_6d(copy=True)
    theirs = in_pyat.radiation_parameters()
    field = 2 / (0.9337 * 2)  # K = 0.9337 B[T] λ[cm]
    loss = 633 * (host.energy / 1e9) ** 2 * field**2 * 3 * 2.0
    assert theirs.U0 - bare.energy_loss == approx(loss, rel=2e-3)
    assert (ours.energy_loss, ours.emittance, ours.energy_spread, ours.damping_time_x) == approx(
        (theirs.U0, theirs.emittances[0], theirs.sigma_e, theirs.Tau[0]), rel=2e-3, abs=0
    )
    for engine in (in_pyat, pyat_ring(ring)):
        assert engine.get_tune() == approx([bare.tune_x % 1, bare.tune_y % 1], abs=2e-5)
    assert ring.length == approx(host.length, abs=1e-9)
    start = np.array([1e-3, 0, 1e-3, 0, 0.005, 0])
    end = in_pyat.track(start.copy(), 10)[0][:4, 0, 0, -1]
    assert track(ring, start, 10)[:4] == approx(end, abs=2e-6)
    assert pyat_ring(ring).track(start.copy(), 10)[0][:4, 0, 0, -1] == approx(end, abs=2e-6)


def test_the_chamber_and_the_gaps_bound_the_aperture(host):
    found = track_aperture(
        host, 200, 3, maps=False, undulators=[replace(UNDULATORS, gap=0.002)], chamber_radius=0.004
    )
    ring = to_pyat(as_run(host, Operation(undulators=[UNDULATORS]))).disable_6d(copy=True)
    beta = ring.get_optics(range(len(ring)))[2].beta
    at_gaps = max(
        beta[(index + side) % len(ring), 1]
        for index in ring.get_uint32_index("undulator*")
        for side in (0, 1)
    )
    assert found.y[1] == approx(0.001 * math.sqrt(beta[0, 1] / at_gaps), rel=0.03)
    assert found.x[0] == approx(0.004 * math.sqrt(beta[0, 0] / beta[:, 0].max()), rel=0.1)


def test_a_cell_file_keeps_its_operation_and_exports_its_walls(tmp_path):
    (tmp_path / "ring.toml").write_text(MACHINE.read_text() + TABLE)
    design = load_design(tmp_path / "ring.toml")
    assert design.operation == Operation(
        current=0.4,
        fill=0.9,
        emittance_y=1e-11,
        harmonic_cavity=3,
        chamber_radius=0.009,
        pressure=1e-7,
        undulators=[UNDULATORS],
    )
    save_design(design, tmp_path / "copy.toml")
    assert load_design(tmp_path / "copy.toml") == design != replace(design, operation=None)
    with to_madx(design) as madx:
        elements = list(madx.sequence.machine.expanded_elements)
        assert {each.aperture[0] for each in elements if each.base_type.name == "quadrupole"} == {0.009}
        assert min(each.aperture[1] for each in elements if each.get("apertype") == "rectangle") == 0.0025
    (cavity,) = (each for each in design.lattice if each.voltage)
    assert cavity.voltage * math.sin(cavity.phase) == approx(design.ring_optics.energy_loss)
    assert design.ring_optics.energy_loss > 1.05 * load_design(MACHINE).ring_optics.energy_loss


def test_options_go_before_the_table(host, tmp_path):
    (tmp_path / "run.toml").write_text(TABLE)
    words = "lifetime", HOST, "--operation", tmp_path / "run.toml", "--acceptance", 0.01, "--no-ibs"
    row = "straights=[2], period_mm=30, length_m=1.5, k=3, gap_mm=8"
    found = json.loads(command(*words, "--coupling", 0.02, "--undulators", row, "--json").stdout)
    undulators = [Undulators([2], 0.03, 1.5, 3, 0.008)]
    settings = {"fill": 0.9, "harmonic_cavity": 3, "chamber_radius": 0.009, "pressure": 1e-7}
    expected = beam(host, current=0.4, coupling=0.02, undulators=undulators, **settings)
    keys = "emittance_y", "bunch_length", "gas_lifetime", "lifetime", "microwave_limit"
    assert [found[key] for key in keys] == approx([getattr(expected, key) for key in keys], abs=0)
    assert "times the RF frequency" in str(expected._repr_html_())
    refusal = command(*words, "--undulators", "straights=[2], k=3", status=2).stderr
    assert "Entry 1 of [[operation.undulators]]: period_mm: it is missing" in refusal


def test_compared_rings_get_the_first_ones_vertical_emittance(host):
    rings = [host, replace(host, energy=1.2 * host.energy)]

    def vertical(**settings):
        return [ring.beam["emittance_y"] for ring in compare_rings(rings, **settings).rings]

    first, second = compare_rings(rings, current=0.3, harmonic_cavity=3).rings
    assert (
        second.beam["emittance_y"]
        == first.beam["emittance_y"]
        == approx(0.1 * first.beam["emittance_x"], abs=0)
    )
    assert first.beam["microwave_limit"] == approx(
        beam(host, current=0.3, harmonic_cavity=3, ibs=True).microwave_limit
    )
    assert vertical(emittance_y=8e-12) == [8e-12, 8e-12]
    low, high = vertical(coupling=0.1)
    assert high / low == approx(1.44)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"voltage": 2e4}, r"0.02: the ring loses 0.02619 MeV"),
        ({"voltage": 2.8e4, "harmonic_cavity": 3}, r"must give 0.02947 MeV a turn, and it has 0.028 MV"),
        ({"voltage": 2.8e4, "undulators": [UNDULATORS]}, r"0.028: the ring loses 0.03"),
        ({"undulators": [replace(UNDULATORS, length=3.5)]}, r"3.5 m is too long: straight 1 has 3 m"),
        ({"undulators": [replace(UNDULATORS, straights=[9])]}, r"Straight 9 .* has 8"),
        ({"undulators": [UNDULATORS, UNDULATORS]}, r"Straight 1 is not free"),
        ({"emittance_y": 1e-6}, r"1e\+06 pm is above the ring's natural emittance of \d"),
        ({"emittance_y": 1e-11, "coupling": 0.1}, r"keep one"),
        ({"harmonic_cavity": 2.5}, r"harmonic_cavity"),
        ({"chamber_radius": 9}, r"chamber_radius_mm = 9000: give 0.1 to 1000"),
        ({"current": None}, r"needs a current"),
    ],
)
def test_an_impossible_setting_is_refused_with_its_numbers(host, settings, message):
    with pytest.raises(InputError, match=message):
        beam(host, **settings)


def test_an_undulator_takes_the_place_of_idle_elements_only(host):
    how = Operation(undulators=[replace(UNDULATORS, straights=[2])])
    middle = host.line.length
    assert "bpm" not in {
        each.name
        for each in as_run(host.whole().inserted(Element("bpm", "monitor", 0.1), middle), how)
        if each.kind == "monitor"
    }
    with pytest.raises(InputError, match="where 'kick' stands"):
        as_run(host.whole().inserted(Element("kick", "corrector", hkick=1e-6), middle), how)


@pytest.mark.long
def test_a_study_of_errors_keeps_its_operation(tmp_path):
    how = Operation(current=0.1, emittance_y=2e-11, harmonic_cavity=3, chamber_radius=0.005, pressure=1e-7)
    options = {"errors": NO_ERRORS, "turns": 30, "correct": "orbit", "workers": 1}
    study_errors(steerable(), tmp_path, 1, operation=how, **options)
    study = study_errors(steerable(), tmp_path, 2, **options)
    new = study.seeds[1].figures
    assert new["aperture_y"] < 0.005
    assert new["lifetime"] == approx(study.ideal["lifetime"], rel=0.1)
    assert 1 / new["lifetime"] == approx(1 / new["touschek_lifetime"] + 1 / new["gas_lifetime"])
    with pytest.raises(InputError, match="differs in its operation"):
        study_errors(steerable(), tmp_path, 2, operation=Operation(chamber_radius=0.005), **options)


@pytest.mark.long
def test_an_upgrade_is_judged_and_written_as_it_is_run(tmp_path):
    words = "--harmonics", 4, "--gaps", 0, "--aperture-share", 0, "--format", "madx", "--json"
    run = "--energy-gev", 3, "--current-ma", 100, "--chamber-radius-mm", 3, "--rf-voltage-mv", 2
    data = json.loads(command("upgrade", HOST, "-o", tmp_path, *words, *run).stdout)
    before, after = data["with_current"].values()
    assert after["emittance_x"] < 0.95 * before["emittance_x"]
    assert (after["emittance_y"], after["rf_voltage"]) == (before["emittance_y"], 2e6)
    assert max(data["aperture"][side]["x_high"] for side in ("before", "after")) < 0.003
    written = read_lattice(tmp_path / "host_upgraded.madx")
    assert {each.aperture for each in written if each.angle} == {(0.003, 0.003)}


@pytest.mark.long
def test_a_search_counts_the_chamber_and_saves_it(tmp_path):
    words = "--for", "aperture", "--evaluations", 24, "--workers", 1, "--chamber-radius-mm", 0.3
    save_design(load_design(LATTICES / "ring96.toml", slices=16), tmp_path / "in.toml")
    text = command("optimise", tmp_path / "in.toml", "-o", tmp_path / "out.toml", *words).stdout
    assert load_design(tmp_path / "out.toml").operation == Operation(chamber_radius=3e-4)
    sizes = next(line for line in text.splitlines() if line.startswith("y ")).split()[1:]
    assert max(map(float, sizes)) <= 0.3


@pytest.mark.long
def test_the_engines_confirm_a_design_with_its_undulators(tmp_path):
    """That in straight 1 stands in two halves, in which pyAT radiates over two steps too many."""
    (tmp_path / "ring.toml").write_text(MACHINE.read_text() + TABLE)
    text = command("run", tmp_path / "ring.toml", "-o", tmp_path / "out", "--format", "json").stdout
    assert "The nonlinear terms are not checked" in text
