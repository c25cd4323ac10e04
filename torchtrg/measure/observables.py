"""`observables`: thermodynamics from the derivatives of ln Z."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchtrg import checks
from torchtrg.algebra.context import full_precision
from torchtrg.measure.backprop import by_backprop, by_impurities
from torchtrg.measure.differences import by_differences
from torchtrg.measure.problem import Derivatives, Orders, Problem
from torchtrg.measure.quantities import QUANTITIES, Point, available, orders_for
from torchtrg.measure.taylor import by_forward_mode
from torchtrg.schemes.base import Progress, Scheme
from torchtrg.schemes.lattice import checked_shape
from torchtrg.schemes.state import Record

Method = Callable[[Problem, Orders], Derivatives]
METHODS: dict[str, Method] = {
    "backprop": by_backprop,
    "forward": by_forward_mode,
    "impurity": by_impurities,
    "finite_difference": by_differences,
}
# Weighted as step k enters ln Z, by 2^-k. Set so that the 2D Ising runs whose specific heat is off
# by more than 0.3% are caught, at the price of a false alarm in about one run of 16.
_DOUBTFUL_CROSSING = 2e-3


class Observables(dict[str, Tensor]):
    """A 0-d tensor for each name, and the `record` of the run behind them."""

    record: Record


def observables(
    model: Any,
    scheme: Scheme,
    shape: Sequence[int],
    names: Sequence[str] | None = None,
    *,
    method: str = "backprop",
    progress: Progress | None = None,
) -> Observables:
    """Observables per site, by default all the standard ones that the model has.

    If a coupling requires a gradient, the results stay in its graph and can be differentiated once
    more.

    method: "backprop", "forward", "impurity" or "finite_difference".
    """
    differentiate = METHODS[checks.known("method", method, METHODS)]
    return measure(Problem(model, scheme, checked_shape(shape), progress), names, differentiate)


def measure(problem: Problem, names: Sequence[str] | None, differentiate: Method) -> Observables:
    if not isinstance(problem.scheme, Scheme):
        raise TypeError(f"scheme must be an instance such as HOTRG(16), not {problem.scheme!r}")
    couplings = problem.couplings
    names = available(couplings) if names is None else [names] if isinstance(names, str) else names
    names = [checks.known("observable", name, QUANTITIES) for name in names]
    orders = orders_for(names, couplings)
    highest = max(orders.values(), default=0)
    if highest:
        scheme = problem.scheme._variant(derivative_order=highest + problem.is_tracked)
        problem = Problem(problem.model, scheme, problem.shape, problem.progress)
    with full_precision(problem.zero().dtype if highest else torch.float64):
        z, derivatives, record = differentiate(problem, orders)
    point = Point(z, derivatives, couplings, problem.shape)
    found = Observables({name: QUANTITIES[name].formula(point) for name in names})
    found.record = record
    for name, value in found.items():
        if not value.detach().isfinite():
            raise ArithmeticError(f"{name} overflowed; use float64, or a smaller lattice")
    if highest > 1:
        _warn_of_crossings(record)
    return found


def _warn_of_crossings(record: Record) -> None:
    """Where two states nearly cross at a cut, ln Z has a rounded kink that the exact one lacks."""
    for number, step in enumerate(record):
        if math.ldexp(step.crossing, -number) > _DOUBTFUL_CROSSING:
            warnings.warn(
                f"at step {number} the gap at the cut is only {step.gap:.1e}, so second "
                "derivatives are doubtful; compare with a neighbouring bond dimension",
                checks.AccuracyWarning,
                stacklevel=4,
            )
            return
