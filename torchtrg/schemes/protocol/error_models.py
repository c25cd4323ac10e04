"""How the error of each built-in scheme falls with its size, and so what error bar a run gets.

Every model starts from the same idea. Suppose that the error goes as loss^b / D^a, where D is the
bond dimension and the loss is the weight that a run discarded. Then the difference between an
earlier run and the last one implies an error of the last (`implied_errors`). A model chooses a and
b, combines what the earlier runs imply, and multiplies it by a safety factor.

All constants trade the length of a bar against how often the truth lies outside it. They were
fitted to two thirds of the systems of the benchmark `error_bars`, to hold about 19 values in 20.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import fmean
from typing import NamedTuple

from torchtrg.schemes.protocol.lattice import Shape, stand_in

# A run is an outlier if leaving it out shrinks the largest implied error by this factor.
_OUTLIER = 8.0
# These four go by the order of the derivative. The first is the relative error of blocking above
# two dimensions for each unit of loss. The others are what the iterations of a fixed point leave.
_PER_LOSS = 0.03, 0.5, 2.0
_CTMRG_NOISE = 0.0, 1e-11, 1e-9
_PEPS_NOISE = 1e-9, 2e-6, 1e-4
_CLUSTER_NOISE = 1e-12, 1e-9, 1e-7
# The error for each unit of a loss that is the same at every size, and so shows in no drift: that
# of the lightest states of a link.
_PER_STEADY_LOSS = 3, 30, 300
# The least bar of TRG for each unit of loss, by the order of the derivative. Set near the
# transitions of Potts, clock, Blume-Capel and Ashkin-Teller models, on sides of 8 to 32. With half
# of it, 1 susceptibility in 10 lies outside.
_PER_TRG_LOSS = 0, 10, 100
# The least bar of Loop-TNR for each unit of loss^(3/4), by the order of the derivative. Set on 14
# models in a plane from D = 4 to 15; half of it leaves 1 value in 30 outside.
_PER_LOOP_LOSS = 0.2, 2, 20
# What its fit may lose unseen, in units of the precision. Set on the Ising model at high
# temperatures, where ln Z is off by up to 2e-12 while the loss is at round-off.
_UNRESOLVED_LOSS = 100
# Between these losses, the errors of blocking in 3D and 4D go as 1 / D. Elsewhere they fall faster.
_STEADY = 0.01, 0.15
# The safety factor of CTMRG, and the power of the loss that its error goes with until runs show it.
_CTMRG_SAFETY, _CTMRG_POWER = 2.5, 0.5
UNFINISHED = 3
"""The error of an unfinished iteration, over the change that a third more sweeps make. Set on the
Ising model within 2% of its transition."""
STILL = 1e-6
"""A value that moves by less than this times the loss has not moved: the new states were not those
that the error comes from. Errors are some hundred times larger than that, at the least."""


class Sample(NamedTuple):
    """One observable from one run, with that run's loss and ln Z where these are known."""

    bond_dim: int
    value: complex
    loss: float | None
    ln_z: complex | None = None


class Estimate(NamedTuple):
    """A value and its error bar, which is infinite where the runs tell nothing of the error."""

    value: complex
    bar: float


@dataclass(frozen=True)
class Series:
    """What an error model is given: one observable by one scheme, at rising bond dimensions.

    Attributes:
        samples: Two to five runs, each with `bond_dim`, `value` and `loss`. The best is last.
        shape: The lattice.
        order: 0 for ln Z, 1 for a first derivative, and 2 for anything rougher.
        eps: The precision of the values.
        is_length: Whether it is the correlation length.
        has_goldstone_modes: Whether the phase is known to have them.
    """

    samples: list[Sample]
    shape: Shape
    order: int
    eps: float
    is_length: bool = False
    has_goldstone_modes: bool = False


ErrorModel = Callable[[Series], Estimate]


@dataclass(frozen=True)
class PowerLaw:
    """An error model for a scheme of your own: the error goes as loss^loss_power / D^power.

    The bar is `safety` times the larger error that the two runs before the last one imply. One
    outlier among the last five runs is left out. Check the bars against known values: they are only
    as good as these three numbers. Powers that are too small make them longer, and so safer.
    """

    power: float
    loss_power: float = 0.0
    safety: float = 2.0

    def __call__(self, series: Series) -> Estimate:
        samples = _without_outlier(series.samples, self.power, self.loss_power)
        errors = implied_errors(samples[-3:], self.power, self.loss_power)
        return Estimate(samples[-1].value, self.safety * max(errors))


def implied_errors(samples: Sequence[Sample], power: float, loss_power: float) -> list[float]:
    """The error of the last run that each other one implies. It falls at least as 1 / sqrt(D)."""
    *earlier, last = samples
    errors = []
    for sample in earlier:
        growth = last.bond_dim / sample.bond_dim
        fall = growth**power * loss_ratio(sample, last) ** loss_power
        errors.append(abs(sample.value - last.value) / (max(fall, growth**0.5) - 1))
    return errors


def least_error(sample: Sample, order: int) -> float:
    """What the loss of a run causes in a derivative of this order, even if nothing drifts."""
    return _PER_STEADY_LOSS[min(order, 2)] * (sample.loss or 0) * max(abs(sample.value), 1)


def loss_ratio(earlier: Sample, later: Sample) -> float:
    return ((earlier.loss or 0) + 1e-30) / ((later.loss or 0) + 1e-30)


def of_blocking(series: Series) -> Estimate:
    """HOTRG and ATRG. Above two dimensions a steady drift is extrapolated."""
    if len(series.shape) <= 2:
        return _in_a_plane(series, on_a_plateau=0.25)[0]
    shift, bar = _remaining_drift(series.samples), _above_a_plane(series)
    return Estimate(series.samples[-1].value + shift, max(bar - abs(shift) / 2, abs(shift)))


def of_trg(series: Series) -> Estimate:
    """A derivative can stand still over several sizes, so its bar is never less than a usual error.

    That happens where its error changes sign, and where the first steps become exact while the
    later ones lose as much as before. A second derivative also feels the roots of the states that
    lie below round-off.
    """
    (value, bar), loss = _in_a_plane(series, on_a_plateau=1.0)
    least = _PER_TRG_LOSS[series.order] * loss + series.eps**0.5 / 2 * (series.order == 2)
    return Estimate(value, max(bar, least * max(abs(value), 1)))


def of_loop_tnr(series: Series) -> Estimate:
    """The fit's error changes its sign from size to size, so runs agree by chance, even in ln Z.

    The loss is a squared distance, and the error falls more slowly than it does.
    """
    (value, bar), loss = _in_a_plane(series, on_a_plateau=1.0)
    loss += _UNRESOLVED_LOSS * series.eps
    least = _PER_LOOP_LOSS[series.order] * loss**0.75 * max(abs(value), 1)
    return Estimate(value, max(bar, least))


def of_ctmrg(series: Series) -> Estimate:
    """The error is a power of the loss: nearly the first, but a lower one at a critical point."""
    samples, value, power = series.samples, series.samples[-1].value, _CTMRG_POWER
    if series.is_length:  # each run adds the error of its own extrapolation
        return Estimate(value, implied_errors(samples[-2:], 2, 0)[0])
    if len(samples) > 2 and (fall := loss_ratio(*samples[-3:-1])) > 1.5:
        before, now = _last_changes(samples)
        power = min(max(math.log(before / now) / math.log(fall), 0.25), 0.85)
    noise = _CTMRG_NOISE[series.order] * max(abs(value), 1) + least_error(samples[-1], series.order)
    return Estimate(value, _CTMRG_SAFETY * implied_errors(samples[-2:], 0, power)[0] + noise)


def environment_factor(smaller: tuple[int, float], larger: tuple[int, float]) -> float:
    """The bar of an environment over its change from a smaller one. Each is a size and a loss."""
    samples = [Sample(smaller[0], 0, smaller[1]), Sample(larger[0], 1, larger[1])]
    return _CTMRG_SAFETY * implied_errors(samples, 0, _CTMRG_POWER)[0]


def of_slab(series: Series) -> Estimate:
    """The error of blocking the finite side. Each run adds that of its own environment."""
    samples, usual = series.samples, _usual_error(series)
    if loss_ratio(samples[0], samples[-1]) < 1.1:  # as with a fixed link: no drift shows its error
        return Estimate(samples[-1].value, usual + max(implied_errors(samples[-3:], 2, 0)))
    # A thin slab errs less than blocking in 3D does at the same loss.
    gain = 3 if min(series.shape) <= 4 else 1
    floor = usual / (gain * 7 / 3)
    # Where little or nothing is cut from a link, the floor is nil, and the drift alone tells.
    drift = abs(samples[-1].value - samples[-2].value) / max(loss_ratio(*samples[-2:]), 1) ** 0.5
    return Estimate(samples[-1].value, max(_above_a_plane(series) / gain, floor, drift))


def of_boundary_peps(series: Series) -> Estimate:
    """At a critical point the error falls like D^-3.5, and elsewhere ever faster."""
    samples, value = series.samples, series.samples[-1].value
    bar = 1.25 * max(implied_errors(samples[-3 if len(samples) > 3 else -2 :], 3.5, 0))
    if len(samples) > 2:
        before, now = _last_changes(samples)
        by_loss = max(loss_ratio(*samples[-2:]) ** -0.5, 0.45)
        bar *= min(1, max(4 * math.sqrt(now / before), 0.1), by_loss)
    noise = _PEPS_NOISE[series.order] * max(abs(value), 0.1 if series.order == 2 else 1)
    bar = max(bar, 16 * _usual_error(series, bar)) + noise
    if len(samples) > 3:  # one more run never makes a bar longer than it must be to hold the last
        earlier = of_boundary_peps(replace(series, samples=samples[:-1]))
        bar = min(bar, earlier.bar + abs(earlier.value - value))
    return Estimate(value, bar)


def of_clusters(series: Series) -> Estimate:
    """The samples are the sums up to each order. A regular series is extrapolated.

    It is regular if its terms fall ever more slowly, as a power of the order times an exponential
    does. Terms that fall ever faster are about to change their sign, and may then grow again. With
    Goldstone modes even a regular series does that, since their slow tail has the other sign.
    """
    samples, (order, value, *_) = series.samples, series.samples[-1]
    terms = [later.value - sample.value for sample, later in pairwise(samples)]
    if len(terms) < 3 or samples[-4].bond_dim != order - 3:
        return Estimate(value, math.inf)
    # Each of the last terms, had it gone on falling as the fourth power of the order.
    largest = max(abs(term) * (1 - k / order) ** 4 for k, term in enumerate(terms[:-4:-1]))
    bar, sizes = 1.3 * order * largest, list(map(abs, terms))
    is_aligned = all((b * a.conjugate()).real > 0.9 * abs(a * b) for a, b in pairwise(terms[-3:]))
    noise = _CLUSTER_NOISE[series.order] * max(abs(value), 1)
    if min(sizes[-3:]) < noise or not is_aligned:
        return Estimate(value, bar + noise)
    if sizes[-1] / sizes[-2] > 1 - 1 / order and not series.has_goldstone_modes:
        return Estimate(value, math.inf)  # the loops that matter are longer than the boxes
    if not sizes[-2] / sizes[-3] < sizes[-1] / sizes[-2] < 1:
        return Estimate(value, bar)
    tail = _levin(samples) - value
    if not 0 < (tail / terms[-1]).real < 3 * order:  # the terms fall hardly faster than 1 / order
        return Estimate(value, bar if series.has_goldstone_modes else math.inf)
    if len(terms) < 4 or not terms[-4] or series.has_goldstone_modes:
        return Estimate(value, max(bar, 1.5 * abs(tail)))
    change = abs(_levin(samples[:-1]) - value - tail)
    return Estimate(value + tail, min(change, abs(tail)) + 0.4 * abs(tail))


def _levin(samples: Sequence[Sample]) -> complex:
    """The limit of a series by Levin's u-transform, from its last three terms."""
    pairs = list(pairwise(samples[-4:]))
    weights = [c / (b.value - a.value) for c, (a, b) in zip((1, -2, 1), pairs, strict=True)]
    total = sum(weight * later.value for weight, (_, later) in zip(weights, pairs, strict=True))
    return total / (sum(weights) or 1e-300)


def without_loss(series: Series) -> Estimate:
    """For files that lack the loss, with about the slowest fall that Ising and O(2) show."""
    return PowerLaw(2.0 if len(series.shape) <= 2 else 0.75, safety=1.25)(series)


def _in_a_plane(series: Series, on_a_plateau: float) -> tuple[Estimate, float]:
    """The estimate of blocking up to two dimensions, and the loss of the run that it is from.

    A value can drift little over several sizes, while the states that matter are still among those
    dropped. Its error is then about `on_a_plateau` times the square of the loss. At the other end,
    states that weigh as little as round-off still move the last digits.
    """
    samples = _without_outlier(series.samples, 1, 0.75)
    loss = samples[-1].loss or 0
    # A single difference can be small by chance, so then only a loss that is gone shortens it.
    loss_power = 0.75 if len(samples) > 2 or loss < series.eps else 0.0
    safety = 3.6 * (1.4 if series.order == 2 else 1)
    if any(side & (side - 1) for side in stand_in(series.shape)):
        safety *= 2.2  # an edge layer's error stays for several bond dimensions at a time
    bar = safety * fmean(implied_errors(samples[-4:], 1, loss_power))
    value = samples[-1].value
    if any(abs(sample.value - value) > STILL * loss for sample in samples):
        least = on_a_plateau * loss**2 + min(loss**0.5, series.eps ** (2 / 3))
        bar = max(bar, least * (max(abs(value), 1) if series.order else 1))
    return Estimate(value, bar), loss


def _above_a_plane(series: Series) -> float:
    """The drift is erratic here, and the loss alone tells much; so a geometric mean of the two."""
    samples, dim = series.samples, len(series.shape)
    near = sum(2 * sample.bond_dim >= samples[-1].bond_dim for sample in samples)
    drift = max(implied_errors(samples[-max(near, dim) :], 1.5, 0.5))
    # In 4D a heavy loss comes with plateaus, on which the drift hides the error.
    safety = 2.7 if dim == 3 else 9.5 * math.sqrt(max(samples[-1].loss or 0, 0.1))
    safety *= (1 if len(samples) > 2 else 1.6) * (1.4 if series.order == 2 else 1)
    return safety * math.cbrt(drift**2 * _usual_error(series, drift))


def _usual_error(series: Series, least_size: float = 0.0) -> float:
    """The error that blocking above two dimensions usually has at the last run's loss."""
    last = series.samples[-1]
    return _PER_LOSS[series.order] * (last.loss or 0) * max(abs(last.value), least_size)


def _remaining_drift(samples: list[Sample]) -> float:
    """Most of the way to 1 / D = 0, if four runs lie roughly on a line towards it."""
    *earlier, last = samples[-4:]
    is_steady = _STEADY[0] < (last.loss or 0) < _STEADY[1]
    if len(earlier) < 3 or not is_steady or isinstance(last.value, complex):
        return 0.0
    ways = [(last.value - s.value).real / (last.bond_dim / s.bond_dim - 1) for s in earlier]
    least = min(ways, key=abs)
    return 0.8 * least if all(0 < way * least < 3 * least**2 for way in ways) else 0.0


def _without_outlier(samples: list[Sample], power: float, loss_power: float) -> list[Sample]:
    """A crossing at a cut can throw one run far off. It takes three others to outvote the last."""

    def spread(samples: list[Sample]) -> float:
        return max(implied_errors(samples, power, loss_power))

    suspects = range(len(samples)) if len(samples) > 3 else range(1, len(samples) - 1)
    rest = min((samples[:i] + samples[i + 1 :] for i in suspects), key=spread, default=samples)
    return rest if _OUTLIER * spread(rest) < spread(samples) else samples


def _last_changes(samples: list[Sample]) -> tuple[float, float]:
    first, second, third = (sample.value for sample in samples[-3:])
    return abs(second - first) + 1e-300, abs(third - second) + 1e-300
