"""What one of the `APPROXIMATIONS` adds to an error bar, from two runs that differ in it alone."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from torchtrg.measure.accuracy.trials import Trial
from torchtrg.measure.approximations import APPROXIMATIONS, Approximation
from torchtrg.measure.problem import Problem

# The most that a value changes with the size of an approximation, beside itself. The susceptibility
# reaches that at a correlation length of 3,000. A larger bound would only cost more runs.
_LARGEST_SLOPE = 1e6


@dataclass(frozen=True)
class Variation:
    """The latest such pair of runs.

    Attributes:
        name: That of the approximation.
        pair: The finer run and the coarser one, at one bond dimension; None before there is one.
        failure: Why the last attempt at such a run has failed.
    """

    name: str
    pair: tuple[Trial, Trial] | None = None
    failure: Exception | None = None

    @property
    def approximation(self) -> Approximation:
        return APPROXIMATIONS[self.name]

    def next_run(self, best: Trial, problem: Problem) -> Vary | None:
        """A coarser run measures the error at the best run's size, and then a finer cuts it."""
        is_measured = self.pair is not None and self.pair[0] is best
        for is_finer in () if self.failure else (True,) if is_measured else (False, True):
            if varied := self.approximation.varied(problem, list(best.values), is_finer):
                return Vary(self, varied, is_finer)
        return None

    def error(self, best: Trial, name: str) -> float:
        """That of an observable of the best run; until it has been measured, a generous bound."""
        if not (size := best.sizes[self.name]):
            return 0.0
        if self.pair is None:
            bound = _LARGEST_SLOPE * size
            return bound * max(abs(best.values[name].item()), 1) if bound < 1 else math.inf
        finer, coarser = self.pair
        # The truncation of a smaller run can hide as much of the change as that run is off.
        change = sum(abs((run.values[name] - finer.values[name]).item()) for run in (coarser, best))
        between = finer.sizes[self.name], coarser.sizes[self.name]
        return self.approximation.error(size, change, between)


class Vary(NamedTuple):
    """The plan to repeat the best run with one approximation coarser, or finer for good."""

    variation: Variation
    problem: Problem
    is_finer: bool
