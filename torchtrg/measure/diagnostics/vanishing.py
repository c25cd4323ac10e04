"""The check of derivatives at a point where a weight vanishes.

A state that weighs nothing can still carry a derivative. Cuts drop such a state, and splits take
the root of its weight, whose derivatives drown in round-off. A little further on neither happens,
so the derivatives there tell what those at the point must be.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch

from torchtrg.diagnostics import Diagnostic, collected
from torchtrg.measure.problem import Method, Problem
from torchtrg.models.shared.weighted import WeightedModel

# The step to the points further on. If larger, an ordered phase bends ln Z within it; if smaller,
# those points suffer from the same round-off. Set by hand, like the others here, and exercised by
# tests/measure/test_vanishing_weights.py.
_STEP = 2e-4
# A weight vanishes if it is below this share of its change over one step. If larger, the next point
# can be the zero; if smaller, small weights go unchecked.
_SMALL = 0.25
# A weight that stays below this share of the largest is an exponential's tail. If larger, real
# zeros go unchecked; if smaller, steep weights pay for the check.
_TAIL = 1e-12
# The check runs on about this many sites, since it is the first steps that weigh. More cost time,
# and on fewer nothing is cut.
_SITES = 256
# The share by which the two may differ, besides what truncation explains. If larger, wrong
# derivatives pass; if smaller, good ones are flagged.
_TOLERANCE = 1e-3


def of_vanishing_weights(
    problem: Problem, name: str, order: int, differentiate: Method
) -> Iterator[Diagnostic]:
    """Derivatives in a coupling that do not join those a little further on."""
    if name in problem.couplings and _has_vanishing_weight(problem, name):
        side = 2 ** math.ceil(math.log2(_SITES) / len(problem.shape))
        small = replace(problem, shape=tuple(min(n, side) for n in problem.shape), progress=None)
        if not _is_continuous(small, name, order, differentiate):
            yield Diagnostic(
                "vanishing_weight",
                f"a weight vanishes at this {name}, and the derivatives in {name} do not join "
                "those nearby: states without weight carry a part of them",
                f"move {name} by {_STEP:g}, or try another scheme",
            )


def _has_vanishing_weight(problem: Problem, name: str) -> bool:
    if not isinstance(problem.input, WeightedModel):
        return False
    model = problem.input.on_lattice(problem.shape).held_constant()
    moved = model.with_couplings(**{name: model.couplings[name] + _STEP})
    for now, then in zip(model.weight_tensors(), moved.weight_tensors(), strict=True):
        if now.shape == then.shape:
            change = (then - now).abs()
            if ((now.abs() < _SMALL * change) & (change > _TAIL * now.abs().max())).any():
                return True
    return False


def _is_continuous(problem: Problem, name: str, order: int, differentiate: Method) -> bool:
    problem = replace(problem, input=problem.model.map_inputs(lambda _, value: value.detach()))
    problem = problem.with_options(derivative_order=order)
    points = (
        problem.with_couplings(**{name: problem.couplings[name] + k * _STEP}) for k in range(4)
    )
    try:
        with collected():
            runs = [differentiate(point, {name: order}) for point in points]
    except (ArithmeticError, ValueError):  # then nothing vouches for the derivatives
        return False
    here, first, second, third = (torch.stack(found[name]) for _, found in runs)
    bend = first - 2 * second + third
    expected = 2 * first - second + bend
    share = _TOLERANCE + max(run.record.discarded for run, _ in runs)
    noise = torch.finfo(here.dtype).eps ** (1 / 3) * max(1.0, float(first.abs().max()))
    return bool(((here - expected).abs() <= share * expected.abs() + bend.abs() + noise).all())
