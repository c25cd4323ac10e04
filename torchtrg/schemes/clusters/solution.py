"""What a finished expansion leaves: its phases, with the sum of every order."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from torchtrg.schemes.clusters.boxes import winding_order
from torchtrg.schemes.clusters.phases import Phase
from torchtrg.schemes.clusters.series import Phases, Series
from torchtrg.schemes.protocol import Iteration, Record, Solution
from torchtrg.schemes.protocol.record import last_iteration
from torchtrg.schemes.protocol.solution import SAME_TENSORS, relative_change

_TERMS = 4  # that the error model looks at
# The messages of an order cost like this many multiplications. Set on the benchmark `clusters`.
_PER_ORDER = 1e8


@dataclass(frozen=True, repr=False, eq=False)
class Expanded(Solution):
    """The `Solution` of a scheme of this `order`. Those derived from it stand in for that order."""

    order: int
    series: Series
    phases: Phases
    record: Record

    def competitors(self) -> list[Expanded]:
        return [replace(self, phases=(phase,)) for phase in self.phases[1:]]

    def coarser(self) -> Expanded | None:
        """At about half the order, since one term alone says little of a slow series."""
        earlier, order = self.earlier(), self.phases[0].order
        return next((each for n, each in earlier.items() if 2 * n > order or n == order - 1), None)

    def earlier(self) -> dict[int, Expanded]:
        """From the first order that has loops around every finite side."""
        best, first = self.phases[0], max(1, *map(winding_order, self.series.shape))
        return {
            n: self._of(best.up_to(n)) for n in range(max(first, best.order - _TERMS), best.order)
        }

    def with_fewer_states(self) -> Expanded | None:
        """Each order takes the states of the next, which moves it more than its own cut does."""
        best = self.phases[0]
        pairs = zip(best.terms[2:], best.terms[3:], strict=False)
        terms = (*best.terms[:2], *(term._replace(sizes=after.sizes) for term, after in pairs))
        return (
            self._of(replace(best, terms=terms)) if any(t.discarded for t in best.terms) else None
        )

    def looks_critical(self) -> bool:
        return self.phases[0].keeps_fading()

    def has_goldstone_modes(self) -> bool:
        return self.phases[0].is_gapless

    def relative_cost(self, size: int) -> float:
        if size > self.order + 1:  # planning further ahead would itself take long
            return math.inf
        costs = [_PER_ORDER + plan.cost for plan in self.series.plans(self.phases[0], size)]
        return sum(costs) / sum(costs[: self.order])

    def solves(self, series: Series) -> bool:
        """Whether these are the first orders of that series."""
        own, other = ((s.is_real, s.alike, s.shape, s.link_dim) for s in (self.series, series))
        return own == other and relative_change(series.tensors, self.series.tensors) < SAME_TENSORS

    def _of(self, phase: Phase) -> Expanded:
        scale = last_iteration(self.record).ln_z - self.phases[0].terms[-1].ln_z
        entries = (entry_of(phase.up_to(n), scale) for n in range(phase.order + 1))
        return replace(self, phases=(phase,), record=Record(entries))


def entry_of(phase: Phase, log_scale: float) -> Iteration:
    """What the record shows of a phase's last order."""
    last, before = phase.terms[-1], phase.terms[max(phase.order - 1, 0)]
    sizes = last.sizes or (last.messages.shape[1] if phase.order else 1,) * len(phase.cell.alike)
    return Iteration(
        direction=None,
        ranks=sizes,
        discarded=last.discarded,
        gap=1.0,
        crossing=0.0,
        heaviest=last.discarded,
        phase=phase.number,
        sweeps=last.evaluations,
        ln_z=last.ln_z + log_scale,
        residual=last.residual,
        shift=last.ln_z - before.ln_z,
    )
