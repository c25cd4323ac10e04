"""The search for the stable phase of an infinite lattice, among several starting points.

A fixed point can be metastable. So each start is a branch of its own, and all branches go through
the same stages of growing size together. One is given up once it has met another, or lies clearly
below it in ln Z. Nearly always one is left after the first, cheap stage.

The constants were set by hand, and are checked by the tests at the first-order transitions of the
Potts model, and by `scripts/check_random_models.py --infinite`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar, NamedTuple, Protocol, cast

from torch import Tensor

from torchtrg import checks
from torchtrg.environments.sweeps import Limit
from torchtrg.environments.unit_cell import UnitCell
from torchtrg.schemes.protocol import Iteration, Step

# Branches whose local averages are this close are in one phase. Less would carry a phase twice,
# and more would lose a weak order.
SAME_PHASE = 2e-3
# A branch that ends with a residual above this has found no fixed point at all.
CHAOTIC = 0.1
# If local averages moved by less in the last stage, observables are not compared with the stage
# before. That saves their cost, and misses only changes far below those that are flagged.
_DRIFTING = 1e-4


class Stage(NamedTuple):
    """The sizes of a run, for a while.

    Attributes:
        limit: That of the environment.
        bond_dim: That of a boundary state, if there is one.
        cell: The orders that repeat with it are tried, besides those of period two.
    """

    limit: Limit
    bond_dim: int = 0
    cell: UnitCell = UnitCell()


@dataclass(frozen=True)
class Iterate:
    """One phase in one stage, after some steps.

    Attributes:
        stage: The number of the stage, from 0.
        work: What the solver goes on from, such as an environment.
        entry: What the record shows of it.
        averages: Local averages, which tell any two states apart.
        signature: The same, but equal for states that a symmetry relates.
        unsettled: How far ln Z may still move in this stage.
        error: How far ln Z may be from the truth.
    """

    stage: int
    work: Any
    entry: Iteration
    averages: Tensor
    signature: Tensor
    unsettled: float = math.inf
    error: float = math.inf

    @property
    def done(self) -> bool:
        """Whether the solver's stopping rule has ended this stage."""
        return self.entry.stop is not None


@dataclass(frozen=True)
class Branch:
    """What has become of one start.

    Attributes:
        number: That of the start.
        before: How it ended the stage before the present one.
        root: How it ended the first stage, without the work.
    """

    number: int
    now: Iterate
    before: Iterate | None = None
    root: Iterate | None = None

    @property
    def is_warm(self) -> bool:
        """Whether its present stage began from another run's solution."""
        return self.root is not None and self.before is None


class Solver(Protocol):
    """What a scheme does for one set of tensors. All of it is off the graph.

    Attributes:
        budget: The most sweeps or iterations in one stage.
        reach: How far the averages of a warm start may lie from a branch's root, to serve it.
        version: That of what `save` gives.
    """

    stages: list[Stage]
    budget: int
    reach: ClassVar[float]
    version: ClassVar[int]

    def starts(self) -> list[Iterate]:
        """The phases to try, in the first stage. Of two that meet, the earlier goes on."""

    def improved(self, iterate: Iterate) -> Iterate:
        """The iterate after one more step. An ArithmeticError if it leads nowhere."""

    def moved(self, iterate: Iterate, stage: int) -> Iterate:
        """The start of a stage, from the stage before it or from a warm start."""

    def judged(self, iterate: Iterate) -> Iterate:
        """What another solver has finished, but not `done` if this one would go on."""

    def continued(self, iterate: Iterate) -> Iterate | None:
        """A finished iterate after more steps; None if the error model allows for what is left."""

    def save(self, work: Any) -> dict[str, Any]:
        """What a restart needs of an iterate's work."""

    def restore(self, saved: Mapping[str, Any]) -> Any:
        """The work, from what `save` gave."""


@dataclass(frozen=True)
class Search:
    """The branches that are still in the running. Once all have finished, the best is first.

    Attributes:
        warm_starts: Iterates of another run, which spare a branch its first stages.
    """

    branches: tuple[Branch, ...]
    warm_starts: tuple[Iterate, ...] = ()

    @staticmethod
    def begun(solver: Solver, warm_starts: Sequence[Iterate]) -> Search:
        branches = tuple(Branch(*pair) for pair in enumerate(solver.starts()))
        return Search(branches, tuple(warm_starts))

    def coarser(self) -> Branch | None:
        """The best branch as it was a stage earlier."""
        best = self.branches[0]
        return None if best.before is None else replace(best, now=best.before, before=None)

    def reopened_by(self, solver: Solver) -> Search | None:
        """A finished search, if this solver has a stricter stopping rule and would go on."""
        branches = tuple(replace(b, now=solver.judged(b.now)) for b in self.branches)
        return None if all(branch.now.done for branch in branches) else Search(branches)

    def has_drifted(self) -> bool:
        """Whether the best branch has moved much since then."""
        return self.branches[0].now.entry.drift >= _DRIFTING

    def advanced(self, solver: Solver) -> tuple[Search, Iteration, bool]:
        """Make a step in the branch that is furthest behind.

        Returns:
            The search after it, its entry for the record, and whether the search has ended.
        """
        branches = survivors(self.branches)
        branch = min(branches, key=lambda b: (b.now.stage, b.now.done, b.now.entry.sweeps))
        others = [other for other in branches if other is not branch]
        try:
            if branch.now.done:
                branch = self._in_next_stage(branch, solver)
            branch = replace(branch, now=_compared(solver.improved(branch.now), branch.before))
        except ArithmeticError:
            if not others:
                raise
            branch = others.pop()
        if branch.is_warm and not branch.now.done:  # it may be astray, and so cannot be ranked yet
            branch = replace(branch, now=replace(branch.now, error=math.inf))
        elif branch.is_warm and not branch.now.entry.converged:
            return Search.begun(solver, ()), replace(branch.now.entry, phase=branch.number), False
        search, last = replace(self, branches=survivors([*others, branch])), len(solver.stages) - 1
        finished = all(b.now.done and b.now.stage == last for b in search.branches)
        if finished:
            ranked = sorted(search.branches, key=lambda b: b.now.unsettled - b.now.entry.ln_z)
            search, branch = Search(tuple(ranked)), ranked[0]
        return search, replace(branch.now.entry, phase=branch.number), finished

    def saved(self, solver: Solver) -> dict[str, Any]:
        def save(it: Iterate) -> dict[str, Any]:
            return {
                "stage": it.stage,
                "work": it.work and solver.save(it.work),
                "entry": asdict(it.entry),
                "compared_by": [it.averages, it.signature, it.unsettled, it.error],
            }

        branches = [
            [b.number, *(it and save(it) for it in (b.now, b.before, b.root))]
            for b in self.branches
        ]
        starts = list(map(save, self.warm_starts))
        return {"version": solver.version, "branches": branches, "warm_starts": starts}

    @staticmethod
    def restored(saved: Mapping[str, Any], solver: Solver) -> Search:
        def restore(it: Mapping[str, Any]) -> Iterate:
            work, entry = it["work"] and solver.restore(it["work"]), Step.restored(it["entry"])
            return Iterate(it["stage"], work, cast(Iteration, entry), *it["compared_by"])

        checks.check_version(saved, solver.version)
        branches = (Branch(n, *(it and restore(it) for it in its)) for n, *its in saved["branches"])
        return Search(tuple(branches), tuple(map(restore, saved["warm_starts"])))

    def _in_next_stage(self, branch: Branch, solver: Solver) -> Branch:
        now = branch.now
        if branch.root is not None:
            return replace(branch, now=solver.moved(now, now.stage + 1), before=now)
        # A warm start that has lost its order would stay on that saddle, so it serves only the
        # branch that is most like it.
        root = replace(now, work=None)
        roots = {b.number: (b.root or b.now).averages for b in self.branches}
        for warm in self.warm_starts:
            gaps = {number: distance(own, warm.averages) for number, own in roots.items()}
            if gaps[branch.number] <= min(solver.reach, *gaps.values()):
                return Branch(branch.number, solver.moved(warm, warm.stage), None, root)
        return Branch(branch.number, solver.moved(now, 1), now, root)


def distance(first: Tensor, second: Tensor) -> float:
    """Half the sum of the differences, which for probabilities is at most 1."""
    if first.shape != second.shape:
        return math.inf
    return float((first - second).abs().sum(-1).max()) / 2


def survivors(branches: Sequence[Branch]) -> tuple[Branch, ...]:
    """The branches whose ln Z could still be the largest, with each phase only once."""
    # A chaotic branch has no error to speak of. It counts only while it lies above the rest.
    fixed = [b.now.entry.ln_z for b in branches if b.now.done and b.now.entry.converged]
    least = max(fixed, default=-math.inf)
    branches = [b for b in branches if not _is_chaotic(b.now) or b.now.entry.ln_z >= least]
    least = max(branch.now.entry.ln_z - branch.now.error for branch in branches)
    kept: list[Branch] = []
    for branch in sorted(branches, key=_precedence):
        has_met = any(_has_met(branch, other) for other in kept)
        if branch.now.entry.ln_z + branch.now.error >= least and not has_met:
            kept.append(branch)
    return tuple(kept)


def _is_chaotic(iterate: Iterate) -> bool:
    return iterate.done and iterate.entry.residual > CHAOTIC


def _compared(now: Iterate, before: Iterate | None) -> Iterate:
    if before is None:
        return now
    shift, drift = now.entry.ln_z - before.entry.ln_z, distance(now.signature, before.signature)
    return replace(now, entry=replace(now.entry, shift=shift, drift=drift))


def _has_met(branch: Branch, other: Branch) -> bool:
    """Whether it is in the other's phase; or started later, and has gone most of the way there."""
    if branch.now.stage != other.now.stage or math.inf in (branch.now.error, other.now.error):
        return False
    near = SAME_PHASE
    if branch.root is not None and branch.number > other.number:
        near = max(near, distance(branch.now.signature, branch.root.signature) / 4)
    return distance(branch.now.signature, other.now.signature) < near


def _precedence(branch: Branch) -> tuple[bool, int]:
    """A branch that has not moved is the symmetric state, which the other only approaches."""
    root = branch.root or branch.now
    return distance(branch.now.averages, root.averages) > SAME_PHASE, branch.number
