"""When CTMRG is done with one size of its environment. The rules see nothing but the history.

CTMRG sweeps in steps of up to 20 sweeps, and asks `reason_to_stop` after each step. The answer goes
into the record as `Iteration.stop`:

| reason | meaning |
|---|---|
| exact | Local averages have converged to round-off. |
| below_truncation | What is left to converge is far below the error of the truncation. |
| ln_z_constant | Local averages creep on, as at a critical point, but ln Z no longer moves. |
| oscillating | ln Z goes to and fro, and local averages do not slow down. |
| max_sweeps | The run has used up its sweeps. |

At the last size a run may then wait for its lightest states, those with the smallest singular
values, which show in the edges alone. It sweeps without momentum until the edges have converged
too, or no longer improve.

Whether the result can be trusted is another question, which `has_converged` answers.

The constants trade time against accuracy. They were set by hand, and are checked by the benchmark
`plane` and by `scripts/check_random_models.py --infinite`.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from torchtrg.environments.momentum import SWEEPS_IN_A_ROUND

# More rounds in a step give fewer entries in the record, but stop later and save less often.
ROUNDS_IN_A_STEP = 10
# A residual below this is round-off in every local average.
EXACT = 1e-11
# A run waits no longer for edges that move less than this in a round.
EDGES_CONVERGED = 1e-5
# Round-off alone moves them by up to half of this. Above it, `converge` puts the effect of more
# sweeps into its bar.
EDGE_NOISE = 2e-6
# Edges are waited for as long as their change halves within a third of the steps that local
# averages took, or within this many.
_FEWEST_STEPS_TO_HALVE = 3
# The steps before a run may count as slow. With fewer, one that is still leaving an unstable fixed
# point would stop there.
_PATIENCE = 10
# A run is slow if a step leaves more than this share of its residual. A faster one is let run,
# since it will soon be exact.
_SLOW = 0.3
# A slow run may stop once its residual is this share of the largest dropped singular value. That
# value is the scale, and not its square, because states that change places at the cut keep the
# environment moving by about that much.
_BELOW_THE_CUT = 0.05
# ln Z oscillates if its path over more than this many steps is this many times its net change. A
# shorter window would take the overshoot of the momentum for an oscillation.
_WINDOW, _DETOUR = 10, 3
# ln Z is constant if it moves by less than these multiples of the discarded weight: the first if it
# drifts, and the second if it oscillates. With more, a run stops while its ln Z is still rising.
_DRIFT, _OSCILLATION = 0.2, 2


class Report(NamedTuple):
    """The state of an environment after one step.

    Attributes:
        pace: How far local averages moved in one round: the most in the last three rounds.
        sweeps: Those made so far at this size.
        edge_change: How far the edges moved in the last round, light states as much as heavy ones.
        discarded: The share of the weight that the last cuts dropped; about the error of ln Z.
        dropped: The largest singular value that they dropped, over the largest that they kept.
    """

    ln_z: float
    pace: float
    sweeps: int
    edge_change: float
    discarded: float
    dropped: float

    @property
    def residual(self) -> float:
        return residual(self.pace, self.sweeps)


def residual(pace: float, sweeps: int) -> float:
    """How far local averages would move at this pace, if the run were made twice as long."""
    return pace * max(sweeps / SWEEPS_IN_A_ROUND, ROUNDS_IN_A_STEP)


def reason_to_stop(
    history: Sequence[Report], is_last_size: bool, max_sweeps: int, second_order: bool = False
) -> str | None:
    """Why to stop after these steps, or None to go on.

    A size that is not the last only starts the next, so it stops as early as it can. The last waits
    for its edges if all else is exact, or if second derivatives may be taken.
    """
    reason = _reason_from_averages(history, is_last_size)
    if history[-1].sweeps >= max_sweeps:
        return reason or "max_sweeps"
    needs_edges = is_last_size and reason and (second_order or reason == "exact")
    return None if needs_edges and _edges_still_converge(history) else reason


def has_converged(history: Sequence[Report]) -> bool:
    """Whether what is left to converge is small beside what the truncation loses anyway."""
    now = history[-1]
    is_small = now.residual < max(now.dropped, 1e-6) and not _ln_z_jumps(history)
    return is_small or _stalled(history) == "ln_z_constant"


def is_waiting(history: Sequence[Report]) -> bool:
    """Whether a run that goes on does so for the sake of its edges."""
    return _start_of_wait(history) < len(history)


def _reason_from_averages(history: Sequence[Report], is_last_size: bool) -> str | None:
    """The reason to stop that ln Z and local averages give, whatever the edges do."""
    now = history[-1]
    if now.residual < EXACT:
        return "exact"
    if now.residual < _BELOW_THE_CUT * now.dropped and (not is_last_size or _is_slow(history)):
        return "below_truncation"
    return _stalled(history)


def _start_of_wait(history: Sequence[Report]) -> int:
    """The step since which averages have kept giving reasons to stop; else the number of steps.

    A long gap between two reasons ends a wait: the run has then left an unstable fixed point.
    """
    start = len(history)
    for step in reversed(range(len(history))):
        if start - step > _PATIENCE:
            break
        if _reason_from_averages(history[: step + 1], is_last_size=True):
            start = step
    return start


def _is_slow(history: Sequence[Report]) -> bool:
    return len(history) > _PATIENCE and history[-1].residual > _SLOW * history[-2].residual


def _edges_still_converge(history: Sequence[Report]) -> bool:
    """The lightest states show in no local average, but in far correlators and in responses."""
    first = _start_of_wait(history)
    changes = [report.edge_change for report in history[first:]]
    steps = max(first // 3, _FEWEST_STEPS_TO_HALVE)
    earlier = changes[-steps - 1] if len(changes) > steps else math.inf
    return EDGES_CONVERGED < changes[-1] <= earlier / 2


def _stalled(history: Sequence[Report]) -> str | None:
    """What ln Z has done over the last third of a run whose pace no longer falls; None otherwise.

    In a critical phase, the order that the truncation makes drifts on long after ln Z is constant.
    """
    now, recent = history[-1], history[-max(len(history) // 3, 5) :]
    if len(history) < _PATIENCE or now.pace < recent[0].pace / 10:
        return None
    values = [report.ln_z for report in recent]
    path = sum(abs(a - b) for a, b in pairwise(values))
    oscillates = path > _DETOUR * abs(values[-1] - values[0]) and len(values) > _WINDOW
    allowed = now.discarded * (_OSCILLATION if oscillates else _DRIFT)
    if max(values) - min(values) < allowed and now.pace < 3 * now.dropped:
        return "ln_z_constant"
    return "oscillating" if oscillates else None


def _ln_z_jumps(history: Sequence[Report]) -> bool:
    """With an order of period three, the averages on a cell can be constant while ln Z is not."""
    values = [report.ln_z for report in history[_PATIENCE // 2 :][-3:]]
    return bool(values) and max(values) - min(values) > 10 * history[-1].discarded + 1e-6
