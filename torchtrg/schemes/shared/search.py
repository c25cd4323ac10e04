"""The search for the stable phase of an infinite lattice, among several starting points.

A fixed point can be metastable. So each start is a branch of its own, and all climb a ladder of
growing sizes together. One is given up once it has met another, or lies clearly below it in ln Z.
Nearly always one is left after the first, cheap rung.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

from torch import Tensor

from torchtrg.schemes.shared.state import Iteration

_SAME_PHASE = 2e-3
_CHAOTIC = 0.1
_DRIFTING = 1e-4


@dataclass(frozen=True)
class Solution:
    """One phase on one rung of the ladder.

    work: the solver's own. entry: what the record shows of it. done: this rung has no more to give.
    averages: local ones, that tell any two states apart.
    signature: the same, but equal for states that a symmetry relates.
    unsettled: how far ln Z may still move on this rung; error: how far it may be from the truth.
    """

    rung: int
    work: Any
    entry: Iteration
    done: bool
    averages: Tensor
    signature: Tensor
    unsettled: float = math.inf
    error: float = math.inf


@dataclass(frozen=True)
class Branch:
    """before: its solution on the rung below. root: that on the first rung, without its work."""

    number: int
    now: Solution
    before: Solution | None = None
    root: Solution | None = None


class Solver(Protocol):
    """What a scheme does for one lattice. All of it is off the graph."""

    @property
    def reach(self) -> float:
        """How far a neighbour's solution may lie from a branch's root, and still start it."""

    @property
    def top(self) -> int:
        """The last rung."""

    def starts(self) -> list[Solution]:
        """On the first rung. Of two that meet, the earlier goes on."""

    def improved(self, solution: Solution) -> Solution:
        """After one more step. An ArithmeticError if it leads nowhere."""

    def moved(self, solution: Solution, rung: int) -> Solution:
        """A start on a rung, from the one below or from that rung of a neighbouring point."""


@dataclass(frozen=True)
class Search:
    """branches: those still in the running; the best is first once all have finished.

    hints: the finished branches of a neighbouring point.
    """

    branches: tuple[Branch, ...]
    hints: tuple[Branch, ...] = ()

    @staticmethod
    def begun(solver: Solver, hints: Sequence[Branch]) -> Search:
        return Search(tuple(Branch(*pair) for pair in enumerate(solver.starts())), tuple(hints))

    def coarser(self) -> Branch | None:
        """The best branch as it was a rung earlier, if it has moved much since."""
        best = self.branches[0]
        if best.before is None or best.now.entry.drift < _DRIFTING:
            return None
        return replace(best, now=best.before, before=None)

    def advanced(self, solver: Solver) -> tuple[Search, Iteration, bool]:
        """After a step of the branch that is furthest behind; that step; if it was the last."""
        branches = _survivors(self.branches)
        branch = min(branches, key=lambda b: (b.now.rung, b.now.done, b.now.entry.sweeps))
        others = [other for other in branches if other is not branch]
        try:
            if branch.now.done:
                branch = self._promoted(branch, solver)
            branch = replace(branch, now=_compared(solver.improved(branch.now), branch.before))
        except ArithmeticError:
            if not others:
                raise
            branch = others.pop()
        search = replace(self, branches=_survivors([*others, branch]))
        finished = all(b.now.done and b.now.rung == solver.top for b in search.branches)
        if finished:
            ranked = sorted(search.branches, key=lambda b: b.now.unsettled - b.now.entry.ln_z)
            search, branch = Search(tuple(ranked)), ranked[0]
        return search, replace(branch.now.entry, phase=branch.number), finished

    def _promoted(self, branch: Branch, solver: Solver) -> Branch:
        now = branch.now
        if branch.root is not None:
            return replace(branch, now=solver.moved(now, now.rung + 1), before=now)
        # A neighbour that has lost its order would stay on that saddle, so a hint serves only the
        # branch that is most like it.
        root = replace(now, work=None)
        for hint in (hint.before for hint in self.hints if hint.before and hint.before.rung):
            gaps = {
                b.number: distance((b.root or b.now).averages, hint.averages) for b in self.branches
            }
            if gaps[branch.number] <= min(solver.reach, *gaps.values()):
                return Branch(branch.number, solver.moved(hint, hint.rung), None, root)
        return Branch(branch.number, solver.moved(now, 1), now, root)


def distance(first: Tensor, second: Tensor) -> float:
    """Half the sum of the differences, which for probabilities is at most 1."""
    return (
        float((first - second).abs().sum(-1).max()) / 2 if first.shape == second.shape else math.inf
    )


def _compared(now: Solution, before: Solution | None) -> Solution:
    if before is None:
        return now
    shift, drift = now.entry.ln_z - before.entry.ln_z, distance(now.signature, before.signature)
    return replace(now, entry=replace(now.entry, shift=shift, drift=drift))


def _survivors(branches: Sequence[Branch]) -> tuple[Branch, ...]:
    # A branch that never settles has no error to speak of. It counts while it lies above the rest.
    settled = [b.now.entry.ln_z for b in branches if b.now.done and b.now.entry.converged]
    lost = [b for b in branches if b.now.done and b.now.entry.residual > _CHAOTIC and settled]
    branches = [
        b for b in branches if not any(b is c for c in lost) or b.now.entry.ln_z >= max(settled)
    ]
    bar = max(branch.now.entry.ln_z - branch.now.error for branch in branches)
    kept: list[Branch] = []
    for branch in sorted(branches, key=_precedence):
        has_met = any(_has_met(branch, other) for other in kept)
        if branch.now.entry.ln_z + branch.now.error >= bar and not has_met:
            kept.append(branch)
    return tuple(kept)


def _has_met(branch: Branch, other: Branch) -> bool:
    """Whether it is in the other's phase; or started later, and has slid most of the way there."""
    if branch.now.rung != other.now.rung or branch.now.error == math.inf:
        return False
    near = _SAME_PHASE
    if branch.root is not None and branch.number > other.number:
        near = max(near, distance(branch.now.signature, branch.root.signature) / 4)
    return distance(branch.now.signature, other.now.signature) < near


def _precedence(branch: Branch) -> tuple[bool, int]:
    """A branch that has not moved is the symmetric state, which the other only approaches."""
    has_moved = (
        branch.root is not None
        and distance(branch.now.averages, branch.root.averages) > _SAME_PHASE
    )
    return has_moved, branch.number
