"""The error of a run, from how the value and the lost weight changed with the bond dimension.

If the error is proportional to a known function of D and of the loss, then each earlier run implies
an error of the last one. The constants come from two thirds of the systems of the benchmark
`error_bars`, and put about 19 of 20 true values inside the bar.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

from torchtrg.measure.quantities import QUANTITIES
from torchtrg.schemes import CTMRG, TRG, BoundaryPEPS, Scheme
from torchtrg.schemes.shared.lattice import Shape, stand_in

_ROUNDOFF = 1e3
_OUTLIER, _MOST_RUNGS = 8.0, 5
# By the order of the derivative: the relative error of blocking above two dimensions for each unit
# of loss, and what the iterations of the two infinite schemes leave.
_PER_LOSS = 0.03, 0.5, 2.0
_CTMRG_NOISE, _PEPS_NOISE = (0.0, 1e-11, 1e-9), (1e-9, 2e-6, 1e-4)
_TIPPED = 1e-7  # a magnetization below this may be that of the field which chooses the state
# Between these losses errors go as 1 / D. Above and below they fall faster.
_STEADY = 0.01, 0.15


class Rung(NamedTuple):
    """One run of a ladder. `loss` is the scheme's, or None if a file does not have it."""

    bond_dim: int
    value: complex
    loss: float | None


class Estimate(NamedTuple):
    """The bar is infinite where the runs tell nothing of the error."""

    value: complex
    bar: float


@dataclass(frozen=True)
class Ladder:
    """One observable by one scheme, at rising bond dimensions; `eps` is that of their precision."""

    name: str
    kind: type[Scheme]
    shape: Shape
    rungs: Sequence[Rung]
    eps: float

    @property
    def dim(self) -> int:
        return len(self.shape)

    @property
    def order(self) -> int:
        """Of the derivative, up to the second; the correlation length is as rough as that."""
        needs = QUANTITIES[self.name].needs.values()
        return 2 if self.name == "correlation_length" else min(max(needs, default=0), 2)

    def estimate(self, is_exact: bool = False) -> Estimate:
        """`is_exact`: the last run has dropped nothing, so it needs no other."""
        last = self.rungs[-1]
        roundoff = _ROUNDOFF * self.eps * max(abs(last.value), 1)
        # Neighbouring bond dimensions often keep the same multiplets, so agreement proves nothing,
        # unless the loss has fallen. Then more was kept, and made no difference.
        rungs = [last]
        for rung in reversed(self.rungs[:-1]):
            if abs(rung.value - rungs[0].value) > roundoff or _fall(rung, rungs[0]) > 1.2:
                rungs.insert(0, rung)
        is_whole = len(self.rungs) > 1 and last.loss is not None and last.loss < self.eps**1.25
        if len(rungs) < 2:
            return Estimate(last.value, roundoff if is_exact or is_whole else math.inf)
        value, bar = self._law()(self, rungs[-_MOST_RUNGS:])
        return Estimate(value, bar + roundoff)

    def _law(self) -> Callable[[Ladder, list[Rung]], Estimate]:
        if self.rungs[-1].loss is None:
            return _by_bond_dim_alone
        if issubclass(self.kind, BoundaryPEPS):
            return _of_boundary_state
        if issubclass(self.kind, CTMRG):
            return _of_corners if self.dim == 2 else _of_slab
        return _in_a_plane if self.dim <= 2 else _above_a_plane


def reconciled(own: Estimate, others: Sequence[Estimate]) -> Estimate:
    """Where two methods' bars do not meet, one is too short, and nothing tells which."""
    gaps = (
        gap + own.bar + other.bar
        for other in others
        if (gap := abs(own.value - other.value)) > own.bar + other.bar
    )
    return Estimate(own.value, max(gaps, default=own.bar))


def _implied(rungs: Sequence[Rung], by_size: float, by_loss: float) -> list[float]:
    """The error of the last run that each other implies, if errors go as loss^b / D^a."""
    *earlier, last = rungs
    errors = []
    for rung in earlier:
        growth = last.bond_dim / rung.bond_dim
        fall = growth**by_size * _fall(rung, last) ** by_loss
        errors.append(abs(rung.value - last.value) / (max(fall, growth**0.5) - 1))
    return errors


def _fall(earlier: Rung, later: Rung) -> float:
    return ((earlier.loss or 0) + 1e-30) / ((later.loss or 0) + 1e-30)


def _without_outlier(rungs: list[Rung], by_size: float, by_loss: float) -> list[Rung]:
    """A crossing at a cut can throw one run far off. It takes three others to outvote the last."""

    def spread(rungs: list[Rung]) -> float:
        return max(_implied(rungs, by_size, by_loss))

    suspects = range(len(rungs)) if len(rungs) > 3 else range(1, len(rungs) - 1)
    rest = min((rungs[:i] + rungs[i + 1 :] for i in suspects), key=spread, default=rungs)
    return rest if _OUTLIER * spread(rest) < spread(rungs) else rungs


def _in_a_plane(ladder: Ladder, rungs: list[Rung]) -> Estimate:
    rungs = _without_outlier(rungs, 1, 0.75)
    # A single difference can be small by chance, so then only a loss that is gone shortens it.
    by_loss = 0.75 if len(rungs) > 2 or (rungs[-1].loss or 0) < ladder.eps else 0.0
    safety = 2.8 if issubclass(ladder.kind, TRG) else 3.6
    safety *= 1.4 if ladder.order == 2 else 1
    if any(side & (side - 1) for side in stand_in(ladder.shape)):
        safety *= 2.2  # an edge layer's error stays for several bond dimensions at a time
    last, bar = rungs[-1], safety * fmean(_implied(rungs[-4:], 1, by_loss))
    if issubclass(ladder.kind, TRG) and ladder.order:
        # Where weights have signs, errors change theirs too, and several runs can agree by chance.
        bar = max(bar, 2 * (last.loss or 0) * max(abs(last.value), 1))
    return Estimate(last.value, bar)


def _above_a_plane(ladder: Ladder, rungs: list[Rung]) -> Estimate:
    shift, bar = _remaining_drift(rungs), _drift_and_loss(ladder, rungs)
    return Estimate(rungs[-1].value + shift, max(bar - abs(shift) / 2, abs(shift)))


def _drift_and_loss(ladder: Ladder, rungs: list[Rung]) -> float:
    """The drift is erratic here, and the loss alone tells much; so a geometric mean of the two."""
    near = sum(2 * rung.bond_dim >= rungs[-1].bond_dim for rung in rungs)
    drift = max(_implied(rungs[-max(near, ladder.dim) :], 1.5, 0.5))
    # In 4D a heavy loss comes with plateaus, on which the drift hides the error.
    safety = 2.7 if ladder.dim == 3 else 9.5 * math.sqrt(max(rungs[-1].loss or 0, 0.1))
    safety *= (1 if len(rungs) > 2 else 1.6) * (1.4 if ladder.order == 2 else 1)
    return safety * math.cbrt(drift**2 * _usual_error(ladder, rungs[-1], drift))


def _usual_error(ladder: Ladder, last: Rung, drift: float = 0.0) -> float:
    return _PER_LOSS[ladder.order] * (last.loss or 0) * max(abs(last.value), drift)


def _remaining_drift(rungs: list[Rung]) -> float:
    """Most of the way to 1 / D = 0, if four runs lie roughly on a line towards it."""
    *earlier, last = rungs[-4:]
    is_steady = _STEADY[0] < (last.loss or 0) < _STEADY[1]
    if len(earlier) < 3 or not is_steady or isinstance(last.value, complex):
        return 0.0
    ways = [(last.value - r.value).real / (last.bond_dim / r.bond_dim - 1) for r in earlier]
    least = min(ways, key=abs)
    return 0.8 * least if all(0 < way * least < 3 * least**2 for way in ways) else 0.0


def _of_slab(ladder: Ladder, rungs: list[Rung]) -> Estimate:
    """The stack's cuts set the error, which a larger environment alone leaves as it is."""
    floor = _usual_error(ladder, rungs[-1]) / 7
    if _fall(rungs[0], rungs[-1]) < 1.1:
        return Estimate(rungs[-1].value, floor + max(_implied(rungs[-3:], 2, 0)))
    return Estimate(rungs[-1].value, max(_drift_and_loss(ladder, rungs) / 3, floor))


def _of_corners(ladder: Ladder, rungs: list[Rung]) -> Estimate:
    """The error is a power of the loss: nearly the first, but lower at a critical point."""
    last, power = rungs[-1], 0.5
    if ladder.name == "correlation_length":  # its extrapolation jitters
        bar = max(_implied(rungs[-3:], 2, 0)) * (2 if len(rungs) > 2 else 4)
        return Estimate(last.value, bar + 1e-3 * abs(last.value))
    if len(rungs) > 2 and (fall := _fall(*rungs[-3:-1])) > 1.5:
        before, now = _steps(rungs)
        power = min(max(math.log(before / now) / math.log(fall), 0.25), 0.85)
    noise = _CTMRG_NOISE[ladder.order] * max(abs(last.value), 1)
    if "magnetization" in ladder.name and abs(last.value) < _TIPPED:
        noise += abs(last.value)
    return Estimate(last.value, 2.5 * _implied(rungs[-2:], 0, power)[0] + noise)


def _of_boundary_state(ladder: Ladder, rungs: list[Rung]) -> Estimate:
    """At a critical point the error falls like D^-3.5, and elsewhere ever faster."""
    last = rungs[-1]
    bar = 1.25 * max(_implied(rungs[-3 if len(rungs) > 3 else -2 :], 3.5, 0))
    if len(rungs) > 2:
        before, now = _steps(rungs)
        bar *= min(1, max(4 * math.sqrt(now / before), 0.1), max(_fall(*rungs[-2:]) ** -0.5, 0.45))
    cramped = 16 * _usual_error(ladder, last, bar)
    bar = max(bar, cramped) + _PEPS_NOISE[ladder.order] * max(
        abs(last.value), 0.1 if ladder.order == 2 else 1
    )
    if len(rungs) > 3:
        earlier = _of_boundary_state(ladder, rungs[:-1])
        bar = min(bar, earlier.bar + abs(earlier.value - last.value))
    return Estimate(last.value, bar)


def _steps(rungs: list[Rung]) -> tuple[float, float]:
    """The last two changes of the value."""
    first, second, third = (rung.value for rung in rungs[-3:])
    return abs(second - first) + 1e-300, abs(third - second) + 1e-300


def _by_bond_dim_alone(ladder: Ladder, rungs: list[Rung]) -> Estimate:
    """With about the slowest fall that the Ising and O(2) models show."""
    power = 2.0 if ladder.dim <= 2 else 0.75
    rungs = _without_outlier(rungs, power, 0)
    return Estimate(rungs[-1].value, 1.25 * max(_implied(rungs[-3:], power, 0)))
