"""What observables mean on an infinite lattice, and the checks that are special to it.

Without a field, an ordered phase has a kink in ln Z. Derivatives in the field are then those at
h -> 0+, and so those of the one pure state that a field prefers.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import torch

from torchtrg import scheme_table
from torchtrg.diagnostics import Diagnostic, collected
from torchtrg.measure.backprop import by_backprop
from torchtrg.measure.diagnostics import Found, field_scale
from torchtrg.measure.problem import Orders, Problem
from torchtrg.measure.quantities import Derivatives, quantity
from torchtrg.models import Model
from torchtrg.schemes.protocol import Solution
from torchtrg.schemes.protocol.lattice import infinite

# The symmetry-breaking field. It lies far above round-off, so that it chooses the state, and far
# below what shows in any observable.
_FIELD = {torch.float64: 1e-12, torch.float32: 1e-6}
# The limits below were set by hand, and are checked by the tests of the infinite schemes.
# A magnetization that shows order, and a susceptibility that only a critical phase has.
_ORDERED, _HUGE = 1e-3, 1e4
# By the order of derivative: the share by which an observable may differ in another phase, and in
# an environment of half the size, which errs several times as much. Less would flag good values.
_BETWEEN_PHASES, _BETWEEN_SIZES = {1: 1e-2}, {1: 3e-2, 2: 0.1}
# Differences below this are never flagged, so that a value of zero can pass.
_NEGLIGIBLE = 1e-4


def check_names(problem: Problem, names: list[str]) -> None:
    is_infinite = infinite(problem.shape)
    if is_infinite and "binder" in names:
        raise ValueError("binder is 0 or 2/3 on an infinite lattice; give the sides a size")
    if not is_infinite and "spontaneous_magnetization" in names:
        raise ValueError(
            "no symmetry breaks on a finite lattice, so spontaneous_magnetization needs infinite "
            "sides, as in the shape (inf, inf)"
        )
    if "correlation_length" in names and not problem.traits.spin_impurities:
        raise ValueError(
            f"correlation_length needs {scheme_table.titles_having('spin_impurities')}, on an "
            "infinite lattice; that of a finite slice comes from `spectrum`"
        )


def at_kink(problem: Problem, orders: Orders) -> bool:
    """Whether a derivative in the field could depend on the side that it is taken from."""
    return "h" in orders and len(infinite(problem.shape)) >= 2 and not problem.couplings["h"]


def in_small_field(problem: Problem) -> Problem:
    """The problem with the symmetry-breaking field."""
    return problem.with_couplings(h=problem.couplings["h"] + _FIELD[problem.model.result_dtype()])


def without_its_weight(in_field: Derivatives) -> Derivatives:
    """The derivatives in that field, with ln Z as it is without it."""
    return replace(in_field, z=in_field.z - (in_field.couplings["h"] * in_field.d("h")).detach())


def at_zero_plus(problem: Problem, at: Derivatives, in_field: Derivatives) -> Derivatives:
    """The derivatives at h -> 0+: those in h from `in_field`, and the others from `at`."""
    first, *higher = in_field.by_coupling["h"]
    # No continuous symmetry breaks in a plane (Mermin and Wagner), though a truncation breaks it.
    if len(infinite(problem.shape)) == 2 and problem.model.has_continuous_symmetry():
        first = first - first.detach()
    # ln Z is convex, so its slope at 0+ is the largest of any state. A weak order can turn over as
    # it converges; where the field is odd, the state that it left has the opposite slope.
    elif not first.is_complex() and first < 0 and abs(symmetric_slope(problem.model)) < 1e-12:
        first = -first
    by_coupling = {**at.by_coupling, "h": [first, *higher]}
    return replace(at, by_coupling=by_coupling, couplings=problem.couplings)


def symmetric_slope(model: Model) -> complex:
    """dz / dh of a ring of two sites, which cannot order."""
    scheme = scheme_table.class_of(scheme_table.GENERAL)(4)
    ring = Problem(model.held_constant(), scheme, (2,) + (1,) * (model.dim - 1))
    return by_backprop(ring, {"h": 1})[1]["h"][0].item()


def of_susceptibility(
    problem: Problem, at: Derivatives, in_field: Derivatives, names: Sequence[str]
) -> Iterator[Diagnostic]:
    if not any(quantity(name).needs.get("h") == 2 for name in names):
        return
    first, second = (abs(in_field.d("h", k).item() / field_scale(at)) for k in (1, 2))
    if (first > _ORDERED or second > _HUGE) and problem.model.has_continuous_symmetry():
        yield Diagnostic(
            "spin_waves",
            "the susceptibility is infinite in this phase, or beyond the reach of this bond "
            "dimension, and only the truncation makes it finite",
            "add a field, or leave it out",
        )
    elif abs((in_field.d("h") - at.d("h")).item() / field_scale(at)) > _ORDERED:
        yield Diagnostic(
            "ordered_susceptibility",
            "blocking cannot resolve the susceptibility of one ordered state, which may be off by "
            "any factor",
            f"use {scheme_table.titles_having('pure_state')}, add a field, or leave it out",
        )


def of_other_solutions(
    problem: Problem, solution: Solution, found: Found, compute: Callable[..., Found]
) -> Iterator[Diagnostic]:
    """Observables that differ in a smaller environment, or in a phase of equal ln Z.

    `compute` takes a problem and some names to those observables, without any checks.
    """
    orders = {name: quantity(name).order for name in found if quantity(name).order}

    def differing(
        other: Solution, names: list[str], agreement: dict[int, float]
    ) -> Iterator[tuple[str, complex, complex]]:
        with torch.no_grad(), collected():
            others = compute(replace(problem, start=other, progress=None), names) if names else {}
        for name in names:
            here, there = found[name].item(), others[name].item()
            if not abs(here - there) <= agreement[orders[name]] * abs(here) + _NEGLIGIBLE:
                yield name, here, there

    with torch.no_grad():
        own = list(solution.diagnose(problem.input, found))
    yield from own
    first = [name for name, order in orders.items() if order == 1]
    for competitor in solution.competitors():
        doubtful = [name for name in orders if name not in first]
        for name, here, there in differing(competitor, first, _BETWEEN_PHASES):
            doubtful.append(f"{name} ({here:.5g} here, {there:.5g} there)")
        if doubtful:
            yield Diagnostic(
                "two_phases",
                "another phase has the same ln Z within its error, as at a transition, which puts "
                f"{' and '.join(doubtful)} in doubt",
                "raise the bond dimension",
            )
    large = [name for name in orders if abs(found[name].item()) > _NEGLIGIBLE]
    if (coarser := solution.coarser()) is not None:
        for name, here, there in differing(coarser, large, _BETWEEN_SIZES):
            yield Diagnostic(
                "drift",
                f"{name} is {here:.5g}, but {there:.5g} in a smaller environment, as near a "
                "critical point",
                "enlarge the environment",
            )
