"""Making the runs that `planning` asks for, and adding each to the history, also if it fails."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

import torch

from torchtrg.diagnostics import MultipletError, TruncationError
from torchtrg.measure.accuracy import difference
from torchtrg.measure.accuracy.history import History
from torchtrg.measure.accuracy.planning import NextSize
from torchtrg.measure.accuracy.target import Target
from torchtrg.measure.accuracy.trials import Trial
from torchtrg.measure.accuracy.variations import Vary
from torchtrg.measure.problem import Method, Problem
from torchtrg.scheme_table import Choice
from torchtrg.schemes.protocol.error_models import Estimate

FAILURES = ArithmeticError, ValueError, MemoryError, torch.OutOfMemoryError
# Any other error of the first run is one of the input.
_DEPENDING_ON_THE_SIZE = TruncationError, MultipletError, MemoryError, torch.OutOfMemoryError


@dataclass
class Runner:
    """`runs` holds every finished run, in order."""

    method: Method
    runs: list[Trial] = field(default_factory=list)

    def begun(
        self, target: Target, problem: Problem, names: list[str], choices: Iterator[Choice]
    ) -> History | Exception:
        """The first run by the next choice that takes the problem; or why the last one does not."""
        refusal: Exception = LookupError()
        for choice in choices:
            history = History.of(target, problem, names, choice)
            try:
                while not (lead := history.lead).finished and not lead.is_stuck:
                    size = lead.next_size(math.inf, math.inf)
                    history = self.after(history, NextSize(lead, size or 1))
            except ValueError as error:
                refusal = error
                continue
            if lead.finished:
                return history
            refusal = lead.failures[-1]
        return refusal

    def after(self, history: History, plan: NextSize | Vary) -> History:
        if isinstance(plan, Vary):
            outcome = self._run(history, plan.problem, history.names_for(history.lead))
            return history.with_variation(*plan, outcome)
        outcome = self._run(history, history.problem_of(*plan), history.names_for(plan.trials))
        if isinstance(outcome, Trial) and plan.trials.infinite:
            outcome = self._with_effects(history, outcome, plan.trials.infinite)
        return history.with_run(*plan, outcome)

    def with_infinite(self, history: History, infinite: Mapping[str, Estimate]) -> History:
        """With the observables of the infinite lattice, and the last runs' finite-size effects."""
        runs = list(history.lead.finished)
        for place in range(len(runs))[1 - difference.FEWEST_RUNS :] if infinite else ():
            runs[place] = self._with_effects(history, runs[place], infinite)
        lead = replace(history.lead, finished=tuple(runs), infinite=infinite)
        return replace(history, lead=lead, infinite=())

    def _run(self, history: History, problem: Problem, names: tuple[str, ...]) -> Trial | Exception:
        try:
            self.runs.append(Trial.of(problem, names, self.method))
        except FAILURES as error:
            if not (history.lead.finished or isinstance(error, _DEPENDING_ON_THE_SIZE)):
                raise
            return MemoryError(str(error)) if isinstance(error, torch.OutOfMemoryError) else error
        return self.runs[-1]

    def _with_effects(self, history: History, run: Trial, names: Mapping[str, Estimate]) -> Trial:
        with suppress(*FAILURES):
            return run.with_effects(
                history.problem, [n for n in names if n in run.values], self.method
            )
        return run
