"""The steps of BoundaryPEPS on one constant layer. `peps_stopping` says when they end.

The constants were set by hand, and are checked by the benchmarks `cubic` and `currents`.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from torchtrg.environments import optimiser as lbfgs
from torchtrg.environments.corners import Environment
from torchtrg.environments.layers import Layer
from torchtrg.environments.optimiser import Optimiser
from torchtrg.environments.sweeps import Limit
from torchtrg.schemes.fixed_point import peps_stopping as stopping
from torchtrg.schemes.fixed_point.search import Iterate, Stage, distance
from torchtrg.schemes.protocol import Iteration

# With fewer, one step's gain says too little; with more, the optimiser stops late.
_ITERATIONS_IN_A_STEP = 6
# The error of belief propagation is unknown. It is finite here, so that equal starts count as one.
_UNKNOWN_ERROR = 1e3
# The last environments converge this far, which leaves 1e-14 of ln Z. More would cost sweeps.
_CONFIRMED = 1e-7


class Work(NamedTuple):
    """The optimiser, what its state's bonds drop of a link, and the report of its last step."""

    optimiser: Optimiser
    link_discarded: float = 0.0
    last: stopping.Report = stopping.Report(0, math.inf)


@dataclass
class PEPSSolver:
    """The `Solver` of BoundaryPEPS. Its budget counts iterations.

    The first stage is belief propagation, and the last only confirms the one before it.
    """

    layer: Layer
    stages: list[Stage]
    budget: int
    # More than for CTMRG, since the root is belief propagation, whose averages are rough.
    reach: ClassVar[float] = 0.15
    version: ClassVar[int] = 1

    def starts(self) -> list[Iterate]:
        found = []
        for state, odds in self.layer.product_states():
            begun = self._begun(state, odds, self.stages[0].limit, 1.0)
            begun = replace(begun, current=replace(begun.current, probabilities=odds))
            start = self._iterate(0, Work(begun), stop="belief_propagation")
            found.append(replace(start, error=_UNKNOWN_ERROR))
        return found

    def moved(self, iterate: Iterate, stage: int) -> Iterate:
        (limit, bond_dim, _), (old, discarded, _) = self.stages[stage], iterate.work
        state, environments = old.current.state, old.current.environments
        if stage == len(self.stages) - 1:
            work = Work(lbfgs.begun(self.layer, state, environments, limit, _CONFIRMED), discarded)
            return replace(self._iterate(stage, work), entry=replace(iterate.entry, stop=None))
        if stage == iterate.stage:  # a warm start knows the curvature too
            begun = lbfgs.begun(self.layer, state, environments, limit)
            begun = replace(begun, steps=old.steps, gradient_drops=old.gradient_drops)
            return self._iterate(stage, Work(begun, discarded))
        wide, discarded = self.layer.widened(state, odds := iterate.averages, bond_dim)
        if not iterate.stage:
            return self._iterate(stage, Work(self._begun(wide, odds, limit, 1e-3), discarded))
        # From here on, what a bond drops is mostly the weight of loops, and says little.
        both = (self._begun(each, odds, limit, 1e-5) for each in (wide, self.layer.padded(state)))
        return self._iterate(stage, Work(max(both, key=lambda each: each.current.value)))

    def improved(self, iterate: Iterate) -> Iterate:
        if iterate.stage == len(self.stages) - 1:
            return self._confirmed(iterate)
        stage, (old, discarded, before) = iterate.stage, iterate.work
        most = min(_ITERATIONS_IN_A_STEP, self.budget - before.iterations)
        new, norms, failed = lbfgs.iterated(self.layer, old, self.stages[stage].limit, most)
        found = self._iterate(stage, Work(new, discarded))
        now = stopping.Report(
            iterations=before.iterations + len(norms),
            gradient=new.gradient_norm if failed else min(norms, default=new.gradient_norm),
            gain=found.entry.ln_z - iterate.entry.ln_z,
            drift=distance(found.signature, iterate.signature),
            discarded=found.entry.discarded,
            dropped=new.current.dropped,
            link_discarded=discarded,
            failed=failed,
            is_stationary=new.is_stationary,
        )
        stop = stopping.reason_to_stop([before, now], stage == len(self.stages) - 2, self.budget)
        entry = replace(found.entry, converged=stopping.has_converged([now]), stop=stop)
        unsettled = 3 * abs(now.gain) * (not stop) + 30 * now.gradient**2
        work, error = Work(new, discarded, now), unsettled + self._error(found)
        return replace(found, work=work, entry=entry, unsettled=unsettled, error=error)

    def judged(self, iterate: Iterate) -> Iterate:
        return iterate

    def continued(self, iterate: Iterate) -> None:
        return None

    def save(self, work: Work) -> dict[str, Any]:
        """The value, the gradient and the metric follow from the state and its environments."""
        own, at = work.optimiser, work.optimiser.current
        return {
            "state": at.state,
            "environments": [each.saved() for each in at.environments],
            "change": at.change,
            "lbfgs": [own.sweeps, own.steps, own.gradient_drops, own.gradient_norm, own.accuracy],
            "discarded": work.link_discarded,
            "last": [work.last.iterations, work.last.gradient],
        }

    def restore(self, saved: Mapping[str, Any]) -> Work:
        environments = tuple(map(Environment.restored, saved["environments"]))
        at = lbfgs.evaluated(self.layer, saved["state"], environments, saved["change"])
        last = stopping.Report(*saved["last"])
        return Work(Optimiser(at, *saved["lbfgs"]), saved["discarded"], last)

    def _confirmed(self, iterate: Iterate) -> Iterate:
        """`moved` has grown the larger environments, and has left the optimiser's entry."""
        optimised, change = iterate.entry, iterate.work.optimiser.current.change
        found = self._iterate(iterate.stage, iterate.work, stop="confirmed")
        converged = optimised.converged and change < 100 * _CONFIRMED
        entry = replace(found.entry, residual=optimised.residual, converged=converged)
        return replace(found, entry=entry, unsettled=0.0, error=self._error(found))

    def _begun(self, state: Tensor, odds: Tensor, limit: Limit, tolerance: float) -> Optimiser:
        environments = self.layer.fresh_environments(state, odds)
        return lbfgs.begun(self.layer, state, environments, limit, tolerance)

    def _error(self, iterate: Iterate) -> float:
        """Generous, from the errors of ln Z that each bond dimension has for Ising and O(2)."""
        return 4e-3 / 6 ** self.stages[iterate.stage].bond_dim + iterate.work.link_discarded**2

    def _iterate(self, stage: int, work: Work, stop: str | None = None) -> Iterate:
        at = work.optimiser.current
        cut, odds = at.environments[0].cut, at.probabilities
        entry = Iteration.of(
            None,
            [at.state.shape[-1], cut.rank],
            [cut],
            sweeps=work.optimiser.sweeps,
            ln_z=at.value,
            residual=work.optimiser.gradient_norm,
            link_discarded=work.link_discarded,
            stop=stop,
        )
        # Unlike the probabilities themselves, their spread is blind to the direction of the order.
        spread = len(odds) * odds.std(correction=0, dim=0, keepdim=True)
        return Iterate(stage, work, entry, odds, spread)
