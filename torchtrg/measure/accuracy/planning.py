"""Which run `converge` makes next, and when it stops. Both follow from the runs so far alone.

One scheme leads, and gives the values. A second one, which errs differently, checks it. Further
runs of the lead vary its other approximations. The reason to stop goes into `Convergence.stop`:

| reason | meaning |
|---|---|
| converged | Every bar meets `rtol`, and the best run is not flagged. |
| round_off | Nothing is truncated any more, so a larger run would be the same. |
| disagreement | The same, but the second method gives another value. |
| no_error_model | The scheme declares none, and the last two runs agree to `rtol`. |
| failed | The next run does not fit in memory, or several in a row have failed. |
| time | The next run would not end in time. |
| interrupted | Ctrl-C was pressed. |
"""

import math
from typing import NamedTuple

from torchtrg.measure.accuracy.history import RUNS_TO_REFUTE, History
from torchtrg.measure.accuracy.trials import Trials
from torchtrg.measure.accuracy.variations import Vary

# The time of a check that may take over, over the lead's. With less it is too coarse to see
# anything, and more slows every call. Set on the benchmark `targets`.
_SHARE_OF_THE_CHECK = 0.3
# About how many times longer a run takes with more states on its links.
_COST_OF_REFINING = 5
# The share of the time left that the next run on the infinite lattice may take. Set on the
# benchmark `finite`.
_SHARE_OF_THE_INFINITE = 0.7


class NextSize(NamedTuple):
    """Run one of the two schemes at a larger bond dimension."""

    trials: Trials
    size: int


class InfiniteLattice(NamedTuple):
    """Make the next run on the infinite lattice, which cancels the error of blocking."""

    seconds: float


def next_run(history: History, seconds: float) -> NextSize | Vary | InfiniteLattice | str:
    """What to run with this much time left; or the reason to stop."""
    lead = history.lead
    if lead.traits.error_model is None:  # no bar, and so nothing to check
        if lead.is_lossless or history.last_two_agree():
            return "no_error_model"
    elif (
        history.awaits_infinite_lattice
        and history.can_compare
        and history.excess > 1
        and seconds > 0
    ):
        return InfiniteLattice(_SHARE_OF_THE_INFINITE * seconds)  # it also settles most disputes
    elif plan := _next_check(history, seconds) or _next_variation(history, seconds):
        return plan
    if history.has_converged:
        return "converged"
    if lead.is_lossless:
        return _why_no_more(history)
    if history.needs_infinite_lattice and seconds > 0:
        return InfiniteLattice(_SHARE_OF_THE_INFINITE * seconds)
    size = lead.next_size(history.excess, seconds)
    if size is None or seconds <= 0:
        return "failed" if lead.is_stuck else "time"
    return NextSize(lead, size)


def _why_no_more(history: History) -> str:
    """The reason to stop once the lead truncates nothing, and no other run is planned."""
    if history.failure:
        return "failed"
    if history.needed_variation or not history.can_compare:
        return "time"
    return "disagreement" if history.is_disputed else "round_off"


def _next_check(history: History, seconds: float) -> NextSize | None:
    lead, check, size = history.lead, history.check, None
    if seconds <= 0 or not history.lead_has_bar:
        return None
    if not history.can_compare:
        size = check.next_size(1 if len(check.finished) < 2 else math.inf, seconds)
    elif history.is_disputed and not history.has_converged:
        # No run of the lead can right a wrong check, so both get equal time.
        is_due = check.seconds < lead.seconds or len(check.finished) < RUNS_TO_REFUTE
        size = check.next_size(1, seconds) if is_due else None
    elif history.may_swap and lead.is_stuck:
        size = check.next_size(history.excess, seconds)
    elif history.may_swap and not lead.is_lossless:
        share = _SHARE_OF_THE_CHECK * lead.seconds - check.seconds
        is_due = lead.finished[0].seconds < share < seconds
        size = check.next_size(math.inf, share) if is_due else None
    return NextSize(check, size) if size and not check.is_lossless else None


def _next_variation(history: History, seconds: float) -> Vary | None:
    plan = history.needed_variation
    cost = history.best.seconds * (_COST_OF_REFINING if plan and plan.is_finer else 1)
    return plan if cost < seconds else None
