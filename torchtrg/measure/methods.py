"""Choosing between backprop, which is quicker, and forward mode, which needs less memory."""

from __future__ import annotations

from torchtrg.measure.backprop import by_backprop
from torchtrg.measure.forward_mode import by_forward_mode
from torchtrg.measure.problem import Derivatives, Orders, Problem
from torchtrg.runtime.memory import capacity
from torchtrg.schemes.shared.lattice import check_dimension, stand_in

# A complex number, a second derivative and as much again to spare.
_BYTES_PER_ENTRY = 64


def stored_entries(problem: Problem) -> int:
    """About how many numbers backprop keeps."""
    scheme, sides = problem.scheme, stand_in(problem.shape)
    if scheme.step_count(sides) is None:
        return 0
    site = scheme.site_of(problem.model)
    check_dimension(problem.shape, site.dim)
    scheme.check_lattice(problem.shape)
    return scheme.entries(site.sizes, sides, scheme.limits(sides))[1]


def by_what_fits(problem: Problem, orders: Orders) -> Derivatives:
    fits = not orders or (
        _BYTES_PER_ENTRY * stored_entries(problem) < capacity(problem.zero().device)
    )
    return (by_backprop if fits else by_forward_mode)(problem, orders)
