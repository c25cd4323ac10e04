"""The ways to differentiate, and the choice between backprop and forward mode."""

from torchtrg.measure.backprop import by_backprop, by_impurities
from torchtrg.measure.differences import by_differences
from torchtrg.measure.forward_mode import by_forward_mode
from torchtrg.measure.problem import Differentiated, Method, Orders, Problem
from torchtrg.runtime.memory import capacity

METHODS: dict[str, Method] = {
    "backprop": by_backprop,
    "forward": by_forward_mode,
    "impurity": by_impurities,
    "finite_difference": by_differences,
}
# A complex number, a second derivative and as much again to spare.
_BYTES_PER_ENTRY = 64


def by_what_fits(problem: Problem, orders: Orders) -> Differentiated:
    """By backprop, which is quicker; or, if that would not fit in memory, by forward mode."""
    if orders:
        stored = problem.scheme.stored_entries(problem.input, problem.shape)
        if _BYTES_PER_ENTRY * stored >= capacity(problem.zero().device):
            return by_forward_mode(problem, orders)
    return by_backprop(problem, orders)
