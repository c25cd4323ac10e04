"""Which run `converge` makes next, and when it stops. Both follow from the runs so far alone.

One scheme leads. A second one, which errs differently, checks it for a share of that time, and
takes over if it turns out the better. The reason to stop goes into `Convergence.stop`:

| reason | meaning |
|---|---|
| converged | Every bar meets `rtol`, and the best run is not flagged. |
| round_off | Nothing is truncated any more, so a larger run would be the same. |
| no_error_model | The scheme declares none, and the last two runs agree to `rtol`. |
| failed | The next run does not fit in memory, or several in a row have failed. |
| time | The next run would not end in time. |
| interrupted | Ctrl-C was pressed. |
"""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from functools import cached_property

from torchtrg.measure.accuracy.error_bars import reconciled
from torchtrg.measure.accuracy.trials import Trials
from torchtrg.schemes.protocol.error_models import Estimate

_USUAL_RTOL, _USUAL_SECONDS = 1e-4, 600.0
# A value that is zero within its bar is taken to be this large. Less would make `rtol` unreachable.
_ZERO_SCALE = 0.1
# The check's time over the lead's. With less it is too coarse to see anything, and more slows every
# call. And how many times shorter its bars must be for it to lead. Set on the benchmark `targets`.
_SHARE_OF_THE_CHECK, _FAR_SHORTER = 0.3, 3
# No larger size is planned, so that a scheme whose cost does not grow still ends.
_LARGEST = 4096


@dataclass(frozen=True)
class Target:
    """An `rtol` of 0 asks for all that the time allows."""

    rtol: float
    max_seconds: float

    @staticmethod
    def of(rtol: float | None, max_seconds: float | None) -> Target:
        if rtol is not None and not (_is_real(rtol) and 0 <= rtol < 1):
            raise ValueError(f"rtol must be a relative error in [0, 1), like 1e-4, not {rtol!r}")
        if max_seconds is not None and not (_is_real(max_seconds) and max_seconds > 0):
            raise ValueError(f"max_seconds must be a positive number, not {max_seconds!r}")
        if rtol is None:
            rtol = _USUAL_RTOL if max_seconds in (None, math.inf) else 0.0
        return Target(float(rtol), float(_USUAL_SECONDS if max_seconds is None else max_seconds))

    def excess(self, estimate: Estimate) -> float:
        """How many times too long a bar is. A value that may be zero has no scale of its own."""
        size = abs(estimate.value)
        goal = self.rtol * (size if size > estimate.bar else max(size, _ZERO_SCALE))
        return estimate.bar / goal if goal else math.inf


@dataclass(frozen=True)
class History:
    """The trials of the first scheme, which has finished at least one, and of any second."""

    target: Target
    schemes: tuple[Trials, ...]

    @cached_property
    def lead(self) -> Trials:
        """The first scheme, until the second has as much to show, and far shorter bars."""
        first, *others = self.schemes
        for other in (other for other in others if len(other.finished) > 2):
            is_better = _FAR_SHORTER * _longest_bar(other) < _longest_bar(first)
            if is_better or (first.is_stuck and not other.is_stuck):
                return other
        return first

    @cached_property
    def estimates(self) -> dict[str, Estimate]:
        """The lead's, with bars that also hold the unflagged runs of the other scheme."""
        sound = [trials.unflagged() for trials in self.schemes if trials is not self.lead]
        others = [trials.estimates() for trials in sound if len(trials.finished) > 1]
        own = self.lead.estimates()
        return {name: reconciled(own[name], [other[name] for other in others]) for name in own}

    @property
    def excess(self) -> float:
        return max(map(self.target.excess, self.estimates.values()), default=0.0)

    @property
    def has_converged(self) -> bool:
        has_bars = all(bar < math.inf for _, bar in self.estimates.values())
        is_met = self.excess <= 1 or (not self.target.rtol and self.lead.is_lossless and has_bars)
        return is_met and not self.lead.finished[-1].diagnostics

    def next_run(self, seconds: float) -> tuple[Trials, int] | str:
        """The scheme and the size to run with this much time left; or the reason to stop."""
        lead = self.lead
        for check in (trials for trials in self.schemes if trials is not lead):
            if size := self._size_of_check(check, seconds):
                return check, size
        if self.has_converged:
            return "converged"
        if lead.traits.error_model is None and (lead.is_lossless or self._last_two_agree()):
            return "no_error_model"
        if lead.is_lossless:
            return "round_off"
        size = lead.next_size(self.excess, seconds)
        if size is None or size > _LARGEST or seconds <= 0:
            return "failed" if lead.is_stuck else "time"
        return lead, size

    def _size_of_check(self, check: Trials, seconds: float) -> int | None:
        """The size of the second scheme's next run, if it is its turn."""
        lead = self.lead
        if self.estimates != lead.estimates() and not self.has_converged:
            # They disagree. No run of the lead can right a wrong check, so both get equal time.
            is_due = check.seconds < lead.seconds and seconds > 0
            return check.next_size(1, seconds) if is_due else None
        share = _SHARE_OF_THE_CHECK * lead.seconds - check.seconds
        is_due = lead.finished[0].seconds < share < seconds and not lead.is_lossless
        return check.next_size(math.inf, share) if is_due else None

    def _last_two_agree(self) -> bool:
        *earlier, last = (trial.values for trial in self.lead.finished)
        changes = (Estimate(x.item(), abs(x - earlier[-1][n]).item()) for n, x in last.items())
        return bool(earlier) and all(self.target.excess(change) <= 1 for change in changes)


def _longest_bar(trials: Trials) -> float:
    """The longest bar, beside its value."""
    if trials.finished[-1].diagnostics:
        return math.inf
    return max(bar / max(abs(value), _ZERO_SCALE) for value, bar in trials.estimates().values())


def _is_real(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
