"""Derivatives by forward mode, one step at a time.

The state between two steps is a short Taylor series in one coupling. So memory does not grow with
the number of steps, and a run can be saved and resumed with its derivatives.
"""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from threading import RLock

import torch
from torch import Tensor

from torchtrg.measure.problem import Differentiated, Orders, Problem
from torchtrg.schemes.protocol import Run, RunState
from torchtrg.schemes.protocol.scheme import adjusted, ln_z_per_site

Leaves = tuple[Tensor, ...]
NO_COUPLING = ""
# torch has one level of forward mode for the whole process, so threads take their steps in turns.
_ONE_AT_A_TIME = RLock()


@dataclass(frozen=True)
class TaylorState:
    """A state, and the derivatives of its leaves from the first on."""

    state: RunState
    derivatives: list[Leaves]

    def at(self, shift: Tensor) -> RunState:
        leaves = self.state.leaves()
        power = torch.ones_like(shift)
        for k, terms in enumerate(self.derivatives, start=1):
            power = power * shift
            factor = power / math.factorial(k)
            leaves = [leaf + term * factor for leaf, term in zip(leaves, terms, strict=True)]
        return self.state.with_leaves(leaves)


@dataclass
class Passes:
    """How far the pass for each coupling has come. `save` is called after every step."""

    states: dict[str, TaylorState] = field(default_factory=dict)
    save: Callable[[dict[str, TaylorState]], None] = lambda states: None
    _begun: Counter[str] = field(default_factory=Counter)

    def next_entry(self, title: str) -> str:
        """The key of a pass. One point can make several of a kind, always in the same order."""
        self._begun[title] += 1
        return title if self._begun[title] == 1 else f"{title}, run {self._begun[title]}"


def by_forward_mode(
    problem: Problem, orders: Orders, saved: Passes | None = None
) -> Differentiated:
    saved = saved or Passes()
    passes = dict(orders) or {NO_COUPLING: 0}
    scheme, derivatives, done = problem.scheme, {}, 0
    zero = problem.zero() if orders else torch.zeros((), device="cpu")
    for number, (name, order) in enumerate(passes.items()):
        entry = saved.next_entry(f"{name} at gaps of {scheme.min_gap}" if scheme.min_gap else name)
        if entry not in saved.states:
            saved.states[entry] = _taylor_state(partial(_start, problem, name), zero, order)
        now = saved.states[entry]
        while not scheme.is_finished(now.state):
            now = _taylor_state(partial(_advance, problem, now, order), zero, order)
            saved.states[entry] = now
            saved.save(saved.states)
            if problem.progress is not None:
                ahead = (len(passes) - number) * scheme.expected_steps(now.state)
                problem.progress(done + len(now.state.record), done + ahead)
        done += len(now.state.record)
        series = _series(partial(_finish, problem, now), zero, order)
        z, *derivatives[name] = (value for (value,) in series)
        problem = replace(problem, start=scheme.solution(now.state))
    return Run(z, now.state.record, problem.start), derivatives


def _start(problem: Problem, name: str, shift: Tensor) -> RunState:
    # The square gives the second derivative storage. Without it, torch fails on complex weights.
    return problem.first_state({name: shift + 0 * shift.square()})


def _advance(problem: Problem, series: TaylorState, order: int, shift: Tensor) -> RunState:
    scheme = problem.scheme
    if order:  # a pass need not carry the orders that only other couplings ask for
        scheme = adjusted(scheme, derivative_order=order + problem.is_tracked)
    return scheme.advance(series.at(shift))


def _finish(problem: Problem, series: TaylorState, shift: Tensor) -> Leaves:
    return (ln_z_per_site(problem.scheme, series.at(shift)),)


def _taylor_state(state_at: Callable[[Tensor], RunState], zero: Tensor, order: int) -> TaylorState:
    states = []

    def leaves_at(shift: Tensor) -> Leaves:
        states.append(state_at(shift))
        return tuple(states[-1].leaves())

    values, *derivatives = _series(leaves_at, zero, order)
    return TaylorState(states[-1].with_leaves(values), derivatives)


def _series(function: Callable[[Tensor], Leaves], x: Tensor, order: int) -> list[Leaves]:
    """The value of a function and its first `order` derivatives."""
    if order == 0:
        return [function(x)]
    # In inference mode, torch 2.9 gives zero for every tangent.
    keeps_graph = torch.is_grad_enabled()
    with _ONE_AT_A_TIME, torch.inference_mode(False), torch.set_grad_enabled(keeps_graph):
        lower, higher = torch.func.jvp(  # type: ignore[misc]
            lambda y: _series(function, y, order - 1), (x.clone(),), (torch.ones_like(x),)
        )
    return [*lower, higher[-1]]
