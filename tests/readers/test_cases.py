"""Small files as people write them. Each expected value is from the file's own code."""

import importlib.util
import json
import warnings

import at
import numpy as np
import pytest
import scipy.io
from pytest import approx

from mathieu_bridge import EngineError, InputError, lattice_optics, read_lattice, twiss
from mathieu_bridge.exporters import write_lattice
from mathieu_bridge.support import bounds
from mathieu_bridge.validation import convert
from support import CASES, call, command, madx


def case(name):
    if name.startswith("xsuite") and not importlib.util.find_spec("xtrack"):
        pytest.skip('needs the extra: pip install ".[xsuite]"')
    return CASES / name


def digits(*texts):
    return [approx(float(text), abs=0.6 * 10.0 ** -len(text.partition(".")[2])) for text in texts]


TUNES = {
    "xsuite/edges_off.json": ("4.082642", "2.283987"),
    "xsuite/knl_rel.xsuite.json": ("3.813074", "2.678714"),
    "xsuite/rbend.xsuite.json": ("3.823040", "2.680677"),
    "xsuite/thick_slices.xsuite.json": ("3.819066", "2.677859"),
    "xsuite/env.xsuite.json": ("3.819066", "2.677859"),
    "xsuite/aperture.xsuite.json": ("3.819066", "2.677859"),
    # pyAT prints 3.646: it counts the small step back in phase at the rotation as a turn. MAD-X does not.
    "at/marker_with_r1.mat": ("3.76329", "2.64623"),
    "at/exact_rect_gradient.json": ("3.41404", "3.66065"),
    "at/exact_rectbend.json": ("3.9170", "4.2634"),
    "at/wiggler_on.json": ("3.91698", "4.27503"),
    "at/wiggler_off.json": ("3.91698", "4.26336"),
    "at/thering.mat": ("3.91698", "4.26336"),
    "at/toy.repr": ("3.91698", "4.26336"),
    "madx/dipedge.madx": ("3.8190659", "2.6778595"),
    "madx/makethin.madx": ("3.8194201", "2.6777242"),
    "madx/bare_stop.madx": ("3.8190659", "2.6778595"),
    "madx/separator_off.madx": ("3.825097", "2.683152"),
    "madx/range.madx": ("0.309576", "0.224912"),
}


@pytest.mark.parametrize("name", TUNES)
def test_tunes(name):
    lattice = read_lattice(case(name))
    optics = lattice_optics(lattice)
    assert [optics.tune_x, optics.tune_y] == digits(*TUNES[name])
    assert [loss.text for loss in lattice.losses if loss.changes_optics] == []


@pytest.mark.parametrize(
    ("name", "options", "tunes"),
    [
        ("at/no_energy.mat", {"energy": 1.9e9}, ("3.91698", "4.26336")),
        ("madx/no_beam.madx", {"energy": 1.7e9}, ("3.819066", "2.677859")),
        ("madx/other_suffix.seqx", {"energy": 1.7e9}, ("3.819066", "2.677859")),
        (
            "madx/split_sequence.seq",
            {"strengths": CASES / "madx/split_strengths.madx"},
            ("2.944639", "3.144295"),
        ),
    ],
)
def test_files_that_need_an_option_then_give_no_warning(name, options, tunes):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        optics = lattice_optics(read_lattice(case(name), **options))
    assert [optics.tune_x, optics.tune_y] == digits(*tunes)


def test_strengths_also_reach_a_sequence_that_takes_them_at_once(tmp_path):
    (tmp_path / "a.seq").write_text(case("madx/split_sequence.seq").read_text().replace(":=", "="))
    printed = command(
        "optics", tmp_path / "a.seq", "--strengths", CASES / "madx/split_strengths.madx", "--json"
    )
    assert json.loads(printed.stdout)["tune_x"] == approx(2.944639, abs=1e-6)


def test_an_option_names_the_format(tmp_path):
    (tmp_path / "ring.m").write_text(case("madx/base.madx").read_text())
    command("convert", tmp_path / "ring.m", tmp_path / "ring.txt", "--from", "madx", "--to", "json")
    assert at.load_json(tmp_path / "ring.txt").get_tune() == approx((0.819066, 0.677859), abs=1e-6)
    assert read_lattice(tmp_path / "ring.txt").length == approx(70.4)


@pytest.mark.parametrize("suffix", [".json", ".mat"])
def test_a_cavity_without_harmonic_number_or_energy(suffix, tmp_path):
    content = json.loads(case("at/plain.json").read_text())
    for element in content["elements"]:
        element.pop("HarmNumber", None)
        element.pop("Energy", None)
    del content["properties"]["harmonic_number"]
    if suffix == ".json":
        (tmp_path / "a.json").write_text(json.dumps(content))
    else:
        cells = np.array(content["elements"] * 12, dtype=object)[:, None]
        scipy.io.savemat(tmp_path / "a.mat", {"MYRING": cells, "GLOBVAL": {"E0": 1.9e9}, "note": "text"})
    lattice = read_lattice(tmp_path / f"a{suffix}")
    assert (lattice.energy, lattice.line.elements[-1].harmonic) == (1.9e9, 132)


def test_radiation_of_wigglers_and_lumped_losses():
    assert lattice_optics(read_lattice(case("at/wiggler_on.json"))).energy_loss == approx(292.9e3, abs=50)
    optics = lattice_optics(read_lattice(case("at/energy_loss_4d.json")))
    assert (optics.emittance * 1e9, optics.energy_loss / 1e3) == approx((176.8, 394.4), abs=0.05)


def test_vertical_bends_give_the_emittance_that_the_engines_converge_to(tmp_path):
    """EMIT and pyAT's envelope sample a bend only at its ends: on whole bends they give 69.5 and 52 pm."""
    source = case("madx/vertical_bends.madx")
    ours = lattice_optics(read_lattice(source)).emittance_y
    pieces = "u: sbend, l=0.1/32, angle=0.03/32, tilt=pi/2; d: u, angle=-0.03/32;"
    text = source.read_text().replace(
        "loop: line=(16*unit, vu, vd, vd, vu,", f"{pieces} loop: line=(16*unit, 32*u, 64*d, 32*u,"
    )
    with madx(text + "beam, radiate; emit;") as engine:
        assert engine.table.emitsumm.ey[0] == approx(ours, rel=2e-3, abs=0)
    assert ours == approx(34.86e-12, rel=1e-3, abs=0)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("at/no_energy.mat", ["`energy=`"]),
        ("madx/mad8_style.mad", ["MAD8", "End each statement with a ;"]),
        ("madx/huge.madx", ["1000000000 elements, past the limit"]),
    ],
)
def test_a_refusal_says_what_to_do(name, words):
    with pytest.raises(InputError) as caught:
        read_lattice(case(name))
    assert [word for word in words if word not in str(caught.value)] == []


def test_an_endless_script_is_stopped(tmp_path, monkeypatch):
    monkeypatch.setattr(bounds, "MADX_SCRIPT_SECONDS", 1)
    (tmp_path / "a.madx").write_text("option, -info;\nn = 0;\nwhile (n < 1) {\nn = n - 1;\n}\n")
    with pytest.raises(EngineError, match="stopped after 1 s"):
        read_lattice(tmp_path / "a.madx")


@pytest.mark.parametrize(
    ("name", "suffix"),
    [
        ("madx/hkick.madx", ".json"),
        ("madx/killed_fringe.madx", ".json"),
        ("madx/low_beta.madx", ".json"),
        ("madx/range.madx", ".json"),
        ("at/strong_sextupoles.json", ".json"),
        ("at/energy_loss_4d.json", ".json"),
        ("at/wiggler_on.json", ".madx"),
        ("at/exact_rect_gradient.json", ".madx"),
        ("xsuite/plain.xsuite.json", ".madx"),
        ("xsuite/rbend.xsuite.json", ".madx"),
        ("xsuite/thick_slices.xsuite.json", ".xsuite.json"),
        ("madx/low_alpha.madx", ".xsuite.json"),
        ("madx/high_chroma.madx", ".xsuite.json"),
    ],
)
@pytest.mark.long
def test_a_right_conversion_passes(name, suffix, tmp_path):
    if suffix == ".xsuite.json":
        pytest.importorskip("xtrack", reason='needs the extra: pip install ".[xsuite]"')
    report = convert(case(name), tmp_path / f"a{suffix}").report
    assert report.passed, report.problems
    tunes = [row for row in report.against_source if row.key.startswith("tune")]
    assert [row.result for row in tunes] == approx([row.source for row in tunes], abs=2e-6)
    assert len(tunes) == 2


@pytest.mark.long
def test_a_thin_ring_goes_to_pyat_only_by_force_since_its_faces_damp(tmp_path):
    with pytest.raises(InputError, match=r"adds nothing to I4.*emittance changes by 14.9 %"):
        convert(case("madx/makethin.madx"), tmp_path / "a.json")
    assert convert(case("madx/makethin.madx"), tmp_path / "a.json", force=True).report.passed


@pytest.mark.long
def test_a_madx_ring_keeps_its_chromaticity_in_pyat(tmp_path):
    command("convert", case("madx/base.madx"), tmp_path / "a.json")
    assert at.load_lattice(tmp_path / "a.json").get_chrom() == approx((5.5627, 5.0112), abs=1e-4)
    said = command("convert", case("madx/base.madx"), tmp_path / "a.json", "--hamiltonian", "expanded").stdout
    assert at.load_lattice(tmp_path / "a.json").get_chrom() == approx((4.924, 4.758), abs=1e-3)
    assert said.startswith("CHANGED")
    assert "chromaticity x goes from 5.56271 to 4.92366" in said


@pytest.mark.long
def test_named_sextupoles_restore_the_chromaticity(tmp_path):
    said = command("convert", case("at/plain.json"), tmp_path / "a.madx").stdout
    assert "from 7.22264 to 8.27469" in said
    assert "--retune-chromaticity" in said
    command("convert", case("at/plain.json"), tmp_path / "a.madx", "--retune-chromaticity", "sf,sd")
    with madx(f"{call(tmp_path / 'a.madx')} rf, volt=0; use, sequence=toy; twiss;") as engine:
        assert (engine.table.summ.dq1[0], engine.table.summ.dq2[0]) == approx((7.2226, 3.0119), abs=1e-4)


def test_optics_labels_both_chromaticities():
    said = " ".join(command("optics", case("at/plain.json")).stdout.split())
    assert "chromaticity x, exact 8.2746" in said
    assert "code pyAT tune x 3.9169" in said
    assert "chromaticity x 7.2226" in said


def test_a_rounded_frequency_goes_to_the_nearest_harmonic(tmp_path):
    said = command("convert", case("madx/rounded_rf.madx"), tmp_path / "a.json").stdout
    assert "500 MHz goes to the nearest harmonic, 117" in said
    ring = at.load_lattice(tmp_path / "a.json").enable_6d(copy=True)
    assert ring.find_orbit6()[0][4] == approx(0, abs=1e-4)


def test_protons_are_listed(tmp_path):
    report = convert(case("xsuite/protons.xsuite.json"), tmp_path / "a.madx").report
    assert report.summary.startswith("CHANGED")
    assert "the proton beam" in report.changes[0]


@pytest.mark.parametrize("suffix", [".json", ".madx"])
def test_a_rolled_corrector_kicks_vertically(suffix, tmp_path):
    report = convert(case("at/rolled_corrector.mat"), tmp_path / f"a{suffix}").report
    orbit = {row.key: row.result for row in report.against_source}
    assert abs(orbit["orbit_y"]) == approx(0.28e-3, abs=5e-6)
    assert abs(orbit["orbit_x"]) < 1e-6


def test_an_aperture_given_by_its_axes_still_stops_particles(tmp_path):
    ring = at.load_lattice(
        write_lattice(read_lattice(case("at/aperture_axes.mat")), tmp_path / "a.json").path
    )
    ends = ring.track(np.asfortranarray([[1e-3, 3e-3], *np.zeros((5, 2))]))[0][0, :, 0, 0]
    assert np.isfinite(ends).tolist() == [True, False]


@pytest.mark.parametrize("name", ["madx/rect_aperture.madx", "at/rect_aperture.json"])
def test_the_tracked_aperture_is_where_a_rectangular_chamber_scrapes(name):
    found = json.loads(command("aperture", case(name), "--turns", 200, "--rays", 3, "--json").stdout)
    table, elements = twiss(read_lattice(case(name)).whole()), read_lattice(case(name)).whole().line.elements
    ends = [row for index, e in enumerate(elements) if e.rectangle for row in (index - 1, index)]
    box = next(e.rectangle for e in elements if e.rectangle)
    for plane, edge, tracked in (("X", box.x_max, found["x"][0]), ("Y", box.y_max, found["y"][1])):
        beta, alpha = table[f"BET{plane}"].to_numpy(), table[f"ALF{plane}"].to_numpy()
        # A particle that starts without an angle has the invariant gamma times its position squared.
        linear = edge / np.sqrt(beta[ends].max() * (1 + alpha[-1] ** 2) / beta[-1])
        assert tracked == approx(linear, rel=0.1)  # the sextupoles bend the ellipse a little


def test_a_field_that_the_design_lacks_fails_validation():
    said = command("validate", case("madx/damaged.toml"), case("madx/damaged.madx"), status=1).stdout
    assert [key for key in ("k1s", "k3", "knl") if f"{key} of a MAD-X sbend" not in said] == []


@pytest.mark.long
def test_a_long_ring_survives_save_and_call(tmp_path):
    path, saved = (
        write_lattice(read_lattice(case("madx/far_positions.madx")), tmp_path / "a.madx").path,
        tmp_path / "b",
    )
    with madx(f'{call(path)} save, sequence=loop, file="{saved.as_posix()}";'):
        pass
    with madx(f"{call(saved)} beam; use, sequence=loop; twiss;") as engine:
        assert engine.table.twiss.l.min() >= 0


@pytest.mark.parametrize(
    "words", [["optics"], ["twiss", "-o", "t.tfs"], ["aperture", "--turns", 2, "--rays", 2]]
)
def test_commands_refuse_another_rings_figures(words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = case("madx/separator_off.madx").read_text().replace("elseparator,", "elseparator, ex=3,")
    (tmp_path / "a.madx").write_text(text)
    assert "elseparator becomes a drift" in command(*words, "a.madx", status=2).stderr
    assert "elseparator becomes a drift" in command(*words, "a.madx", "--force").stderr


def test_unstable_names_what_was_dropped(tmp_path):
    (tmp_path / "a.madx").write_text(
        "beam, energy=1; d: drift, l=1; x: nllens, knll=0.1, cnll=1; r: line=(d, x);"
    )
    said = command("optics", tmp_path / "a.madx", "--force", status=2).stderr
    assert "unstable" in said
    assert "nllens becomes a drift" in said


def test_an_xsuite_line_with_an_undefined_element(tmp_path):
    pytest.importorskip("xtrack", reason='needs the extra: pip install ".[xsuite]"')
    content = json.loads(case("xsuite/plain.xsuite.json").read_bytes())
    content["element_names"][1] = "typo"
    (tmp_path / "a.xsuite.json").write_text(json.dumps(content))
    with pytest.raises(InputError, match="the element 'typo', which it does not define"):
        read_lattice(tmp_path / "a.xsuite.json")
