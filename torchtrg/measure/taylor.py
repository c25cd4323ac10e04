"""Derivatives by forward mode, one step at a time.

The state between two steps is a short Taylor series in one coupling. So memory does not grow with
the number of steps, and a run can be saved and resumed with its derivatives.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from torchtrg.measure.problem import Derivatives, Orders, Problem
from torchtrg.schemes.lattice import step_count
from torchtrg.schemes.state import State

Leaves = tuple[Tensor, ...]
NO_COUPLING = ""


@dataclass(frozen=True)
class Jet:
    """A state, and the derivatives of its leaves from the first on."""

    state: State
    derivatives: list[Leaves]

    def at(self, shift: Tensor) -> State:
        leaves = self.state.leaves()
        power = torch.ones_like(shift)
        for k, terms in enumerate(self.derivatives, start=1):
            power = power * shift
            factor = power / math.factorial(k)
            leaves = [leaf + term * factor for leaf, term in zip(leaves, terms, strict=True)]
        return self.state.with_leaves(leaves)


@dataclass
class Journal:
    """How far the pass for each coupling has come. `save` is called after every step."""

    jets: dict[str, Jet] = field(default_factory=dict)
    save: Callable[[dict[str, Jet]], None] = lambda jets: None


def by_forward_mode(
    problem: Problem, orders: Orders, journal: Journal | None = None
) -> Derivatives:
    journal = journal or Journal()
    passes = dict(orders) or {NO_COUPLING: 0}
    derivatives, steps = {}, step_count(problem.shape)
    zero = problem.zero() if orders else torch.zeros((), device="cpu")
    for number, (name, order) in enumerate(passes.items()):
        entry = f"{name} at gaps of {problem.scheme.min_gap}" if problem.scheme.min_gap else name
        if entry not in journal.jets:
            journal.jets[entry] = _jet(partial(_start, problem, name), zero, order)
        while not (jet := journal.jets[entry]).state.is_finished:
            journal.jets[entry] = _jet(partial(_advance, problem, jet, order), zero, order)
            journal.save(journal.jets)
            if problem.progress is not None:
                problem.progress(number * steps + len(jet.state.record) + 1, len(passes) * steps)
        series = _series(partial(_finish, problem, jet), zero, order)
        z, *derivatives[name] = (value for (value,) in series)
    return z, derivatives, jet.state.record


def _start(problem: Problem, name: str, shift: Tensor) -> State:
    return problem.start({name: shift})


def _advance(problem: Problem, jet: Jet, order: int, shift: Tensor) -> State:
    scheme = problem.scheme
    if order:  # a pass need not carry the orders that only other couplings ask for
        scheme = scheme._variant(derivative_order=order + problem.is_tracked)
    return scheme._advance(jet.at(shift))


def _finish(problem: Problem, jet: Jet, shift: Tensor) -> Leaves:
    return (problem.scheme._ln_z(jet.at(shift)),)


def _jet(state_at: Callable[[Tensor], State], zero: Tensor, order: int) -> Jet:
    states = []

    def leaves_at(shift: Tensor) -> Leaves:
        states.append(state_at(shift))
        return tuple(states[-1].leaves())

    values, *derivatives = _series(leaves_at, zero, order)
    return Jet(states[-1].with_leaves(values), derivatives)


def _series(function: Callable[[Tensor], Leaves], x: Tensor, order: int) -> list[Leaves]:
    """The value of a function and its first `order` derivatives."""
    if order == 0:
        return [function(x)]
    lower, higher = torch.func.jvp(  # type: ignore[misc]
        lambda y: _series(function, y, order - 1), (x,), (torch.ones_like(x),)
    )
    return [*lower, higher[-1]]
