"""Finite lattices in 3D, on which the infinite one cancels most of blocking's error."""

from math import inf

import pytest

from torchtrg import ATRG, CTMRG, HOTRG, TRG, converge, scheme_table
from torchtrg.measure.accuracy import difference
from torchtrg.measure.accuracy.converge import to_target
from torchtrg.measure.accuracy.target import Target
from torchtrg.measure.backprop import by_backprop
from torchtrg.measure.problem import Problem
from torchtrg.models import Clock, Ising, Potts
from torchtrg.scheme_table import Choice
from torchtrg.schemes.protocol.error_models import Estimate


def test_the_error_of_blocking_cancels():
    found = converge(Ising(0.2, dim=3), (16, 16, 16), ["energy"], rtol=1e-2)
    errors = [abs(x / -0.758062 - 1) for x in (found["energy"], found.best.values["energy"])]
    assert found.converged and errors[0] < 2e-3 < 2e-2 < errors[1]
    assert found.budget["energy"]["infinite_lattice"] > 0
    assert "with the infinite lattice by" in str(found)


@pytest.mark.parametrize(("h", "has_field"), [(0, False), (1e-9, False), (0.1, True)])
def test_a_field_too_weak_to_order_the_large_lattice_is_left_to_blocking(h, has_field):
    problem = Problem(Ising(0.25, h, dim=3), ATRG(4), (8, 8, 8))
    names = difference.correctable(problem, ["energy", "magnetization", "binder"])
    assert names == ["energy", "magnetization"][: 1 + has_field]


def test_only_sides_of_eight_or_more_are_corrected():
    assert [
        bool(scheme_table.preferred(s)[0].infinite) for s in [(8, 12, 8), (16, 16, 4), (16, 16)]
    ] == [True, False, False]
    assert [type(c.lead(2)) for c in scheme_table.preferred((inf, inf, 8))[:2]] == [ATRG, CTMRG]


@pytest.mark.long
def test_two_coarse_runs_that_agree_are_not_certified():
    """Alone they give -1.49(7). The true value is from Monte Carlo."""
    found = converge(Clock(0.5, 0.1, dim=3, q=6), (12, 12, 12), ["energy"], rtol=0.05)
    assert abs(found["energy"] + 1.6027) < found.uncertainty["energy"]


@pytest.mark.allows("rtol_not_met", "no_error_bar", "multiplet")
def test_an_effect_that_blocking_has_cut_away_earns_no_bar():
    """On uncoupled rings, ATRG gives the value of the infinite chain at every size."""
    model = Potts(1.603, q=3, dim=3, anisotropy=[1, 0, 0])
    found = converge(model, (8, 8, 8), ["specific_heat"], rtol=0.1, max_seconds=4)
    assert abs(found["specific_heat"] - 0.6233837856) <= found.uncertainty["specific_heat"]


def test_a_first_run_that_fails_is_followed_by_a_larger_one():
    choice = Choice(TRG, HOTRG, spare_check=HOTRG)
    problem = Problem(Potts(30.0, q=8), TRG(2), (4, 4))  # eight ground states do not fit into six
    found = to_target(Target(0.1, 60), problem, ["ln_z"], [choice], by_backprop)
    assert found.converged and found.runs[0].bond_dim > 6


def test_an_error_as_large_as_the_value_is_not_taken_to_cancel():
    """The density of O(2) at beta = 0.44 and mu = 0.2 on eight layers is 0.0063, by Monte Carlo."""
    value, bar = difference.corrected(0.007, [4e-4] * 3, Estimate(4e-4, 1e-4))
    assert value < 1e-3 and abs(value - 0.0063) < bar
