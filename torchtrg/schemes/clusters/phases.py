"""The series of each phase, and which of them holds.

Stable phases are ranked by ln Z. That fails between an ordered phase and the symmetric state it
grows from: the symmetric series tends to the same ln Z, and every finite sum puts the transition at
too weak a coupling. So there the order parameter decides, as in finite-size scaling. At a critical
point it falls as a power of the boxes' size. Where it falls faster it will vanish, and where it
falls more slowly it will stay. "Order" alone always means that of the expansion.

The constants were set by hand, and are checked by the benchmark `clusters`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from torchtrg.schemes.clusters.blocks import Sizes
from torchtrg.schemes.clusters.cell import Cell

# Phases whose messages lie closer than the first, or whose ln Z do than the second, are one.
_SAME_MESSAGES, _SAME_VALUE = 1e-3, 1e-11
# A lead in ln Z lasts if it exceeds its last change this many times for each order.
_LASTING = 1.5
# At a critical point the squared order parameter falls as a power of the order n. By dimension,
# this is that power at n = 5; it grows as n to the power that follows. Fitted to Ising, O(2), O(3)
# and phi^4, which lie within 10% of it.
_CRITICAL_POWER, _GROWTH = {3: 0.82, 4: 1.1}, 0.35
# In units of that power: an order parameter that falls more slowly than the first is believed, one
# that falls faster than the last is not, and from the second on the symmetric series leads.
_SURELY_ORDERED, _RATHER_SYMMETRIC, _SURELY_SYMMETRIC = 0.7, 0.9, 1.6
# The first order at which that can be told.
_FIRST_TELLING = 3
# It levels off if its fall slows to the first share of that before, or is below the second.
_LEVELLING, _STEADY = 0.9, 0.15


class Term(NamedTuple):
    """A phase at one order.

    Attributes:
        ln_z: The real part of the sum up to this order.
        sizes: The states on the links of this order's boxes; None for all.
        discarded: The largest share of a link's weight in loops that these drop.
        evaluations: How often the sum was computed to find the messages.
        residual: How far they moved last.
    """

    messages: Tensor
    ln_z: float
    sizes: Sizes | None = None
    discarded: float = 0.0
    evaluations: int = 0
    residual: float = 0.0


@dataclass(frozen=True)
class Phase:
    """What has become of one start.

    Attributes:
        number: That of the start. 0 is the symmetric one.
        modes: How many slow modes its messages have.
        terms: From order 0, which is belief propagation.
        is_stable: Whether belief propagation returns to it, or a stable phase has turned into it.
        is_gapless: Whether a mode of its messages neither grows nor falls.
        is_layered: Whether two directions are coupled far more strongly than the rest.
        stride: What the search for its messages has learnt.
        symmetric: The messages around a site in the unstable state that this phase grows from.
    """

    number: int
    cell: Cell
    modes: int
    terms: tuple[Term, ...]
    is_stable: bool = True
    is_gapless: bool = False
    is_layered: bool = False
    stride: float = 1.0
    symmetric: Tensor | None = None

    @property
    def order(self) -> int:
        return len(self.terms) - 1

    def up_to(self, order: int) -> Phase:
        return replace(self, terms=self.terms[: order + 1])

    def messages_around(self, order: int = -1) -> Tensor:
        return self.cell.around_sites(self.terms[order].messages)

    def decay(self) -> float:
        """How fast its order parameter falls: 1 at a critical point, and 0 if it stays."""
        if self.symmetric is None or (n := self.order) < 2:
            return 0.0
        before, now = (_distance(self.messages_around(k), self.symmetric) for k in (-2, -1))
        critical = _CRITICAL_POWER[min(len(self.cell.alike), 4)] * (n / 5) ** _GROWTH
        return 2 * math.log(before / now) / math.log(n / (n - 1)) / critical

    def is_fading(self) -> bool:
        """Whether it may yet lose its order parameter."""
        return self.decay() > _SURELY_ORDERED

    def keeps_fading(self) -> bool:
        """Whether the order parameter of layers fails to level off, however slowly it falls."""
        before = self.up_to(self.order - 1).decay()
        return self.is_layered and self.decay() > max(_LEVELLING * before, _STEADY)


def survivors(phases: Sequence[Phase]) -> tuple[Phase, ...]:
    """The phases that may yet be the true one, with the likeliest first."""
    distinct: list[Phase] = []
    for phase in sorted(phases, key=lambda phase: phase.number):
        twin = next((k for k, other in enumerate(distinct) if _has_met(phase, other)), None)
        if twin is None:
            distinct.append(phase)
        else:
            distinct[twin] = replace(distinct[twin], is_stable=True)
    best, *others = sorted(distinct, key=lambda p: (not p.is_stable, -p.terms[-1].ln_z))
    kept = [best, *(p for p in others if p.is_stable and not _has_lasting_lead(best, p))]
    for symmetric in (phase for phase in others if not phase.is_stable):
        pace, can_tell = best.decay(), best.order >= _FIRST_TELLING
        if can_tell and pace > _SURELY_SYMMETRIC:
            return (replace(symmetric, is_stable=True), *kept[1:])
        if pace > _SURELY_ORDERED or not can_tell:
            kept.insert(0 if pace > _RATHER_SYMMETRIC else len(kept), symmetric)
    return tuple(kept)


def _has_met(phase: Phase, other: Phase) -> bool:
    is_level = abs(phase.terms[-1].ln_z - other.terms[-1].ln_z) < _SAME_VALUE
    return is_level or _distance(phase.messages_around(), other.messages_around()) < _SAME_MESSAGES


def _has_lasting_lead(best: Phase, other: Phase) -> bool:
    if best.order < 2:
        return False
    before, now = (best.terms[n].ln_z - other.terms[n].ln_z for n in (-2, -1))
    return now > _LASTING * best.order * abs(now - before)


def _distance(first: Tensor, second: Tensor) -> float:
    """The root mean square of the sine of the angle between messages."""
    return math.sqrt(max(1 - float((first.conj() * second).sum(-1).abs().square().mean()), 1e-16))
