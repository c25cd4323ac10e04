"""Checks of what an infinite lattice gives: its order, and its susceptibilities.

The limits were set by hand, and are checked by `scripts/check_error_bars.py` and by the tests of
the infinite schemes.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch

from torchtrg import scheme_table
from torchtrg.diagnostics import Diagnostic, MultipletError, TruncationError, collected
from torchtrg.measure.diagnostics.values import Compute, Found, field_scale
from torchtrg.measure.infinite import at_kink, symmetric_slope
from torchtrg.measure.problem import Problem
from torchtrg.measure.quantities import Derivatives, quantity
from torchtrg.schemes.protocol import Run
from torchtrg.schemes.protocol.lattice import infinite

# A magnetization that shows order, and a susceptibility that only a critical phase has.
_ORDERED, _HUGE = 1e-3, 1e4
# A second derivative so large is the volume's, from a sum over several ordered states.
_EXTENSIVE = 1e10
# The share by which blocking's order may differ with half the states, in two dimensions and above.
_IN_A_PLANE, _ABOVE_A_PLANE = 3e-2, 0.2


def of_susceptibility(
    problem: Problem, at: Derivatives, in_field: Derivatives, names: Sequence[str]
) -> Iterator[Diagnostic]:
    if not (touched := tuple(name for name in names if quantity(name).needs.get("h") == 2)):
        return
    first, second = (abs(in_field.d("h", k).item() / field_scale(at)) for k in (1, 2))
    if (first > _ORDERED or second > _HUGE) and problem.model.has_continuous_symmetry():
        yield Diagnostic(
            "spin_waves",
            "the susceptibility is infinite in this phase, or beyond the reach of this bond "
            "dimension, and only the truncation makes it finite",
            "add a field, or leave it out",
            touched,
        )
    elif abs((in_field.d("h") - at.d("h")).item() / field_scale(at)) > _ORDERED:
        yield _unresolved(touched)


def _unresolved(names: tuple[str, ...]) -> Diagnostic:
    return Diagnostic(
        "ordered_susceptibility",
        "blocking cannot resolve the susceptibility of one ordered state, which may be off by any "
        "factor",
        f"use {scheme_table.titles_having('pure_state')}, add a field, or leave it out",
        names,
    )


def of_order(
    problem: Problem, at: Derivatives, run: Run, names: list[str], compute: Compute
) -> Iterator[Diagnostic]:
    """A truncation makes order where the true state is critical, or nearly so.

    That order fades too slowly with the bond dimension to see. So an order is believed only once
    the correlation length has levelled off. Blocking gives no length, and must find the same order
    with half the states.
    """
    if len(infinite(problem.shape)) < 2 or not problem.couplings:
        return
    for field, value in problem.couplings.items():
        touched = tuple(name for name in names if quantity(name).needs.get(field))
        if not touched or (field != "h" and value != 0):
            continue
        first, *higher = (each.item() for each in at.by_coupling[field])
        if higher and abs(higher[0]) > _EXTENSIVE and not problem.traits.pure_state:
            yield _unresolved(tuple(n for n in touched if quantity(n).needs[field] > 1))
        is_ordered = abs(first / field_scale(at)) > _ORDERED
        if is_ordered and _may_be_false(problem, run, field, first, compute):
            yield Diagnostic(
                "weak_order",
                "the truncation may have made this order, as it does at and near a critical point "
                f"or phase, which puts {' and '.join(touched)} in doubt",
                "raise the bond dimension to tell",
                touched,
            )


def residual_order(problem: Problem, at: Derivatives, found: Found) -> dict[str, float]:
    """An order too small to be one is what the iterations have left of their start: an error."""
    if not (problem.traits.pure_state and at_kink(problem, at.by_coupling) and at.d("h") != 0):
        return {}
    slope = at.d("h").item()
    left = abs(slope - symmetric_slope(problem.model, "h"))
    firsts = [name for name in found if quantity(name).needs.get("h") == 1]
    is_small = left < _ORDERED * abs(field_scale(at))
    return {name: left * abs(found[name].item() / slope) for name in firsts if is_small}


def _may_be_false(problem: Problem, run: Run, field: str, slope: complex, compute: Compute) -> bool:
    """Whether this slope of z in a field is an order that the truncation may have made."""
    if run.solution is not None:
        return run.solution.looks_critical() and bool(_order(problem, field, slope))
    order = 0 if problem.couplings[field] else _order(problem, field, slope)
    return bool(order) and _moves_with_half_the_states(problem, field, slope, order, compute)


def _order(problem: Problem, field: str, slope: complex) -> float:
    """The part of a slope that breaks a symmetry; 0 if there is none to speak of."""
    symmetric = symmetric_slope(problem.model, field)
    # A coupling of another name breaks a symmetry only if z is even in it.
    if abs(slope - symmetric) < _ORDERED * abs(slope) or (field != "h" and abs(symmetric) > 1e-12):
        return 0.0
    return abs(slope - symmetric)


def _moves_with_half_the_states(
    problem: Problem, field: str, slope: complex, order: float, compute: Compute
) -> bool:
    half = problem.with_options(bond_dim=(problem.scheme.bond_dim + 1) // 2)
    try:
        with torch.no_grad(), collected():
            other = compute(replace(half, progress=None), [f"d_{field}"])[f"d_{field}"].item()
    except (TruncationError, MultipletError):
        return True
    limit = _IN_A_PLANE if len(problem.shape) == 2 else _ABOVE_A_PLANE
    return not abs(other - slope) <= limit * order
