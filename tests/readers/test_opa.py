import math
import warnings

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from pytest import approx

from mathieu_bridge import (
    BridgeError,
    Element,
    InputError,
    Lattice,
    Line,
    ReadWarning,
    lattice_optics,
    read_lattice,
)
from mathieu_bridge.exporters import write_lattice
from mathieu_bridge.optics.steps import transfer_matrix
from mathieu_bridge.validation.compare.diagnosis import differences
from support import LATTICES

START = "energy = 2; d : drift, l = 1; b : bending, l = 1, t = 10, t1 = 3, gap = 40, k1ex = 0.5;\n"


@pytest.fixture
def read(tmp_path):
    def reader(text, segment=None):
        (tmp_path / "x.opa").write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_lattice(tmp_path / "x.opa", segment)

    return reader


def names(lattice):
    return " ".join(e.name for e in lattice.line.elements)


@pytest.mark.parametrize(
    ("definition", "expected"),
    [
        ("quadrupole, l = 0.2, k = -3, rot = 45", {"kind": "quadrupole", "kn": (0, -3), "tilt": math.pi / 4}),
        ("quadrupole, k = 3", {"kind": "marker", "kn": ()}),
        ("bending, l = 1, k = 2, t1 = 9", {"kind": "quadrupole", "kn": (0, 2), "e1": 0}),
        (
            "combined, l = 1, t = 90, m = 4, k1 = 0.5, k1ex = 0.3, gap = 40",
            {"kn": (0, 0, 8), "fint1": 0.5, "fint2": 0.3, "gap": 0.04},
        ),
        ("sextupole, l = 0.1, k = 5, n = 3", {"kind": "sextupole", "kn": (0, 0, 10)}),
        ("sextupole, k = 5", {"kind": "multipole", "kn": (0, 0, 10)}),
        ("multipole, k = 5, n = 4", {"kn": (0, 0, 0, 30)}),
        ("multipole, k = 5", {"kind": "marker"}),
        ("multipole, k = 0.001, n = 1", {"hkick": -0.001}),
        ("octupole, k = 1", {"kn": (0, 0, 0, 6)}),
        ("decapole, k = 1", {"kn": (0, 0, 0, 0, 24)}),
        ("solenoid, l = 1, k = 0.2", {"solenoid": -0.4}),
        ("rotation, rot = 90", {"kind": "rotation", "tilt": math.pi / 2}),
        ("h-corrector, dxp = 2", {"hkick": 0.002}),
        ("v-corrector, dyp = 2", {"vkick": 0.002}),
        ("kicker, l = 0.5, k = 1, delay = 0.000 nk = 1", {"kind": "drift", "length": 0.5}),
        ("septum, l = 0.5, angle = 3", {"kind": "drift", "angle": 0}),
        ("monitor, ax = 10, ay = 5", {"kind": "monitor", "aperture": (0.01, 0.005)}),
        ("girder, typ = 3", {"kind": "marker"}),
        ("drift, l = 3, block, l = (1 + 2)*-2/4 + 5. + .5E+0", {"length": 4}),
    ],
)
def test_element_kinds(read, definition, expected):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        element = read(f"{START} e : {definition}; ring : e, d;").line.elements[0]
    assert {key: getattr(element, key) for key in expected} == expected


def test_segments(read):
    text = f"{START} a : inner, d; inner : b, 0*b, 2*d; ring : -2*a, b, nper = 3; {{ the end; }}"
    ring = read(text)
    assert (names(ring), ring.periods) == ("d d d b d d d b b", 3)
    turned, ahead = ring.line.elements[-2:]
    assert (turned.e2, turned.fint1, turned.e1) == (ahead.e1, ahead.fint2, 0)
    assert names(read(text, "INNER")) == "b d d"


def test_rotinv_and_words_split_across_lines(read):
    ring = read("ENERGY=2;rotinv=1;Q:quadru\npole,l=0.\n25,rot=10;r:q,-q;")
    assert [(e.length, e.tilt) for e in ring.line.elements] == [
        (0.25, math.radians(10)),
        (0.25, -math.radians(10)),
    ]


@pytest.mark.parametrize(
    ("text", "length"),
    [
        ("a = 2; v = a + 1; e : drift, l = v; r : e;", 3),
        ("s : b, d; r : 3*-s;", 6),
        ("r : d, d", 2),
        ("e : drift, l = 2^3; r : e;", 8),
        ("e : drift, l = -(1-3); r : e;", 2),
        ("e : drift, l = 5d-1; r : e;", 0.5),
        ("e : drift l = 4; r : e;", 4),
        ("e :\tdrift,\tl = 4; r : e;", 4),
        ("drift1 : drift, l = 4; r : drift1, d;", 5),
        ("e : drift, l = v;\nv = 7; r : e;", 7),
        ("r : 300*d;", 300),
        ("r : d, nper = 2*2;", 4),
    ],
)
def test_what_opa_misreads_is_read_as_meant(read, text, length):
    with pytest.warns(ReadWarning, match="OPA differs"):
        assert read(START + text).length == length


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252", "utf-8"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_encodings_and_line_ends(read, encoding, end):
    ring = read(f"{{ größe }}\n{START}r : d,\n b;\n".replace("\n", end).encode(encoding))
    assert (ring.energy, names(ring)) == (2e9, "d b")


DOUBLING = "s0 : d, d;" + "".join(f"s{i + 1} : s{i}, s{i};" for i in range(60))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("r : d, nothing;", "'nothing', which is not defined"),
        ("a : c; c : a; r : a;", "contains itself"),
        (DOUBLING, "past the limit"),
        ("r : 999999999*d;", "past the limit"),
        ("s0 : d;" + "".join(f"s{i + 1} : s{i};" for i in range(3000)), "nest deeper"),
        ("e : drift, l = 1/0; r : e;", "divides by zero"),
        ("e : drift, l = 0,5; r : e;", "decimal point"),
        ("e : drift, l = 2a; r : e;", "operator is missing"),
        ("e : drift, l = __import__('os'); r : e;", "not defined"),
        ("e : drift, l = " + "(" * 5000 + "; r : e;", "nests deeper"),
        ("u = v; v = u; e : drift, l = u; r : e;", "depends on itself"),
        ("e : drift, l := 1; r : e;", ":="),
        ("e : quad, l = 1; r : e;", "no kind"),
        ("e : bending, t = 5; r : e, d;", "in no length"),
        ("e : undulator, l = 1; r : e;", "lamb"),
        ("größe\nenergy = 3; r : d;", "is not a name"),
        ("r : d; { never closed", "no closing"),
    ],
    ids=lambda value: value[:20],
)
def test_errors_give_file_line_and_cause(read, text, cause):
    with pytest.raises(InputError, match=r"x\.opa, line 2: ") as caught:
        read(START + text)
    assert cause in str(caught.value)


def test_an_error_in_an_unused_segment_is_a_warning(read):
    with pytest.warns(ReadWarning, match="line 2.*nothing.*does not use it"):
        assert names(read(START + "unused : nothing; r : d;")) == "d"


def test_two_half_undulators_have_the_means_of_a_sine(read):
    use = "u : undulator, l = 1, lamb = 0.05, bmax = 1, half; r : u, -u;"
    row, peak = read(START + use).line.elements, 0.299792458 / 2
    assert sum(e.length for e in row) == approx(2)
    assert sum(e.angle for e in row) == approx(0, abs=1e-15)
    for power, mean in ((1, 2 / math.pi), (2, 0.5), (3, 4 / (3 * math.pi))):
        poles = 76 + 2 * (0.25**power + 0.75**power)
        assert sum(abs(e.angle / e.length) ** power * e.length for e in row) == approx(
            poles * 0.025 * mean * peak**power
        )
    matrix = transfer_matrix(row)
    assert matrix[:2, :2] == approx(np.array([[1, 2], [0, 1]]), abs=1e-5)
    assert matrix[3, 2] == approx(-(peak**2) / 2 * 0.025 * 77.25, rel=0.01)


strength = st.floats(-5, 5).map(lambda value: round(value, 12))
size = st.floats(0.01, 2)
label = st.text("abAB_-: 1{é", min_size=1, max_size=24) | st.sampled_from(["drift1", "marker", "nper"])
element = st.one_of(
    st.builds(Element, label, st.just("drift"), size),
    st.builds(Element, label, st.just("quadrupole"), size, kn=st.tuples(st.just(0), strength), tilt=strength),
    st.builds(
        Element,
        label,
        st.just("multipole"),
        kn=st.tuples(st.just(0), strength, strength),
        ks=st.tuples(st.just(0), strength),
    ),
    st.builds(
        Element,
        label,
        st.just("bend"),
        size,
        st.floats(0.001, 0.3),
        e1=st.floats(-0.3, 0.3),
        gap=st.just(0.03),
        fint2=size,
    ),
).filter(lambda e: abs(e.normal(1)) * e.length**2 < 6)
line = st.recursive(
    element,
    lambda inner: st.builds(
        lambda name, items, n: Line(name, tuple(items) * n),
        label,
        st.lists(inner, min_size=1, max_size=4),
        st.integers(1, 3),
    ),
    max_leaves=10,
)


@settings(max_examples=60)
@given(item=line, periods=st.integers(1, 3))
def test_write_then_read(tmp_path_factory, item, periods):
    lattice = Lattice(Line("ring", (item, Element("end", "drift", 1.0))), 3e9, periods)
    path = write_lattice(lattice, tmp_path_factory.mktemp("opa") / "x.opa").path
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # a warning would mean that OPA reads the file otherwise
        assert list(differences(read_lattice(path), lattice)) == []


@settings(max_examples=300)
@given(
    st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 12), st.text(";:,=*-(){}.e09 \n\t^/xé\0", max_size=4)),
        max_size=4,
    )
)
def test_mangled_text_gives_a_lattice_or_a_message(tmp_path_factory, edits):
    text = (LATTICES / "host.opa").read_text()
    for place, cut, inserted in edits:
        start = int(place * len(text))
        text = text[:start] + inserted + text[start + cut :]
    path = tmp_path_factory.getbasetemp() / "mangled.opa"
    path.write_text(text, encoding="utf-8")
    try:
        outcome = lattice_optics(read_lattice(path)).length
    except BridgeError as error:
        outcome = len(str(error))
    assert outcome > 0


def test_a_flood_of_faults_in_unused_segments_is_cut_short(read):
    with pytest.warns(ReadWarning) as heard:
        assert names(read(START + "".join(f"s{i} : z{i};" for i in range(20_000)) + "r : d;")) == "d"
    assert len(heard) == 41
