"""Making the runs that `planning` asks for, and adding each to the history, also if it fails."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import torch

from torchtrg.diagnostics import MultipletError, TruncationError
from torchtrg.measure.accuracy import difference
from torchtrg.measure.accuracy.history import History
from torchtrg.measure.accuracy.planning import InfiniteLattice, NextSize, next_run
from torchtrg.measure.accuracy.target import Target
from torchtrg.measure.accuracy.trials import Trial
from torchtrg.measure.accuracy.variations import Vary
from torchtrg.measure.problem import RUN_FAILURES, Method, Problem
from torchtrg.scheme_table import Choice

# Any other error of the first run is one of the input.
_DEPENDING_ON_THE_SIZE = TruncationError, MultipletError, MemoryError, torch.OutOfMemoryError


class Runner:
    """One problem on its way to a target. It begins with the first run of the first fitting choice.

    Attributes:
        runs: Every finished run, in order.
        infinite: The same for the infinite lattice, once that is to cancel the error of blocking.

    Raises:
        Exception: Why the last of the choices cannot make its first run.
    """

    def __init__(
        self,
        target: Target,
        problem: Problem,
        names: list[str],
        choices: Sequence[Choice],
        method: Method,
    ) -> None:
        self.method, self.runs = method, list[Trial]()
        self.infinite: Runner | None = None
        self._others = (History.of(target, problem, names, choice) for choice in choices)
        self.history = self._begun(self._others)

    def step(self, seconds: float) -> str | None:
        """Make the next run, with this much time left; or give the reason to stop."""
        plan = next_run(self.history, seconds)
        if isinstance(plan, str):
            return None if plan != "converged" and self.takes_the_better() else plan
        if isinstance(plan, InfiniteLattice):
            self._step_on_infinite_lattice(plan.seconds)
            return None
        self.history = self._after(self.history, plan)
        if self.history.has_wrong_fixed_point:
            with suppress(LookupError, *RUN_FAILURES):
                self.history = self._begun(self._others)
        return None

    def takes_the_better(self) -> bool:
        """Once the lead can go no further, let the check take over if its bars are shorter."""
        if is_better := self.history.check_is_better():
            self.history = replace(self.history.swapped(), may_swap=False)
        return is_better

    def _begun(self, histories: Iterator[History]) -> History:
        refusal: Exception = LookupError()
        for history in histories:
            try:
                while not (lead := history.lead).finished and not lead.is_stuck:
                    size = lead.next_size(math.inf, math.inf)
                    history = self._after(history, NextSize(lead, size or 1))
            except ValueError as error:
                refusal = error
                continue
            if lead.finished:
                return history
            refusal = lead.failures[-1]
        raise refusal

    def _after(self, history: History, plan: NextSize | Vary) -> History:
        if isinstance(plan, Vary):
            outcome = self._run(history, plan.problem, history.names_for(history.lead))
            return history.with_variation(*plan, outcome)
        outcome = self._run(history, history.problem_of(*plan), history.names_for(plan.trials))
        if isinstance(outcome, Trial) and plan.trials.infinite:
            outcome = self._with_effects(outcome)
        return history.with_run(*plan, outcome)

    def _run(self, history: History, problem: Problem, names: tuple[str, ...]) -> Trial | Exception:
        try:
            self.runs.append(Trial.of(problem, names, self.method))
        except RUN_FAILURES as error:
            if not (history.lead.finished or isinstance(error, _DEPENDING_ON_THE_SIZE)):
                raise
            return MemoryError(str(error)) if isinstance(error, torch.OutOfMemoryError) else error
        return self.runs[-1]

    def _step_on_infinite_lattice(self, seconds: float) -> None:
        history = self.history
        if self.infinite is not None:
            has_ended = self.infinite.step(seconds) is not None
        else:
            self.infinite = self._on_infinite_lattice()
            has_ended = self.infinite is None
        lead, infinite = history.lead, self.infinite
        if infinite and (
            lead.infinite or any(e.bar < math.inf for e in infinite.history.estimates.values())
        ):
            runs = list(lead.finished)
            for place in () if lead.infinite else range(len(runs))[-difference.FEWEST_RUNS :]:
                runs[place] = self._with_effects(runs[place])
            lead = replace(lead, finished=tuple(runs), infinite=infinite.history.estimates)
            history = replace(history, lead=lead, infinite_diagnostics=infinite.history.diagnostics)
        elif infinite:  # without any bar so far, it must leave blocking its time
            has_ended |= sum(run.seconds for run in infinite.runs) > seconds / 2
        self.history = replace(history, infinite=()) if has_ended else history

    def _on_infinite_lattice(self) -> Runner | None:
        """None if it can correct no observable, or if no scheme for it takes the model."""
        history = self.history
        target = replace(history.target, rtol=history.target.rtol / 3)
        problem = replace(history.problem, shape=(math.inf,) * len(history.problem.shape))
        if names := difference.correctable(history.problem, history.names):
            with suppress(*RUN_FAILURES):
                return Runner(target, problem, names, history.infinite, self.method)
        return None

    def _with_effects(self, run: Trial) -> Trial:
        problem = self.history.problem
        with suppress(*RUN_FAILURES):
            return run.with_effects(
                problem, difference.correctable(problem, run.values), self.method
            )
        return run
