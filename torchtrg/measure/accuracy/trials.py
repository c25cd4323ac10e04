"""The runs of one scheme at rising bond dimensions: what they say, and what one more would cost."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from torchtrg.diagnostics import EVERYTHING, Diagnostic, MultipletError, collected
from torchtrg.measure.accuracy import difference
from torchtrg.measure.accuracy.error_bars import estimate, is_at_floor
from torchtrg.measure.approximations import APPROXIMATIONS
from torchtrg.measure.observables import Observables, measure
from torchtrg.measure.problem import Method, Problem
from torchtrg.models.shared.inputs import ModelLike
from torchtrg.runtime import memory
from torchtrg.scheme_table import Builder
from torchtrg.schemes.protocol import BaseScheme, Shape, Traits
from torchtrg.schemes.protocol.error_models import STILL, Estimate, Sample

# A run is tried if it should take up to this many times the time that is left, since costs are
# hard to foresee. More wastes time on runs that time out. Set on the benchmark `deadlines`.
_OPTIMISM = 1.5
# Each failure raises the size by a half, so these reach a multiplet five times the first size.
_MOST_FAILURES = 4
# No larger size is planned, so that a scheme whose cost does not grow still ends.
_LARGEST = 4096


@dataclass(frozen=True)
class Trial:
    """One run of `converge`.

    Attributes:
        scheme: The scheme, at this run's bond dimension.
        values: What `observables` gives with it, and the record.
        seconds: The time that it took.
        diagnostics: The checks that it failed.
        model: The model, with as many states on its links as this run had.
        sizes: How coarse each of its further approximations was.
        effects: The finite-size effects of some observables, if this scheme was run on a large
            lattice too.
    """

    scheme: BaseScheme
    values: Observables
    seconds: float
    diagnostics: tuple[Diagnostic, ...]
    model: ModelLike | None = field(default=None, repr=False)
    sizes: Mapping[str, float] = field(default_factory=lambda: dict.fromkeys(APPROXIMATIONS, 0.0))
    effects: Mapping[str, complex] = field(default_factory=dict, repr=False)

    @staticmethod
    def of(problem: Problem, names: tuple[str, ...], method: Method) -> Trial:
        """Make the run."""
        began = time.perf_counter()
        with collected() as diagnostics, memory.named_shortage():
            values = measure(replace(problem, wants_bars=True), names, method)
        sizes = {name: each.size(problem, names) for name, each in APPROXIMATIONS.items()}
        seconds = time.perf_counter() - began
        return Trial(problem.scheme, values, seconds, tuple(diagnostics), problem.input, sizes)

    def with_effects(self, problem: Problem, names: Iterable[str], method: Method) -> Trial:
        """Make this run on the large lattice too."""
        began, shape = time.perf_counter(), difference.large_lattice(problem.shape)
        with collected(), memory.named_shortage():
            large = measure(replace(problem, scheme=self.scheme, shape=shape), list(names), method)
        effects = {name: (self.values[name] - value).item() for name, value in large.items()}
        return replace(self, effects=effects, seconds=self.seconds + time.perf_counter() - began)

    def __str__(self) -> str:
        return f"{type(self.scheme).__name__}({self.bond_dim})"

    @property
    def bond_dim(self) -> int:
        """That of the scheme."""
        return self.scheme.bond_dim

    @property
    def doubts(self) -> tuple[str, ...]:
        """The `diagnostics` as text."""
        return tuple(map(str, self.diagnostics))

    def is_valid(self, name: str) -> bool:
        """Whether no diagnostic says that this observable may be off by any amount."""
        return not any({name, *EVERYTHING} & set(each.invalidates) for each in self.diagnostics)

    def sample(self, name: str, traits: Traits) -> Sample:
        values = self.values
        loss = values.losses[name] if name in values.losses else traits.loss(values.record)
        return Sample(self.bond_dim, values[name].item(), loss, values["ln_z"].item())

    def shifted(self, shifts: Mapping[str, Tensor]) -> Trial:
        values = Observables({name: value + shifts[name] for name, value in self.values.items()})
        vars(values).update(vars(self.values))
        values.earlier = {
            name: [each._replace(value=each.value + shifts[name].item()) for each in samples]
            for name, samples in self.values.earlier.items()
        }
        return replace(self, values=values)


@dataclass(frozen=True)
class Trials:
    """The runs of one scheme so far.

    Attributes:
        build: Makes the scheme at a size.
        tried: The largest size so far.
        failures: Why each run since the last finished one has failed.
        infinite: The observables of the infinite lattice, to which the runs add their `effects`.
    """

    build: Builder
    shape: Shape
    traits: Traits
    finished: tuple[Trial, ...] = ()
    tried: int = 0
    failures: tuple[Exception, ...] = ()
    infinite: dict[str, Estimate] = field(default_factory=dict)

    @staticmethod
    def of(build: Builder, shape: Shape) -> Trials:
        return Trials(build, shape, build(2).traits(shape))

    @property
    def is_stuck(self) -> bool:
        """Whether the last run was too large, or the input is refused, or many have failed."""
        lasting = (f for f in self.failures if not isinstance(f, MultipletError))
        is_final = any(isinstance(failure, MemoryError | ValueError) for failure in lasting)
        return is_final or len(self.failures) >= _MOST_FAILURES or self.tried >= _LARGEST

    @property
    def is_exact(self) -> bool:
        """Whether the last run has cut nothing at all."""
        return bool(self.finished) and self._is_exact(self.finished[-1])

    @property
    def is_lossless(self) -> bool:
        """Whether the last runs have lost nothing, so that a larger one is the same."""
        if self.is_exact:
            return True
        if len(self.finished) < 2 or not self.traits.exact_without_loss:
            return False
        before, last = (trial.values for trial in self.finished[-2:])
        eps = torch.finfo(last["ln_z"].dtype).eps
        # A correlation length feels states that weigh less than round-off.
        is_same = (last[name].isclose(x, eps**0.5, eps**0.5) for name, x in before.items())
        old, new = (self.traits.loss(values.record) for values in (before, last))
        return (old < eps or (is_at_floor(old, eps) and old <= 2 * new)) and all(is_same)

    @property
    def seconds(self) -> float:
        return sum(trial.seconds for trial in self.finished)

    def scheme(self, size: int) -> BaseScheme:
        return self.build(size).with_options(**dict.fromkeys(self.traits.sizes.options, size))

    def with_run(self, size: int, outcome: Trial | Exception) -> Trials:
        if isinstance(outcome, Exception):
            return replace(self, tried=size, failures=(*self.failures, outcome))
        return replace(self, finished=(*self.finished, outcome), tried=size, failures=())

    def shifted(self, shifts: Mapping[str, Tensor]) -> Trials:
        """These runs as they would be with an approximation refined, which moves all alike."""
        return replace(self, finished=tuple(trial.shifted(shifts) for trial in self.finished))

    def unflagged(self) -> Trials:
        return replace(self, finished=tuple(t for t in self.finished if not t.diagnostics))

    @cached_property
    def estimates(self) -> dict[str, Estimate]:
        return self._plain | self.corrected

    @cached_property
    def corrected(self) -> dict[str, Estimate]:
        """Those of `with_infinite` that the infinite lattice helps."""
        pairs = self.with_infinite.items()
        return {n: own for n, own in pairs if own.bar < difference.FAVOUR * self._plain[n].bar}

    @cached_property
    def with_infinite(self) -> dict[str, Estimate]:
        """The observables of the infinite lattice, plus their finite-size effects."""
        found = {}
        for name, infinite in self.infinite.items():
            runs = [run for run in self.finished if name in run.effects and run.is_valid(name)]
            if len(runs) >= difference.FEWEST_RUNS:
                value, effects = runs[-1].values[name].item(), [run.effects[name] for run in runs]
                own = difference.corrected(value, effects, infinite)
                # Blocking that shows neither an effect nor an error may have cut the effect away.
                still = STILL * (runs[-1].sample(name, self.traits).loss or 0)
                if own.bar >= infinite.bar + still:
                    found[name] = own
        return found

    @cached_property
    def _plain(self) -> dict[str, Estimate]:
        """Each observable, with the bar that the drift of the valid runs gives it."""
        found = {}
        for name, value in self.finished[-1].values.items() if self.finished else ():
            found[name] = Estimate(value.item(), math.inf)
            if self.finished[-1].is_valid(name):
                valid = [t for t in self.finished if name in t.values and t.is_valid(name)]
                found[name] = self._estimate(name, valid, torch.finfo(value.dtype).eps)
        return found

    def _is_exact(self, run: Trial) -> bool:
        """Whether it is a contraction without any cut. A fixed point could still be a wrong one."""
        is_contraction = self.traits.exact_without_loss and not self.traits.pure_state
        # A loss may be a sum of squares, so it must be below the square of the precision.
        loss = max(run.sample(name, self.traits).loss or 0 for name in run.values)
        eps = torch.finfo(run.values["ln_z"].dtype).eps
        return is_contraction and loss < eps**2 and not run.diagnostics

    def _estimate(self, name: str, runs: list[Trial], eps: float) -> Estimate:
        samples = [run.sample(name, self.traits) for run in runs]
        if earlier := runs[-1].values.earlier.get(name):
            samples = [*earlier, samples[-1]]
        model, is_exact = self.traits.error_model, self._is_exact(runs[-1])
        series = runs[-1].values.solution if earlier else None
        value, bar = estimate(name, model, self.shape, samples, eps, is_exact, series)
        return Estimate(value, bar + runs[-1].values.known_errors.get(name, 0.0))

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
        # A bar takes three runs, or one series, so until then any run is worth a try.
        is_early = len(self.finished) < 3 and not self.finished[-1].values.earlier
        is_worth_a_try = is_early or self._cost(least) < _OPTIMISM * seconds
        return next(fitting, least if is_worth_a_try else None)

    def _cost(self, size: int) -> float:
        """A short run is mostly overhead, so its time grows more slowly than its arithmetic."""
        last, power, seen = self.finished[-1], self.traits.sizes.cost, 0.0
        if last.values.solution and (ratio := last.values.solution.relative_cost(size)):
            return last.seconds * ratio
        if len(self.finished) > 1:
            before = self.finished[-2]
            seen = math.log(last.seconds / before.seconds, last.bond_dim / before.bond_dim)
        seen = min(max(seen, 0), power)
        return last.seconds * (size / last.bond_dim) ** (seen + (power - seen) / 3)
