"""Which elements move together, by the rule that the manual states."""

from mathieu_bridge import Element
from mathieu_bridge.lattice.girders import supports_of

MAGNET = Element("q", "quadrupole", 0.5, kn=(0, 1.0))


def drift(length):
    return Element("d", "drift", length)


def test_a_drift_of_more_than_60_cm_parts_two_girders():
    supports = supports_of([MAGNET, drift(0.59), MAGNET, drift(0.61), MAGNET])
    assert supports.girders == [range(3), range(4, 5)]


def test_magnets_that_touch_are_one_up_to_3_m():
    assert supports_of([MAGNET] * 6).magnets == [range(6)]
    assert supports_of([MAGNET] * 8).magnets == [range(4), range(4, 8)]


def test_a_girder_is_at_most_5_m_long():
    assert supports_of([MAGNET, drift(0.5)] * 5).girders == [range(9)]
    assert supports_of([MAGNET, drift(0.5)] * 6).girders == [range(5), range(6, 11)]
