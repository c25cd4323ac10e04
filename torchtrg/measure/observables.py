"""`observables`: thermodynamics from the derivatives of ln Z."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchtrg import checks
from torchtrg.linalg.rank import WIDE_GAP
from torchtrg.measure import doubts, infinite
from torchtrg.measure.backprop import by_backprop, by_impurities
from torchtrg.measure.correlations import correlation_length
from torchtrg.measure.differences import by_differences, step_for
from torchtrg.measure.forward_mode import by_forward_mode
from torchtrg.measure.problem import Derivatives, Orders, Problem
from torchtrg.measure.quantities import QUANTITIES, Point, orders_for
from torchtrg.runtime.precision import full_precision
from torchtrg.schemes.shared.base import Progress, Scheme
from torchtrg.schemes.shared.doubts import of_high_derivatives
from torchtrg.schemes.shared.fixed_point import FixedPoint
from torchtrg.schemes.shared.lattice import checked_shape
from torchtrg.schemes.shared.state import Record

Method = Callable[[Problem, Orders], Derivatives]
METHODS: dict[str, Method] = {
    "backprop": by_backprop,
    "forward": by_forward_mode,
    "impurity": by_impurities,
    "finite_difference": by_differences,
}


class Observables(dict[str, Tensor]):
    """The result of `observables`: a dictionary with a 0-d tensor for each name.

    Attributes:
        record: The steps of the run behind the values.
    """

    record: Record


def observables(
    model: Any,
    scheme: Scheme,
    shape: Sequence[float],
    names: Sequence[str] | None = None,
    *,
    method: str = "backprop",
    progress: Progress | None = None,
) -> Observables:
    """Thermodynamic observables per site, from the derivatives of ln Z.

    If a coupling requires a gradient, the results stay in its graph and can be differentiated once
    more, unless they are second derivatives by `CTMRG` or `BoundaryPEPS`. On an infinite lattice
    without a field, derivatives in the field are those at h -> 0+.

    Args:
        model: A model. A bare site tensor has no couplings, and so only "ln_z".
        scheme: An instance such as `HOTRG(16)`.
        shape: The number of sites along each direction, or `math.inf`.
        names: Any of "ln_z", "free_energy", "energy", "entropy", "specific_heat", "magnetization",
            "susceptibility", "density", "number_susceptibility", "condensate",
            "topological_charge", "topological_susceptibility", "binder", "helicity_modulus",
            "spontaneous_magnetization" and "correlation_length". By default, all but the last four
            that the model has.
        method: "backprop", "forward", "impurity" or "finite_difference".
        progress: Called with the steps done and the steps in all, for each run that is made.

    Raises:
        ValueError: A name is unknown or needs a coupling that the model lacks; autograd cannot
            follow the model's weights; or the shape does not suit the model or the scheme.
        MemoryError: The run cannot fit.
        ArithmeticError: The truncated Z is not positive, or a value overflowed.

    Warns:
        AccuracyWarning: A check of the run or of a value failed.
    """
    differentiate = METHODS[checks.known("method", method, METHODS)]
    return measure(Problem(model, scheme, checked_shape(shape), progress), names, differentiate)


def measure(problem: Problem, names: Sequence[str] | None, differentiate: Method) -> Observables:
    if not isinstance(problem.scheme, Scheme):
        raise TypeError(f"scheme must be an instance such as HOTRG(16), not {problem.scheme!r}")
    couplings = problem.couplings
    names = problem.usual_observables if names is None else names
    names = [names] if isinstance(names, str) else names
    names = [checks.known("observable", name, QUANTITIES) for name in names]
    _check_dependence(problem, orders_for(names, couplings))
    infinite.check_names(problem, names)
    if differentiate is by_differences and "spontaneous_magnetization" in names:
        raise ValueError("finite differences straddle the kink at h = 0; use method='backprop'")
    problem = replace(problem, scheme=problem.scheme.following())
    own_runs = {
        # A fourth derivative explodes at a narrow gap.
        "binder": _at_gaps(problem, WIDE_GAP),
        # A twist is a change of gauge on each doubled link, which one frame cannot follow.
        "helicity_modulus": replace(problem, scheme=problem.scheme.with_two_sided_cuts()),
    }
    if "spontaneous_magnetization" in names and couplings["h"] != 0:
        own_runs["spontaneous_magnetization"] = infinite.without_field(problem)
    runs = [(own_runs[name], [name]) for name in own_runs if name in names]
    if (plain := [name for name in names if name not in own_runs]) or not runs:
        runs.append((problem, plain))
    values: dict[str, Tensor] = {}
    for variant, wanted in runs:
        more, record = _checked(variant, wanted, differentiate)
        values |= more
    found = Observables({name: values[name] for name in names})
    found.record = record
    return found


def _checked(
    problem: Problem, names: list[str], differentiate: Method
) -> tuple[dict[str, Tensor], Record]:
    """The observables from one run, with a warning for each reason to doubt them."""
    orders = orders_for(names, problem.couplings)
    point, record = _point(problem, orders, differentiate, names)
    if "correlation_length" in names:
        assert isinstance(problem.scheme, FixedPoint)
        point = replace(point, length=correlation_length(problem.scheme, point.z))
    follows_frames = differentiate is not by_impurities
    if follows_frames and orders.get("h") == 2 and doubts.may_part_ground_states(point, record):
        clear, _ = _point(_at_gaps(problem, doubts.CLEAR_GAP), {"h": 2}, differentiate)
        if doubts.differ(point.d("h", 2).item(), clear.d("h", 2).item(), point):
            repaired = {"h": [point.d("h"), clear.d("h", 2)]}
            point = replace(point, derivatives={**point.derivatives, **repaired})
    found = {name: QUANTITIES[name].formula(point) for name in names}
    for name, value in found.items():
        if not value.detach().isfinite():
            raise ArithmeticError(f"{name} overflowed; use float64, or a smaller lattice")
    checks.warn(problem.scheme.doubts(problem.model, problem.shape, point.z.detach(), record))
    checks.warn(doubts.of_ranges(problem, point, found, record))
    checks.warn(infinite.of_other_solutions(problem, found, _by_backprop))
    checks.warn(doubts.of_stiffness(problem, found, record))
    steps = {n: step_for(problem, n) for n in orders} if differentiate is by_differences else {}
    checks.warn(doubts.of_round_off(point, found, steps))
    if not follows_frames:
        return found, record
    second = {name: order for name, order in orders.items() if order == 2}
    if max(orders.values(), default=0) > 2:
        checks.warn(of_high_derivatives(record))
    elif (
        second and doubts.has_narrow_crossing(record) and problem.scheme.min_gap < doubts.CLEAR_GAP
    ):
        with torch.no_grad(), checks.collected():
            wide, _ = _point(_at_gaps(problem, doubts.CLEAR_GAP), second, differentiate)
        checks.warn(doubts.of_kinks(point, wide, found))
    return found, record


def _by_backprop(problem: Problem, names: list[str]) -> dict[str, Tensor]:
    point, _ = _point(problem, orders_for(names, problem.couplings), by_backprop)
    return {name: QUANTITIES[name].formula(point) for name in names}


def _point(
    problem: Problem, orders: Orders, differentiate: Method, names: Sequence[str] = ()
) -> tuple[Point, Record]:
    """`names` are the observables that the point is for."""
    if not infinite.at_kink(problem, orders) or differentiate is by_differences:
        return _differentiated(problem, orders, differentiate)
    leaning = infinite.leaning(problem)
    if isinstance(problem.scheme, FixedPoint):
        tipped, record = _differentiated(leaning, orders, differentiate)
        point = infinite.without_its_weight(tipped)
    else:  # blocking sums over the ordered states, and its cuts must not run between them
        point, record = _differentiated(problem, orders, differentiate)
        tipped = point
        if infinite.never_settled(problem, record):
            clear = _at_gaps(leaning, doubts.CLEAR_GAP)
            tipped, _ = _differentiated(clear, {"h": orders["h"]}, differentiate)
    checks.warn(infinite.of_susceptibility(problem, point, tipped, names))
    return infinite.upright(problem, point, tipped), record


def _differentiated(
    problem: Problem, orders: Orders, differentiate: Method
) -> tuple[Point, Record]:
    highest = max(orders.values(), default=0)
    if highest:
        scheme = problem.scheme.with_options(derivative_order=highest + problem.is_tracked)
        problem = replace(problem, scheme=scheme)
    with full_precision(problem.zero().dtype if highest else torch.float64):
        z, derivatives, record = differentiate(problem, orders)
    return Point(z, derivatives, problem.couplings, problem.shape, cell=problem.cell), record


def _at_gaps(problem: Problem, gap: float) -> Problem:
    min_gap = max(problem.scheme.min_gap, gap)
    return replace(problem, scheme=problem.scheme.with_options(min_gap=min_gap))


def _check_dependence(problem: Problem, orders: Orders) -> None:
    """Weights that were computed once, in a constructor, have no derivative but zero."""
    for name in orders.keys() & problem.couplings.keys():
        if not problem.model.depends_on(name):
            message = (
                f"the weights of {type(problem.model).__name__} do not depend on self.{name}, so "
                "every derivative in it is zero; compute them from it each time they are asked "
                "for, and not once in __init__"
            )
            if name == "beta":
                raise ValueError(message)
            checks.warn([message])
