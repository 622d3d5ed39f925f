"""AT's files are data: each gives the ring that it holds or is refused with its line, and none runs code."""

import json
import math
import subprocess
import sys

import at
import h5py
import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import InputError, lattice_optics, read_lattice
from mathieu_bridge.codes.lattice_file import LatticeFile
from mathieu_bridge.codes.pyat.loading import load_ring
from mathieu_bridge.exporters import to_pyat, write_lattice
from mathieu_bridge.validation import convert
from support import CASES, command

pytestmark = pytest.mark.filterwarnings("ignore::at.AtWarning")


def loaded(folder, text, name="ring.m", **options):
    (folder / name).write_text(text)
    return load_ring(LatticeFile(folder / name, **options))


def listing(*elements, before=""):
    return f"{before}\nring = {{atringparam('r', 2e9, 1);\n" + ";\n".join(elements) + "};\n"


def json_with(folder, element=(), ring=()):
    content = json.loads((CASES / "at/plain.json").read_text())
    content["elements"][0].update(element)
    content["properties"].update(ring)
    (folder / "ring.json").write_text(json.dumps(content))
    return folder / "ring.json"


@pytest.mark.parametrize(
    "name", ["block_comment.m", "comment_with_brackets.m", "wrapped_line.m", "power.m", "hash_comment.repr"]
)
def test_comments_continued_lines_and_powers(name):
    lattice = read_lattice(CASES / "at" / name)
    assert (lattice.length, lattice.energy) == approx((143.52, 1.2e9), rel=1e-12)
    assert lattice_optics(lattice).tune_x == approx(15.1505, abs=5e-5)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2^3^2", 64),
        ("2^-1*4", 2),
        ("8/4/2 - 1 - 1", -1),
        ("1d-3 + .5 + 1.", 1.501),
        ("sqrt(a)*cos(pi)", -2),
        ("[1 -2]", [1, -2]),
        ("[1 - 2, 3-1]", [-1, 2]),
        ("[a (1) -a +a]", [4, 1, -4, 4]),
        ("[1 2...  it's (so\n 3]", [1, 2, 3]),
        ("[1 2 % it's\n 3 4]'", [[1, 3], [2, 4]]),
        ("[[1. 0.]; [0. 2.]]", [[1, 0], [0, 2]]),
        ("2.^[1 2]./[2 8]", [1, 0.5]),
        ("[zeros(1, 2) a]", [0, 0, 4]),
        ("['50% ' 'it''s...']", "50% it's..."),
        (r"'C:\new\'", "C:\\new\\"),
        ("{{'a', 2}}", ["a", 2]),
    ],
)
def test_a_value_is_what_matlab_makes_of_it(text, value, tmp_path):
    ring = loaded(tmp_path, listing(f"atdrift('d', 1, 'Own', {text})", before="a = 3, a = a + 1 % four"))
    found = ring[0].Own
    assert found == value if isinstance(found, str | list) else found == approx(np.array(value))


def test_a_script_with_variables_and_repeated_cells(tmp_path):
    text = """function [r, other] = lattice(varargin)
    %{
    r = 1;
      %{
      %}
    still a comment
    %}
    q = atquadrupole('q', 0.2, 1.5, 'PolynomB', [0 9 3]);  b = atrbend('b', 1, pi/8);
    half = {q; atsolenoid('s', 0.5, 0.1); b};
    other = {q};
    r = [{atringparam('r', 2e9)}; repmat([half; flipud(half)], 2, 1); atskewquad('k', 0.1, 0.3)];
    """
    ring = loaded(tmp_path, text)
    assert "".join(e.FamName for e in ring) == "qsbbsqqsbbsqk"
    assert ring[0] is not ring[5]
    assert ring[0].PolynomB.tolist() == [0, 1.5, 3]
    assert (ring[1].PassMethod, ring[1].K, ring[2].ExitAngle) == ("SolenoidLinearPass", 0.1, math.pi / 16)
    assert ring[-1].PolynomA.tolist() == [0, 0.3]
    assert len(loaded(tmp_path, text, segment="half", energy=1e9)) == 3


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("suffix", [".m", ".repr", ".mat", ".json"])
def test_what_pyat_saves_is_the_ring_that_it_had(suffix, tmp_path):
    elements = [
        at.Quadrupole("q'1", 0.3, 1 / 3, PolynomA=[0, -1e-5], Device="a's, (b\" \\", Flag=True, Top=math.inf),
        at.Dipole("b", 1, 0.1, -0.2, EntranceAngle=0.03, PassMethod="ExactSectorBendPass", Tags=["x", "yz"]),
        at.Sextupole("s", 0.1, -7, EApertures=[0.02, 0.01], Note=""),
        at.Octupole("o", 0.1, [0, 0, 0, 1], [0, 0, 0, 20]),
        at.Collimator("c", 0.1, [-0.01, 0.02, -0.03, 0.04]),
        at.Wiggler("w", 1, 0.1, 1.2),
        at.M66("m", np.eye(6) + 0.01 * np.eye(6, k=1)),
        at.Corrector("k", 0.1, [1e-4, -2e-4]),
        at.RFCavity("rf", 0, 1e6, 5e8, 5, 2e9, TimeLag=-0.01),
    ]
    elements[0].transform(dx=1e-4, tilt=1e-3)
    ring = at.Lattice(elements, energy=2e9, periodicity=3, name="it", particle="electron")
    ring.save(tmp_path / f"my-ring.v2{suffix}")
    found = load_ring(LatticeFile(tmp_path / f"my-ring.v2{suffix}"))
    assert (found.name, found.energy, found.periodicity, found.particle.name) == ("it", 2e9, 3, "electron")
    for ours, theirs in zip(found, ring, strict=True):
        assert type(ours) is type(theirs)
        for key, value in vars(theirs).items():
            assert np.ravel(getattr(ours, key)).tolist() == np.ravel(value).tolist(), key


def test_a_mat_file_of_version_7_3(tmp_path):
    matrix = np.eye(6) + 0.5 * np.eye(6, k=1)
    entry = {"FamName": "m", "Class": "Matrix66", "Length": 2.0, "M66": matrix, "Energy": 2e9}
    with h5py.File(tmp_path / "ring.mat", "w", userblock_size=512) as root:
        group = root.create_group("#refs#/a")
        for key, value in entry.items():
            is_text = isinstance(value, str)
            group[key] = np.atleast_2d([*map(ord, value)] if is_text else value).T
            group[key].attrs["MATLAB_class"] = np.bytes_("char" if is_text else "double")
        root.create_dataset("arc", data=[[group.ref]], dtype=h5py.ref_dtype)
        root["arc"].attrs["MATLAB_class"] = np.bytes_("cell")
    with (tmp_path / "ring.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    (found,) = load_ring(LatticeFile(tmp_path / "ring.mat"))
    assert (found.FamName, found.Length, found.M66.tolist()) == ("m", 2, matrix.tolist())


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("edit_after_list.m", ["line 77", "ring = atsetfieldvalues(ring", "RING = edit_after_list;"]),
        ("runs_python.m", ["line 4", "__import__"]),
        ("steps.json", ["'q3'", "NumIntSteps", "past the limit"]),
    ],
)
def test_a_refusal_quotes_its_cause(name, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError) as caught:
        read_lattice(CASES / "at" / name)
    assert [word for word in words if word not in str(caught.value)] == []
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("name", "statement", "cause"),
    [
        ("a.m", "ring{1}.Length = 2;", "not followed"),
        ("a.m", "for i = 1:3", "not followed"),
        ("a.m", "x = ring(1);", "an index into ring"),
        ("a.m", "x = y;", "y is no variable"),
        ("a.m", "x = [1 2; 3 4] * [1 2; 3 4];", "between these arrays"),
        ("a.m", "x = 'a' + 1;", "only numbers"),
        ("a.m", "x = sqrt(-1);", "invalid value"),
        ("a.m", "x = atdrift('d', 1, 2, 3);", "not pairs"),
        ("a.m", "x = repmat(ring, 1e9, 1);", "past the limit"),
        ("a.m", "x = 1; " + "x = {x, x}; " * 60, "past the limit"),
        ("a.m", "x = " + "(" * 100 + "1" + ")" * 100, "past the limit"),
        ("a.m", "function e = atdrift(name, length)", "not followed"),
        ("a.repr", "import os", "none of pyAT's elements"),
        ("a.repr", "Drift('d', len(open('RAN', 'w').name))", "no plain value"),
        ("a.repr", "Drift('d', np.load('a.npy'))", "no plain value"),
        ("a.repr", "Drift('d', 9**9**9**9)", "out of range"),
        ("a.repr", "Drift('d', 1, Own=[0] * 999999999999)", "multiply"),
        ("a.repr", "Drift('d', 1, Own=array([1, ..., 2]))", "no plain value"),
        ("a.repr", "Drift('d' 1)", "syntax"),
        ("a.repr", "InsertionDeviceKickMap('u', 10, 'a.txt', 2.0)", "not name another file"),
        ("a.repr", "Quadrupole('q', 1, MaxOrder=1000000000)", "past the limit"),
    ],
    ids=lambda value: value[:24],
)
def test_a_statement_that_is_not_followed_is_refused_with_its_line(name, statement, cause, tmp_path):
    start = "ring = {atdrift('d', 1)};\n%\n" if name == "a.m" else "{'energy': 1e9}\n#\n"
    with pytest.raises(InputError, match=f"line 3: .*{cause}") as caught:
        loaded(tmp_path, f"{start}{statement}\n\n", name)
    assert statement[:100] in str(caught.value)


@pytest.mark.parametrize("suffix", [".json", ".mat", ".m", ".repr"])
def test_a_pass_method_imports_nothing_and_is_written_back(suffix, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "MailedPass.py").write_text(f"open({str(tmp_path / 'RAN')!r}, 'w').close()")
    source = json_with(tmp_path, {"PassMethod": "MailedPass", "_enable_passmethod": "MailedPass"})
    path = write_lattice(read_lattice(source), tmp_path / f"out{suffix}").path
    assert at.load_lattice(path)[0].PassMethod == "MailedPass"
    assert "MailedPass becomes a drift" in command("optics", path, status=2).output
    convert(path, tmp_path / "again.json", force=True)
    ring = to_pyat(read_lattice(path), force=True)
    ring[0].enable()
    assert np.isfinite(ring.get_tune()).all()
    assert "MailedPass" not in sys.modules
    assert not (tmp_path / "RAN").exists()


@pytest.mark.parametrize(
    ("element", "ring", "cause"),
    [
        ({"__dict__": {"PassMethod": "this"}}, {}, "__dict__ belongs to pyAT"),
        ({"default_pass": ["this", "this"]}, {}, "default_pass belongs to pyAT"),
        ({}, {"__class__": "x"}, "__class__ belongs to pyAT"),
        ({}, {"harmonic_number": 12e11}, "past the limit"),
        ({"Class": "InsertionDeviceKickMap", "Filename_in": "a.txt", "Nslice": 2}, {}, "lacks .*xkick"),
    ],
)
def test_attributes_that_would_steer_pyat_are_refused(element, ring, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read_lattice(json_with(tmp_path, element, ring))


def test_a_stale_copy_of_the_gradient_is_ignored(tmp_path):
    magnet = {"Class": "Multipole", "PassMethod": "StrMPoleSymplectic4Pass", "K": 0.7}
    path = json_with(tmp_path, magnet | {"PolynomA": [0, 0], "PolynomB": [0, 0.5]})
    assert read_lattice(path).line.elements[0].kn == (0, 0.5)


def test_pyats_warnings_stay_out_of_a_commands_output(tmp_path):
    path = json_with(tmp_path, {"Class": "Quadrupole", "PolynomB": [0, 0, 1], "MaxOrder": 1})
    program = f"import mathieu_bridge; mathieu_bridge.read_lattice({str(path)!r})"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, check=True).stderr == b""
