"""A search that strays to where there is no lattice ends as a failed search, which its caller can handle."""

import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import Element, InputError, MatchError, load_design
from mathieu_bridge.design import Limits
from mathieu_bridge.design.binding_limit import naming_the_binding_limit
from mathieu_bridge.design.magnet_search import averaged, blank_magnets
from mathieu_bridge.design.shapes import MagnetShape, ProfileShape
from mathieu_bridge.optimisation.problem import Evaluation, InfeasibleError, Problem, onto_targets, vary
from mathieu_bridge.upgrades.new_cell import Form, smooth_magnets
from support import SLS2


def length_problem(start):
    """Its one miss vanishes at a length of 2, and hardly changes far from there."""

    def evaluate(batch):
        length = batch["length"][:, 0]
        return Evaluation(0 * length, {"tune": np.arctan(length - 2) / 2}, {})

    return Problem({"length": vary(start, 1.0)}, evaluate)


def exact_misses(point):
    if point["length"][0] <= 0:
        raise InputError("A magnet needs a length above 0.")
    return np.arctan(point["length"] - 2) / 2


@pytest.mark.parametrize(("start", "end"), [(2.3, 2.0), (5.0, 5.0)])
def test_newtons_method_ends_at_its_best_point_if_a_step_goes_too_far(start, end):
    assert onto_targets(length_problem(start), exact_misses)["length"] == approx([end])


@pytest.mark.parametrize("is_smooth", [False, True])
def test_magnets_that_leave_no_room_for_the_main_bend_name_that_constraint(is_smooth):
    cell = load_design(SLS2).cell
    if is_smooth:
        bend = Element("b", "bend", cell.length, cell.angle)
        shape = ProfileShape(smooth_magnets([bend], cell.length, Form(2, 16, 2, 0.05), [2, 1]))
    else:
        shape = MagnetShape(averaged(cell, blank_magnets(4, 0.05, 0.1, None)))
    point = {name: group.start for name, group in shape.variables().items()}
    assert shape.magnets(point, cell.length, cell.angle).length == approx(cell.length)
    with pytest.raises(InfeasibleError) as caught:
        shape.magnets(point | {"lengths": 5 * point["lengths"]}, cell.length, cell.angle)
    assert caught.value.unmet == ("shortest magnet",)


def test_only_limits_are_relaxed_and_not_how_they_are_measured():
    def search(limits):
        assert (limits.pole_radius, limits.bessel_growth) == (0.012, True)
        if limits.pole_tip < 1.5:
            raise InfeasibleError("None was found.", ("pole_tip",))

    with pytest.raises(MatchError, match=r"The limit pole_tip_t = 1 binds: with pole_tip_t = 1\.[5-7] the"):
        naming_the_binding_limit(search, Limits(pole_tip=1.0, pole_radius=0.012, bessel_growth=True), "")
