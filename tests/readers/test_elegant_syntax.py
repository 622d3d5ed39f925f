"""Seeded random files in elegant's syntax. elegant judges what they mean."""

import contextlib
import random

import numpy as np
import pytest
from in_elegant import twiss
from pytest import approx

from mathieu_bridge import InputError, lattice_optics, read_lattice
from mathieu_bridge.codes.elegant.conventions import chromaticity, nearest_edge_order
from mathieu_bridge.exporters import write_lattice

# Each keeps the number on the top of the stack, or changes it a little.
RPN = """= * sqrt; sqr sqrt; 2 pow 0.5 pow; ln exp; log 10x; rec rec; chs abs; dtor rtod; atan tan; datan dtan
10 / asin sin 10 *; 10 / dasin dsin 10 *; 10 / dacos dcos 10 *; 10 / acos cos 10 *; asinh sinh
1 + acosh cosh 1 -
10 / atanh tanh 10 *; 0.01 hypot; 100 min2; 0 max2; 50 mod; -50 + 50 mod; 7 fmod; mev * 0.511 /; c_mks * 3e8 /
3 fact mult 6 /; -2 sign * chs; 1 swap /  -1 pow; 5 over swap pop swap pop; 0 > pop ? 1.01 : 2 $ *
0 < pop ? 1 > pop ? 2 : 3 $ : 0.99 $ *; 2.7 int * 2 /; 2.5 round * 3 /; 1.5 floor *; 0.5 ceil *
1 -1 atan2 * -0.785 /; 3 p.gamma gamma.p * 3 /; 0.6 p.beta beta.p * 0.6 /; e_mks * me_mks / 1.76e11 /; 3 erf *
7 rup rdn pop; pi * 3.14 /; twice 2 /""".replace("\n", ";").split(";")
TYPES = {
    "drift": ["DRIF", "DRIFT", "EDRIFT", "DR"],
    "quadrupole": ["KQUAD", "QUAD", "QUADRUPOLE", "KQUA"],
    "sextupole": ["KSEXT", "SEXTUPOLE", "SEX"],
    "bend": ["SBEN", "SBEND", "RBEND", "CSBEND"],
}


class Writer:
    """A FODO ring whose every number and statement is spelt in a way that the seed chooses."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.lines = ['% "twice" "2 *" mudf']
        self.names = {}
        self.edge_order = self.random.choice([1, 2])

    def chance(self, share=0.3):
        return self.random.random() < share

    def cased(self, word):
        return self.random.choice([str.upper, str.lower, str.title])(word)

    def number(self, value):
        value *= self.random.uniform(0.98, 1.02)
        sign = " chs" if value < 0 else ""
        expression = f"{abs(value)!r} {self.random.choice(RPN)}{sign}"
        if self.chance():
            name = f"V{len(self.lines)}"
            self.lines.append(f"% {expression} sto {name}" + self.random.choice(["", " pop", " ! why"]))
            return self.random.choice([f'"{name}"', name, name.lower()])
        return self.random.choice([repr(value), f"{value:+.9E}", f'"{value}"', f'"{expression}"'])

    def name(self, key):
        if key not in self.names:
            quoted = self.random.choice([f'"{key}:1"', f'"{key.upper()}$"', f'"{key}!"'])
            self.names[key] = quoted if self.chance() else f"{key}_{self.random.choice(['a', '1.b'])}"
        name = self.names[key]
        return name if name.startswith('"') else self.cased(name)

    def statement(self, head, words, tail=""):
        text = head
        for index, word in enumerate(words):
            text += word + ("," if index < len(words) - 1 else tail) + self.random.choice(["", " ", "\t"])
            if index < len(words) - 1 and self.chance():
                text += self.random.choice(["&\n", "& ! more, x=1\n  ", "&\n! a: line=(&\n"])
        self.lines.append(text + self.random.choice(["", ' ! "a comment &']))
        if self.chance(0.2):
            self.lines.append(self.random.choice(["", "! q: quad &", "TITLE\nq: quad, k1=1", "mere words"]))

    def element(self, key, kind, **values):
        type_name = self.random.choice(TYPES[kind])
        if kind == "bend":
            values[self.random.choice(["edge_order", "edgeorder"])] = self.edge_order
        words = []
        for name, value in values.items():
            spelt = self.number(value) if isinstance(value, float) else value
            words.append(f"{self.cased(name)}{self.random.choice(['=', ' = '])}{spelt}")
        if self.chance():  # a parent, under a name that begins like a type's
            parent = f"{self.random.choice(['quad', 'sb', 'mark'])}{len(self.names)}"
            self.statement(f"{parent}: ", [self.cased(type_name), "l=9", words.pop()])
            type_name = parent
        self.statement(f"{self.name(key)} : ", [self.cased(type_name), *words])

    def line(self, key, *items):
        words = [prefix + self.name(name) for prefix, name in items]
        self.statement(f"{self.name(key)}: {self.cased('line')} = (", words, ")")

    def write(self, folder):
        self.element("d", "drift", l=0.2)
        self.element("s", "sextupole", l=0.1, k2=4.0)
        self.element("qf", "quadrupole", l=0.3, k1=0.33)
        if self.chance(0.5):
            ending = self.random.choice(["", "\nRETURN now\nqd: nonsense", "\nuse, none\nqd: nonsense"])
            (folder / "part.lte").write_text("\n".join(self.lines) + ending + "\n")
            self.lines = [self.random.choice(['#include: "part.lte"', '#INCLUDE : "part.lte" ! shared'])]
        self.element("qd", "quadrupole", l=0.3, k1=-0.3)
        self.element("b", "bend", l=0.6, angle=0.08, e1=0.05, hgap=0.02, e2=0.02)
        self.lines.append("m: mark")
        self.names["m"] = "m"
        twin = self.random.choice(["", "-"])
        self.line("pair", ("2*", "d"), ("", "b"), ("", "m"), (twin, "b"), ("", "d"))
        self.line("cell", ("", "qf"), ("", "s"), ("", "pair"), ("", "qd"), (twin, "pair"))
        self.line("ring", ("2*", "cell"), (self.random.choice(["-", "-2*", ""]), "cell"), ("", "d"))
        if self.chance():
            self.lines += [f"other: line=({self.name('d')})", f"USE, {self.name('ring')}", "x: any words"]
        (folder / "a.lte").write_text("\n".join(self.lines) + "\n")
        return folder / "a.lte"


def check(seed, folder):
    path = Writer(seed).write(folder)
    lattice = read_lattice(path, energy=2e9)
    optics = lattice_optics(lattice)
    for found in (twiss(path), twiss(write_lattice(lattice, folder / "b.lte").path)):
        assert found.tunes == approx([optics.tune_x, optics.tune_y], abs=1e-9)
        assert found.chromaticity == approx(chromaticity(optics, nearest_edge_order(lattice)), rel=1e-7)


@pytest.mark.parametrize("seed", range(12))
def test_a_file_and_its_copy_mean_to_elegant_what_they_mean_to_us(seed, tmp_path):
    check(seed, tmp_path)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(12, 300))
def test_many_more_files(seed, tmp_path):
    check(seed, tmp_path)


def test_every_rpn_word_has_elegants_value(tmp_path):
    drifts = [f'd{n}: drif, l="1.7 {words}"' for n, words in enumerate(RPN)]
    names = ",".join(f"d{n}" for n in range(len(RPN)))
    (tmp_path / "a.lte").write_text("\n".join(['% "twice" "2 *" mudf', *drifts, f"a: line=({names})", ""]))
    ours = [e.length for e in read_lattice(tmp_path / "a.lte", energy=2e9).line.elements]
    assert ours == approx([1.7] * len(RPN), rel=0.011)
    found = twiss(tmp_path / "a.lte", options=", matched=0")
    assert np.diff(found.file.col("s").data[0]) == approx(ours, abs=1e-12)


def test_a_damaged_file_is_read_or_refused(tmp_path):
    for seed in range(300):
        chosen = random.Random(seed)
        path = Writer(seed).write(tmp_path)
        letters = list(path.read_text())
        for _ in range(4):
            letters[chosen.randrange(len(letters))] = chosen.choice([*'"&!%(),:=*-\n?$', "", "1e999", "0"])
        path.write_text("".join(letters))
        with contextlib.suppress(InputError):
            assert read_lattice(path, energy=2e9).length > 0
