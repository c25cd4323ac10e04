"""The runs of one scheme at rising bond dimensions: what they say, and what one more would cost."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch

from torchtrg.diagnostics import Diagnostic, MultipletError, TruncationError, collected
from torchtrg.measure.accuracy.error_bars import estimate
from torchtrg.measure.observables import Observables
from torchtrg.runtime import memory
from torchtrg.schemes.protocol import BaseScheme, Shape, Traits
from torchtrg.schemes.protocol.error_models import Estimate, Sample

Builder = Callable[[int], BaseScheme]
"""Makes a scheme at a bond dimension."""
Measurer = Callable[[BaseScheme], Observables]
"""Makes one run by a scheme."""
# A run is tried if it should take up to this many times the time that is left, since costs are
# hard to foresee. More wastes time on runs that time out. Set on the benchmark `deadlines`.
_OPTIMISM = 1.5
# Each failure raises the size by a half, so these reach a multiplet five times the first size.
_MOST_FAILURES = 4


@dataclass(frozen=True)
class Trial:
    """One run of `converge`.

    Attributes:
        scheme: The scheme, at this run's bond dimension.
        values: What `observables` gives with it, and the record.
        seconds: The time that it took.
        diagnostics: The checks that it failed.
    """

    scheme: BaseScheme
    values: Observables
    seconds: float
    diagnostics: tuple[Diagnostic, ...]

    @property
    def bond_dim(self) -> int:
        """That of the scheme."""
        return self.scheme.bond_dim

    @property
    def doubts(self) -> tuple[str, ...]:
        """The `diagnostics` as text."""
        return tuple(map(str, self.diagnostics))


@dataclass(frozen=True)
class Trials:
    """The runs of one scheme so far.

    Attributes:
        build: Makes the scheme at a size.
        tried: The largest size so far.
        failures: Why each run since the last finished one has failed.
    """

    build: Builder
    shape: Shape
    traits: Traits
    finished: tuple[Trial, ...] = ()
    tried: int = 0
    failures: tuple[Exception, ...] = ()

    @staticmethod
    def of(build: Builder, shape: Shape) -> Trials:
        return Trials(build, shape, build(2).traits(shape))

    @property
    def is_stuck(self) -> bool:
        is_too_large = any(isinstance(failure, MemoryError) for failure in self.failures)
        return is_too_large or len(self.failures) >= _MOST_FAILURES

    @property
    def is_lossless(self) -> bool:
        """Whether the last two runs have both lost nothing, so that a larger one is the same."""
        losses = [self.traits.loss(trial.values.record) for trial in self.finished[-2:]]
        eps = max(torch.finfo(value.dtype).eps for value in self.finished[-1].values.values())
        return len(losses) > 1 and max(losses) < eps and self.traits.exact_without_loss

    @property
    def seconds(self) -> float:
        return sum(trial.seconds for trial in self.finished)

    def scheme(self, size: int) -> BaseScheme:
        return self.build(size).with_options(**dict.fromkeys(self.traits.sizes.options, size))

    def with_run(self, size: int, measure: Measurer) -> Trials:
        """These trials and one more. A failure that a larger size may cure is only noted."""
        scheme, began = self.scheme(size), time.perf_counter()
        try:
            with collected() as diagnostics, memory.named_shortage():
                values = measure(scheme)
        except (MemoryError, torch.OutOfMemoryError) as error:
            return replace(self, tried=size, failures=(*self.failures, MemoryError(str(error))))
        except (ArithmeticError, ValueError) as error:
            if not (self.finished or isinstance(error, TruncationError | MultipletError)):
                raise
            return replace(self, tried=size, failures=(*self.failures, error))
        trial = Trial(scheme, values, time.perf_counter() - began, tuple(diagnostics))
        return replace(self, finished=(*self.finished, trial), tried=size, failures=())

    def unflagged(self) -> Trials:
        return replace(self, finished=tuple(t for t in self.finished if not t.diagnostics))

    def estimates(self) -> dict[str, Estimate]:
        found, runs = {}, [(t, self.traits.loss(t.values.record)) for t in self.finished]
        for name, value in self.finished[-1].values.items():
            samples = [Sample(t.bond_dim, t.values[name].item(), loss) for t, loss in runs]
            eps = torch.finfo(value.dtype).eps
            found[name] = estimate(name, self.traits.error_model, self.shape, samples, eps)
        return found

    def next_size(self, wanted_gain: float, seconds: float) -> int | None:
        """The size to run next, to cut the error by this factor; None if none fits the time."""
        sizes = self.traits.sizes
        if not self.tried:
            return sizes.first
        if self.is_stuck:
            return None
        if self.failures:
            return max(sizes.after(self.tried, math.inf), round(1.5 * self.tried))
        size = sizes.after(self.tried, wanted_gain)
        # There is nothing to learn below the size that holds the multiplet which was dropped.
        worst = max(self.finished[-1].values.record, key=lambda step: step.forgone, default=None)
        if worst is not None and worst.forgone > 0.1:
            size = max(size, worst.wanted)
        if self._cost(size) + self._cost(sizes.after(size, 1)) < seconds:
            return size
        if wanted_gain > (size / self.tried) ** sizes.gain:  # the last run: fill the time
            size = max(size, round(self.tried * sizes.stride**1.5))
        least = sizes.after(self.tried, 0)
        fitting = (n for n in range(size, least - 1, -1) if self._cost(n) < seconds)
        # A bar takes three runs, so until then any run is worth a try.
        is_worth_a_try = len(self.finished) < 3 or self._cost(least) < _OPTIMISM * seconds
        return next(fitting, least if is_worth_a_try else None)

    def _cost(self, size: int) -> float:
        """A short run is mostly overhead, so its time grows more slowly than its arithmetic."""
        last, power, seen = self.finished[-1], self.traits.sizes.cost, 0.0
        if len(self.finished) > 1:
            before = self.finished[-2]
            seen = math.log(last.seconds / before.seconds, last.bond_dim / before.bond_dim)
        seen = min(max(seen, 0), power)
        return last.seconds * (size / last.bond_dim) ** (seen + (power - seen) / 3)
