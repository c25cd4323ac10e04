"""What observables mean on an infinite lattice, and the checks that are special to it.

Without a field, an ordered phase has a kink in ln Z. Derivatives in the field are then those at
h -> 0+, and so those of the one pure state that a field prefers.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchtrg import checks
from torchtrg.measure.backprop import by_backprop
from torchtrg.measure.problem import Orders, Problem
from torchtrg.measure.quantities import QUANTITIES, Point
from torchtrg.schemes import HOTRG
from torchtrg.schemes.shared.fixed_point import FixedPoint, Trail
from torchtrg.schemes.shared.lattice import infinite, stand_in
from torchtrg.schemes.shared.state import Record

# Far above round-off, so that it chooses the state, and far below what shows in any observable.
_FIELD = {torch.float64: 1e-12, torch.float32: 1e-6}
_ORDERED, _HUGE = 1e-3, 1e4
# By the order of derivative. An environment half the size errs several times as much.
_BETWEEN_PHASES, _BETWEEN_SIZES = {1: 1e-2}, {1: 3e-2, 2: 0.1}
_NEGLIGIBLE = 1e-4


def check_names(problem: Problem, names: list[str]) -> None:
    endless = infinite(problem.shape)
    if endless and "binder" in names:
        raise ValueError("binder is 0 or 2/3 on an infinite lattice; give the sides a size")
    if not endless and "spontaneous_magnetization" in names:
        raise ValueError(
            "no symmetry breaks on a finite lattice, so spontaneous_magnetization needs infinite "
            "sides, as in the shape (inf, inf)"
        )
    if "correlation_length" in names and not isinstance(problem.scheme, FixedPoint):
        raise ValueError(
            "correlation_length needs CTMRG or BoundaryPEPS, on an infinite lattice; that of a "
            "finite slice comes from `spectrum`"
        )


def without_field(problem: Problem) -> Problem:
    return replace(problem, model=problem.model.with_couplings(h=problem.couplings["h"] * 0))


def at_kink(problem: Problem, orders: Orders) -> bool:
    """Whether a derivative in the field could depend on the side that it is taken from."""
    return "h" in orders and len(infinite(problem.shape)) >= 2 and not problem.couplings["h"]


def leaning(problem: Problem) -> Problem:
    """With a field that just tips the balance."""
    field = problem.couplings["h"] + _FIELD[problem.model.result_dtype()]
    return replace(problem, model=problem.model.with_couplings(h=field))


def without_its_weight(tipped: Point) -> Point:
    """A point of the `leaning` problem, with ln Z as it is without the field."""
    return replace(tipped, z=tipped.z - (tipped.couplings["h"] * tipped.d("h")).detach())


def never_settled(problem: Problem, record: Record) -> bool:
    """Whether blocking went on to the end, as it does where several states are equally good."""
    return len(record) == problem.scheme.step_count(stand_in(problem.shape))


def upright(problem: Problem, point: Point, tipped: Point) -> Point:
    """The point, with the derivatives in the field that `tipped` has."""
    first, *higher = tipped.derivatives["h"]
    # No continuous symmetry breaks in a plane (Mermin and Wagner), though a truncation breaks it.
    if len(infinite(problem.shape)) == 2 and problem.model.has_continuous_symmetry():
        first = first - first.detach()
    # ln Z is convex, so its slope at 0+ is the largest of any state. A weak order can turn over as
    # it converges; where the field is odd, the state that it left has the opposite slope.
    elif (
        not first.is_complex() and first < 0 and abs(symmetric_magnetization(problem.model)) < 1e-12
    ):
        first = -first
    derivatives = {**point.derivatives, "h": [first, *higher]}
    return replace(point, derivatives=derivatives, couplings=problem.couplings)


def symmetric_magnetization(model: Any) -> float:
    """That of a ring of two sites, which cannot order."""
    ring = Problem(model.held_constant(), HOTRG(4), (2,) + (1,) * (model.dim - 1))
    return (by_backprop(ring, {"h": 1})[1]["h"][0].item() / model.beta.item()).real


def of_susceptibility(
    problem: Problem, point: Point, tipped: Point, names: Sequence[str]
) -> Iterator[str]:
    if "susceptibility" not in names:
        return
    beta = point.beta.item()
    is_stiff = abs(tipped.d("h").item() / beta) > _ORDERED or abs(tipped.d("h", 2) / beta) > _HUGE
    if is_stiff and problem.model.has_continuous_symmetry():
        yield (
            "the susceptibility is infinite in this phase, or beyond the reach of this bond "
            "dimension, and only the truncation makes it finite; add a field, or leave it out"
        )
    elif abs((tipped.d("h") - point.d("h")).item() / beta) > _ORDERED:
        yield (
            "blocking cannot resolve the susceptibility of one ordered state, which may be off by "
            "any factor; use CTMRG or BoundaryPEPS, add a field, or leave it out"
        )


def of_other_solutions(
    problem: Problem,
    found: Mapping[str, Tensor],
    compute: Callable[[Problem, list[str]], Mapping[str, Tensor]],
) -> Iterator[str]:
    """Observables that differ in a smaller environment, or in a phase of equal ln Z."""
    scheme = problem.scheme
    if not isinstance(scheme, FixedPoint) or scheme.trail is None:
        return
    orders = {name: max(QUANTITIES[name].needs.values(), default=0) for name in found}
    orders = {name: order for name, order in orders.items() if order}

    def differing(
        trail: Trail, names: list[str], agreement: dict[int, float]
    ) -> Iterator[tuple[str, complex, complex]]:
        with torch.no_grad(), checks.collected():
            others = compute(replace(problem, scheme=scheme.following(trail), progress=None), names)
        for name in names:
            value, other = found[name].item(), others[name].item()
            if not abs(value - other) <= agreement[orders[name]] * abs(value) + _NEGLIGIBLE:
                yield name, value, other

    with torch.no_grad():
        own = list(scheme.doubts_of(found, problem.model, scheme.trail.best))
    yield from own
    first = [name for name, order in orders.items() if order == 1]
    for rival in scheme.trail.rivals():
        doubtful = [name for name in orders if name not in first]
        for name, value, other in differing(rival, first, _BETWEEN_PHASES) if first else ():
            doubtful.append(f"{name} ({value:.5g} here, {other:.5g} there)")
        if doubtful:
            yield (
                "another phase has the same ln Z within its error, as at a transition, which puts "
                f"{' and '.join(doubtful)} in doubt; raise the bond dimension"
            )
    large = [name for name in orders if abs(found[name].item()) > _NEGLIGIBLE]
    if large and (coarser := scheme.trail.coarser()) is not None:
        for name, value, other in differing(coarser, large, _BETWEEN_SIZES):
            yield (
                f"{name} is {value:.5g}, but {other:.5g} in a smaller environment, as near a "
                "critical point; enlarge the environment"
            )
