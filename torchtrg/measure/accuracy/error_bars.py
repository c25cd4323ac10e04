"""From one observable at several bond dimensions to a value with an error bar.

1. Runs that agree to round-off count once, unless their ln Z shows that the later one is better.
2. The scheme's error model gives a bar from the last five runs: `schemes/protocol/error_models`.
3. Round-off is added.
4. Where two schemes disagree, each bar grows to hold the other (`reconciled`).
"""

import math
from collections.abc import Sequence

from torchtrg.measure.quantities import quantity
from torchtrg.schemes.protocol import Shape, Solution
from torchtrg.schemes.protocol.error_models import (
    STILL,
    ErrorModel,
    Estimate,
    Sample,
    Series,
    least_error,
    loss_ratio,
)

# A run's round-off in units of the precision. More would cost exact results a digit. A second
# derivative passes through the lightest states that a split keeps, and so has only two thirds of
# the digits. Set on the benchmark `error_bars` and `scripts/check_error_bars.py`, like the rest.
_ROUND_OFF, _SECOND_ROUND_OFF = 1e3, 5
# Older runs than these are too coarse to say anything of the last.
_MOST_SAMPLES = 5
# The loss must fall by this factor before two equal values show that more states change nothing.
_LOSS_HAS_FALLEN = 1.2
# If three runs agree while it falls by this factor, what they drop does not reach Z at all, as for
# uncoupled chains. With less, a strip of three sites would be certified on a plateau.
_LOSS_IS_HARMLESS = 4
# A far coarser method may lie this many more of its own bars away before it counts against a finer
# one. It misses by one bar in 20 cases, which would cost time; a wrong fixed point misses by many.
_MORE_BARS_IF_COARSER = 3


def estimate(
    name: str,
    model: ErrorModel | None,
    shape: Shape,
    samples: Sequence[Sample],
    eps: float,
    is_exact: bool = False,
    solution: Solution | None = None,
) -> Estimate:
    """The value and bar of an observable, from its samples at rising bond dimensions.

    Args:
        model: The scheme's error model. Without one the bar is infinite.
        eps: The precision of the values.
        is_exact: The last run has dropped nothing, and so needs no other.
        solution: If given, the samples are the sizes that its run went through, which all count.
    """
    last, own = samples[-1], quantity(name)
    if model is None:
        return Estimate(last.value, math.inf)
    precision = _ROUND_OFF * eps if own.order < 2 else _SECOND_ROUND_OFF * eps ** (2 / 3)
    round_off = precision * max(abs(last.value), 1)
    distinct = list(samples) if solution else _distinct(samples, round_off, eps)
    if len(distinct) < 2:  # no drift shows the error, so the loss must bound it
        loss, least = math.inf if last.loss is None else last.loss, least_error(last, own.order)
        if (fall := loss_ratio(samples[0], last)) > _LOSS_HAS_FALLEN:
            is_harmless = len(samples) > 2 and fall > _LOSS_IS_HARMLESS
            distinct, round_off = [samples[0], last], round_off + least * (not is_harmless)
        elif len(samples) > (1 if is_at_floor(loss, eps) else 2) and loss < math.inf:
            return Estimate(last.value, round_off + least)
        else:
            return Estimate(last.value, round_off if is_exact else math.inf)
    is_length = name == "correlation_length"
    order = 2 if is_length else min(own.order, 2)
    is_gapless = solution is not None and solution.has_goldstone_modes()
    series = Series(distinct[-_MOST_SAMPLES:], shape, order, eps, is_length, is_gapless)
    value, bar = model(series)
    return Estimate(value, bar + round_off)


def _distinct(samples: Sequence[Sample], round_off: float, eps: float) -> list[Sample]:
    """Neighbouring sizes often keep the same states that matter, so agreement proves nothing.

    A value that stays while ln Z moves, though, is fixed by a symmetry.
    """
    distinct = [samples[-1]]
    for sample in reversed(samples[:-1]):
        later, still = distinct[0], STILL * (sample.loss or 0)
        is_better = loss_ratio(sample, later) > _LOSS_HAS_FALLEN
        if sample.ln_z is not None and later.ln_z is not None:
            noise = _ROUND_OFF * eps * max(abs(later.ln_z), 1)
            is_better &= abs(sample.ln_z - later.ln_z) > noise + still
        if is_better or abs(sample.value - later.value) > round_off + still:
            distinct.insert(0, sample)
    return distinct


def is_at_floor(loss: float, eps: float) -> bool:
    """Whether a loss that does not fall is that of states too light for any size to keep."""
    return loss < eps ** (2 / 3)


def disagree(own: Estimate, other: Estimate) -> bool:
    """Whether two methods differ by more than their errors explain."""
    allowed = own.bar + other.bar + _MORE_BARS_IF_COARSER * max(other.bar - own.bar, 0)
    return max(own.bar, other.bar) < math.inf and abs(own.value - other.value) > allowed


def reconciled(own: Estimate, others: Sequence[Estimate]) -> Estimate:
    """Where two methods disagree, one bar is too short, and nothing tells which."""
    bars = (abs(own.value - o.value) + own.bar + o.bar for o in others if disagree(own, o))
    return Estimate(own.value, max(bars, default=own.bar))
