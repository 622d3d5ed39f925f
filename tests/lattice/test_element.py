import pytest

from mathieu_bridge import Element, InputError
from mathieu_bridge.lattice.element import FIELDS_OF_KIND


@pytest.mark.parametrize(
    ("kind", "values", "advice"),
    [
        ("quadrupole", {"length": 0.3, "angle": 0.1}, "Use the kind 'bend'"),
        ("marker", {"length": 2.0}, "Use the kind 'drift'"),
        ("quadrupole", {"length": 0.3, "kn": (1.2,)}, "write kn=(0, 1.2)"),
        ("quadrupole", {"length": 0.3, "kn": 1.2}, "such as (0, 1.2)"),
        ("quadrupole", {"kn": (0, 1.2)}, "use the kind 'multipole'"),
        ("multipole", {"length": 0.1, "kn": (0, 1.2)}, "'quadrupole'"),
        ("drift", {"length": 1.0, "hkick": 1e-3}, "'corrector'"),
        ("corrector", {"hkick": 1e-3, "tilt": 0.5}, "as hkick and vkick"),
        ("sextupole", {"length": 0.1, "e1": 0.1}, "'bend' has pole faces"),
        ("drift", {"length": float("nan")}, "not a finite number"),
        ("quad", {}, "Use one of"),
    ],
)
def test_a_value_that_would_vanish_is_an_error_with_advice(kind, values, advice):
    with pytest.raises(InputError, match="Element 'x'") as caught:
        Element("x", kind, **values)
    assert advice in str(caught.value)


@pytest.mark.parametrize("kind", sorted(set(FIELDS_OF_KIND) - {"matrix", "wiggler"}))
def test_zeros_are_always_allowed(kind):
    element = Element("x", kind, 0.0, 0.0, kn=[0, 0], hkick=0.0)
    assert element in {Element("x", kind, kn=(0, 0))}
