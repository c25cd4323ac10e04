"""All runs of `converge` so far, and the values and error bars that follow from them.

A bar is the sum of its `budget`:

| part | from |
|---|---|
| bond_dim | the drift of the lead's runs, by its error model |
| infinite_lattice | its bar, where it cancels the error of blocking (`difference`) |
| link, field | two runs that differ in that approximation alone (`variations`) |
| disagreement | the distance to the second method, if their bars do not explain it |
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

from torchtrg.diagnostics import Diagnostic
from torchtrg.measure.accuracy.difference import FEWEST_RUNS
from torchtrg.measure.accuracy.error_bars import disagree, reconciled
from torchtrg.measure.accuracy.target import ZERO_SCALE, Target
from torchtrg.measure.accuracy.trials import Trial, Trials
from torchtrg.measure.accuracy.variations import Variation, Vary
from torchtrg.measure.approximations import APPROXIMATIONS, with_fewest_link_states
from torchtrg.measure.problem import Problem
from torchtrg.measure.quantities import quantity
from torchtrg.scheme_table import Builder, Choice
from torchtrg.schemes.protocol.error_models import Estimate

# How many times shorter the check's bars must be for it to take over. With less, the two would
# change places by chance. Set on the benchmark `targets`.
_FAR_SHORTER = 3
# The check's bar on ln Z must be below the first, or the second times the lead's. With a longer one
# it would agree with a frozen boundary, and in 4D no run within reach may give one so short.
_LONGEST_CHECK_BAR, _MOST_COARSER = 0.02, 30
# The bar of a check's first two runs is often too short. Each further run costs several times more.
RUNS_TO_REFUTE = 4


@dataclass(frozen=True)
class History:
    """The runs by one `Choice` of schemes.

    Attributes:
        problem: With each approximation as fine as it has been made.
        names: The observables that were asked for.
        lead: The runs that give the values.
        check: Those of the second method.
        may_swap: Whether the check may take the lead.
        spare_check: Takes the check's place if that is of no use, or disagrees and is flagged.
        infinite: The choices for the infinite lattice, as long as runs on it can go on.
        infinite_diagnostics: Those of its best run.
    """

    target: Target
    problem: Problem
    names: tuple[str, ...]
    lead: Trials
    check: Trials
    may_swap: bool = False
    spare_check: Builder | None = None
    infinite: tuple[Choice, ...] = ()
    infinite_diagnostics: tuple[Diagnostic, ...] = ()
    variations: tuple[Variation, ...] = tuple(map(Variation, APPROXIMATIONS))

    @staticmethod
    def of(target: Target, problem: Problem, names: list[str], choice: Choice) -> History:
        lead, check = (Trials.of(build, problem.shape) for build in (choice.lead, choice.check))
        first = replace(problem, scheme=lead.scheme(lead.traits.sizes.first))
        problem = with_fewest_link_states(first, target.rtol)
        return History(target, problem, tuple(names), lead, check, *choice[2:])

    # Adding a run

    def problem_of(self, trials: Trials, size: int) -> Problem:
        return replace(self.problem, scheme=trials.scheme(size))

    def names_for(self, trials: Trials) -> tuple[str, ...]:
        """What a run measures. The check starts with what is cheap, since no bar can do without."""
        every = tuple(dict.fromkeys([*self.names, "ln_z"]))
        if trials is self.lead:
            return every
        if self.may_swap and (self.can_compare or self.lead.traits.pure_state):
            return tuple(
                n for n in every if n != "correlation_length" or trials.traits.spin_impurities
            )
        return ("ln_z",) if self.lead.traits.pure_state else tuple(filter(_is_cheap, every))

    def with_run(self, trials: Trials, size: int, outcome: Trial | Exception) -> History:
        lead, check = (t.with_run(size, outcome) if t is trials else t for t in self._both)
        history = replace(self, lead=lead, check=check)
        if history.check_is_better():
            # A fixed point gains so much from each size that it leads for as long as it can go on.
            is_due = not lead.traits.pure_state and history.check_is_better(_FAR_SHORTER)
            if is_due or history.swapped().has_converged:
                return history.swapped()
        is_unsound = history.is_refuted and check.finished[-1].diagnostics
        # After a contraction that has cut nothing, all that can differ is the arithmetic.
        is_useless = (check.is_stuck or lead.is_exact) and not history.can_compare
        if self.spare_check and (is_unsound or is_useless):
            spare = Trials.of(self.spare_check, self.problem.shape)
            return replace(history, check=spare, may_swap=False, spare_check=None)
        return history

    def swapped(self) -> History:
        """With the check in the lead. Its other approximations are yet to be measured."""
        variations = tuple(Variation(each.name) for each in self.variations)
        return replace(self, lead=self.check, check=self.lead, infinite=(), variations=variations)

    def with_variation(
        self, old: Variation, problem: Problem, is_finer: bool, outcome: Trial | Exception
    ) -> History:
        history = self
        if isinstance(outcome, Exception):
            new = replace(old, failure=outcome)
        elif not is_finer:
            new = replace(old, pair=(self.best, outcome))
        else:
            shifts = {name: outcome.values[name] - x for name, x in self.best.values.items()}
            lead, check = (trials.shifted(shifts) for trials in self._both)
            best = replace(outcome, effects=self.best.effects)
            new = replace(old, pair=(best, self.best))
            lead = replace(lead, finished=(*lead.finished[:-1], best))
            history = replace(self, problem=problem, lead=lead, check=check)
        return replace(history, variations=tuple(new if v is old else v for v in self.variations))

    # What the runs say

    @property
    def best(self) -> Trial:
        return self.lead.finished[-1]

    @property
    def is_corrected(self) -> bool:
        """Whether any value rests on the infinite lattice."""
        return not self.lead.corrected.keys().isdisjoint(self.names)

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """Those of the runs that the values come from."""
        return (*self.best.diagnostics, *self.infinite_diagnostics * self.is_corrected)

    @cached_property
    def second_opinion(self) -> dict[str, Estimate]:
        """The check's estimates that have a bar; from its unflagged runs, where those give one."""
        every, found = self.check.estimates, dict[str, Estimate]()
        for name, each in (*every.items(), *self.check.unflagged().estimates.items()):
            is_same_run = name in found and found[name].value == each.value
            if each.bar < (found[name].bar if is_same_run else math.inf):
                found[name] = each
        return found

    @property
    def lead_has_bar(self) -> bool:
        """Whether there is anything to check yet."""
        return self.lead.estimates["ln_z"].bar < math.inf

    @property
    def can_compare(self) -> bool:
        """Whether the check knows ln Z well enough for its agreement to mean something."""
        own, other = self.lead.estimates["ln_z"], self.second_opinion.get("ln_z")
        longest = _LONGEST_CHECK_BAR if len(self.problem.shape) < 4 else math.inf
        return other is not None and other.bar < max(longest, _MOST_COARSER * own.bar)

    def check_is_better(self, factor: float = 1) -> bool:
        """Whether it may take the lead, and has bars so many times shorter, or alone can go on."""
        whole = [run for run in self.check.finished if run.values.keys() >= set(self.names)]
        has_bars = len(whole) > 2 or any(run.values.earlier for run in whole)
        if not (self.may_swap and has_bars):
            return False
        check, lead = map(_longest_bar, (self.check, self.lead))
        is_shorter = factor * check < lead and not self.check.finished[-1].diagnostics
        return is_shorter or (self.lead.is_stuck and not self.check.is_stuck)

    @property
    def awaits_infinite_lattice(self) -> bool:
        """Whether that can correct the lead, and has no bars yet."""
        return bool(self.infinite) and not (self.lead.infinite or self.lead.is_lossless)

    @property
    def needs_infinite_lattice(self) -> bool:
        """Whether that has no bars yet, is flagged, or is a third of a bar that is too long."""
        lead = self.lead
        if not (self.infinite and self.lead_has_bar):
            return False
        too_long = [name for name, each in self.estimates.items() if self.target.excess(each) > 1]
        pairs = ((lead.infinite[n], own) for n, own in lead.with_infinite.items() if n in too_long)
        dominates = any(3 * infinite.bar >= own.bar for infinite, own in pairs)
        return not lead.infinite or dominates or bool(self.infinite_diagnostics)

    @property
    def is_refuted(self) -> bool:
        """Whether the check still disagrees on ln Z after so many runs that it is no accident."""
        return len(self.check.finished) >= RUNS_TO_REFUTE and self._disagree("ln_z")

    @cached_property
    def budget(self) -> dict[str, dict[str, float]]:
        found = {}
        for name in self.names:
            further = {each.name: each.error(self.best, name) for each in self.variations}
            infinite = self.lead.infinite[name].bar if name in self.lead.corrected else 0.0
            found[name] = {"bond_dim": self.lead.estimates[name].bar - infinite, **further}
            if self._has_heavy_cut:
                found[name]["bond_dim"] = math.inf
            found[name]["infinite_lattice"] = infinite
            found[name]["disagreement"] = self._disagreement(name)
        return found

    @cached_property
    def estimates(self) -> dict[str, Estimate]:
        own = self.lead.estimates
        return {n: Estimate(own[n].value, sum(parts.values())) for n, parts in self.budget.items()}

    @property
    def excess(self) -> float:
        """How many times too long the worst bar is."""
        return max(map(self.target.excess, self.estimates.values()), default=0.0)

    @property
    def has_converged(self) -> bool:
        has_bars = all(bar < math.inf for _, bar in self.estimates.values())
        is_final = self.lead.is_lossless and not (self.needed_variation or self.is_disputed)
        is_met = self.excess <= 1 or (not self.target.rtol and is_final and has_bars)
        return is_met and self.can_compare and not self.is_premature and not self.diagnostics

    @property
    def is_disputed(self) -> bool:
        """Whether the second method's disagreement lengthens a bar."""
        return self.can_compare and any(parts["disagreement"] for parts in self.budget.values())

    @property
    def has_wrong_fixed_point(self) -> bool:
        """Whether the lead finds none at two sizes in a row, or the check refutes the second."""
        last_two = self.lead.finished[-2:]
        if len(last_two) < 2 or not self.lead.traits.pure_state:
            return False
        return not any(run.is_valid("ln_z") for run in last_two) or self.is_refuted

    @property
    def failure(self) -> Exception | None:
        """Why the last run that was needed has failed."""
        of_check = () if self.can_compare else self.check.failures[-1:]
        failures = [*self.lead.failures[-1:], *(v.failure for v in self.variations), *of_check]
        return next(filter(None, failures), None)

    @cached_property
    def needed_variation(self) -> Vary | None:
        """The run that an approximation needs, if it dominates a bar."""
        problem = self.problem_of(self.lead, self.best.bond_dim)
        plans = (v.next_run(self.best, problem) for v in self.variations if self._dominates(v))
        return next(filter(None, plans), None)

    def _dominates(self, variation: Variation) -> bool:
        """Whether an approximation is the larger part of a bar that is too long."""
        for name, parts in self.budget.items():
            own, value = parts[variation.name], self.lead.estimates[name].value
            is_too_long = self.target.excess(Estimate(value, own + parts["bond_dim"])) > 1
            if is_too_long and own > parts["bond_dim"]:
                return True
        return False

    def last_two_agree(self) -> bool:
        *earlier, last = (trial.values for trial in self.lead.finished)
        changes = (Estimate(last[n].item(), abs(last[n] - earlier[-1][n]).item()) for n in last)
        return bool(earlier) and all(self.target.excess(change) <= 1 for change in changes)

    @property
    def is_premature(self) -> bool:
        """Above a plane, the first runs of blocking can agree and yet be far off."""
        lead = self.lead
        if len(self.problem.shape) < 3 or lead.traits.pure_state or lead.is_lossless:
            return False
        return self.awaits_infinite_lattice or len(lead.finished) < FEWEST_RUNS

    @property
    def _has_heavy_cut(self) -> bool:
        """Where one cut drops most of the weight, further states change too little to show it."""
        return any(each.code == "heavy_cut" for each in self.best.diagnostics)

    @property
    def _both(self) -> tuple[Trials, Trials]:
        return self.lead, self.check

    def _disagreement(self, name: str) -> float:
        if not self.can_compare:
            return math.inf
        if name != "ln_z" and self._disagree("ln_z"):
            # A value is as good as the ln Z that it comes from, unless that is close enough anyway.
            is_close = self.target.excess(self._reconciled("ln_z")) <= 1
            if not (is_close and name in self.second_opinion):
                return math.inf
        return (
            self._reconciled(name).bar - self.lead.estimates[name].bar
            if self._disagree(name)
            else 0.0
        )

    def _reconciled(self, name: str) -> Estimate:
        return reconciled(self.lead.estimates[name], [self.second_opinion[name]])

    def _disagree(self, name: str) -> bool:
        other = self.second_opinion.get(name)
        return other is not None and disagree(self.lead.estimates[name], other)


def _is_cheap(name: str) -> bool:
    """Whether blocking gets it from one run and one derivative, on any lattice."""
    own = quantity(name)
    return own.order <= 1 and "h" not in own.needs and name != "correlation_length"


def _longest_bar(trials: Trials) -> float:
    """The longest bar, beside its value."""
    return max(bar / max(abs(value), ZERO_SCALE) for value, bar in trials.estimates.values())
