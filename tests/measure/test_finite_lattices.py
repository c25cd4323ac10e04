"""Finite lattices in 3D, on which the infinite one cancels most of blocking's error."""

from math import inf

import pytest

from torchtrg import ATRG, CTMRG, converge, scheme_table
from torchtrg.measure.accuracy import difference
from torchtrg.measure.problem import Problem
from torchtrg.models import Clock, Ising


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
