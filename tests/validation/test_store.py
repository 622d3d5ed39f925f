"""Stored results belong to the values of their inputs, whatever fields the classes gain."""

from dataclasses import dataclass, field, replace

import numpy as np
import pytest

from mathieu_bridge import Element
from mathieu_bridge.lattice.element import Misalignment
from mathieu_bridge.studies.store import JobStore, checksum, run_jobs
from mathieu_bridge.support.workers import InThisProcess

QUADRUPOLE = Element("q", "quadrupole", 1.0, kn=(0.0, 2.0))


@dataclass(frozen=True)
class LaterElement(Element):
    coating: float = 0.0
    expression: str = field(default="", compare=False)


def test_new_fields_and_types_of_numbers_keep_the_checksum():
    later = LaterElement("q", "quadrupole", 1, kn=(0, np.float32(2)), expression="kq")
    assert checksum(later, np.int64(3)) == checksum(QUADRUPOLE, 3.0)
    assert checksum(replace(later, coating=1e-6)) != checksum(QUADRUPOLE)


def test_the_checksum_is_that_of_stored_folders():
    assert checksum(2.4e9, [QUADRUPOLE], range(3))[:16] == "de0451b54e35cea7"


@pytest.mark.parametrize(
    "change", [{"kn": (0.0, np.nextafter(2, 3))}, {"name": "r"}, {"misalignment": Misalignment(dx=1e-6)}]
)
def test_any_change_of_an_element_changes_the_checksum(change):
    assert checksum(replace(QUADRUPOLE, **change)) != checksum(QUADRUPOLE)


def test_only_jobs_without_a_record_of_their_own_are_run(tmp_path):
    def run(inputs, value):
        store = JobStore(tmp_path, inputs, lambda n: ({"n": n}, {}), lambda record: record["n"])
        return run_jobs(InThisProcess(), store, dict.fromkeys("abc", lambda: value), print)

    assert run("ring", 1) == [1, 1, 1]
    (tmp_path / "b.json").write_text("{")
    (tmp_path / "c.json").write_bytes((tmp_path / "a.json").read_bytes())
    assert run("ring", 2) == [1, 2, 2]
    assert run("other ring", 3) == [3, 3, 3]
