"""The runs of one scheme at rising bond dimensions: what they say, and what one more would cost."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch

from torchtrg import checks
from torchtrg.measure.accuracy.error_bars import Estimate, Ladder, Rung
from torchtrg.measure.accuracy.routes import Route
from torchtrg.measure.observables import Method, Observables, measure
from torchtrg.measure.problem import Problem
from torchtrg.runtime import memory
from torchtrg.schemes import Scheme

_BET = 1.5
_MOST_FAILURES = 4


@dataclass(frozen=True)
class Trial:
    """One run of `converge`.

    Attributes:
        scheme: The scheme, at this run's bond dimension.
        values: What `observables` gives with it, and the record.
        seconds: The time that it took.
        doubts: The warnings that it would have given.
    """

    scheme: Scheme
    values: Observables
    seconds: float
    doubts: tuple[str, ...]

    @property
    def bond_dim(self) -> int:
        """That of the scheme."""
        return self.scheme.bond_dim

    @property
    def loss(self) -> float:
        return self.scheme.loss(self.values.record)


@dataclass
class Climb:
    """tried: the largest size so far. failure: why that run failed, if it did."""

    route: Route
    problem: Problem
    names: Sequence[str] | None
    method: Method
    trials: list[Trial] = field(default_factory=list)
    tried: int = 0
    failure: Exception | None = None
    failures: int = 0

    @property
    def is_stuck(self) -> bool:
        return isinstance(self.failure, MemoryError) or self.failures >= _MOST_FAILURES

    @property
    def seconds(self) -> float:
        return sum(trial.seconds for trial in self.trials)

    def run(self, size: int) -> None:
        """Add a trial. A failure that a larger size may cure is only noted."""
        self.tried, scheme, began = size, self.route.build(size), time.perf_counter()
        try:
            with checks.collected() as doubts, memory.named_shortage():
                values = measure(replace(self.problem, scheme=scheme), self.names, self.method)
        except (ArithmeticError, MemoryError, torch.OutOfMemoryError, ValueError) as error:
            is_memory = isinstance(error, MemoryError | torch.OutOfMemoryError)
            if not (is_memory or self.trials or "bond dimension" in str(error)):
                raise
            self.failure = MemoryError(str(error)) if is_memory else error
            self.failures += 1
            return
        seconds = time.perf_counter() - began
        self.trials.append(Trial(scheme, values, seconds, tuple(doubts)))
        self.failure, self.failures = None, 0

    def unflagged(self) -> Climb:
        return replace(self, trials=[trial for trial in self.trials if not trial.doubts])

    def estimates(self) -> dict[str, Estimate]:
        last = self.trials[-1]
        return {
            name: Ladder(
                name,
                type(last.scheme),
                self.problem.shape,
                [
                    Rung(trial.bond_dim, trial.values[name].item(), trial.loss)
                    for trial in self.trials
                ],
                torch.finfo(value.dtype).eps,
            ).estimate()
            for name, value in last.values.items()
        }

    def next_size(self, wanted_gain: float, seconds: float) -> int | None:
        """The size to run next, to cut the error by this factor; None if none fits the time."""
        if not self.tried:
            return self.route.first
        if self.is_stuck:
            return None
        if self.failure is not None:
            return max(self.route.after(self.tried, math.inf), round(1.5 * self.tried))
        size = self.route.after(self.tried, wanted_gain)
        # There is nothing to learn below the size that holds the multiplet which was dropped.
        cramped = max(self.trials[-1].values.record, key=lambda step: step.forgone, default=None)
        if cramped is not None and cramped.forgone > 0.1:
            size = max(size, cramped.wanted)
        if self._cost(size) + self._cost(self.route.after(size, 1)) < seconds:
            return size
        if wanted_gain > (size / self.tried) ** self.route.gain:  # the last run: fill the time
            size = max(size, round(self.tried * self.route.stride**1.5))
        least = self.route.after(self.tried, 0)
        fitting = (n for n in range(size, least - 1, -1) if self._cost(n) < seconds)
        # A bar takes three runs, and costs are hard to foresee; the deadline ends a lost bet.
        is_worth_a_try = len(self.trials) < 3 or self._cost(least) < _BET * seconds
        return next(fitting, least if is_worth_a_try else None)

    def _cost(self, size: int) -> float:
        """A short run is mostly overhead, so its time grows more slowly than its arithmetic."""
        last, power = self.trials[-1], self.route.cost
        seen = 0.0
        if len(self.trials) > 1:
            before = self.trials[-2]
            seen = math.log(last.seconds / before.seconds) / math.log(
                last.bond_dim / before.bond_dim
            )
        seen = min(max(seen, 0), power)
        return last.seconds * (size / last.bond_dim) ** (seen + (power - seen) / 3)
