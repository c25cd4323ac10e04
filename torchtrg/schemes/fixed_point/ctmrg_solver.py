"""The steps of CTMRG on one constant tensor. `ctmrg_stopping` says when they end."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchtrg.environments.corners import Environment
from torchtrg.environments.momentum import SWEEPS_IN_A_ROUND, Round, rounds
from torchtrg.environments.planes import Plane, Whole, pick
from torchtrg.environments.starts import first_environments, free_environment
from torchtrg.environments.unit_cell import UnitCell
from torchtrg.linalg import solvers
from torchtrg.schemes.fixed_point import ctmrg_stopping as stopping
from torchtrg.schemes.fixed_point.search import CHAOTIC, SAME_PHASE, Iterate, Stage, distance
from torchtrg.schemes.protocol import Iteration

_TINY = 1e-30  # LAPACK fails on some matrices whose entries span more than this
# A lead in ln Z below this can come from the truncation of the first stage. Set by hand.
_AHEAD = 1e-3
# The steps in which a start must settle, if its cell cannot hold the best order. With fewer, one
# near a critical point would be lost. All get more while none has. Set by hand, on hard hexagons.
_STEPS_TO_SETTLE, _MOST_STEPS_TO_SETTLE = 5, 15


class Work(NamedTuple):
    """The last round of sweeps, and a report of each step in this stage."""

    last: Round
    history: tuple[stopping.Report, ...] = ()


@dataclass
class CTMRGSolver:
    """The `Solver` of CTMRG. Its budget counts sweeps.

    Attributes:
        free: A boundary that favours no state, if the tensor's basis suggests one.
        only_free: Whether to start from that alone, and seek no phases.
        second_order: Whether second derivatives may be taken, which need converged edges.
    """

    plane: Whole
    stages: list[Stage]
    budget: int
    free: Tensor | None = None
    only_free: bool = False
    second_order: bool = False
    # With more, a neighbour across a transition would serve. Checked by the tests of warm starts.
    reach: ClassVar[float] = 0.05
    version: ClassVar[int] = 2

    def starts(self) -> list[Iterate]:
        tensor, cell = self.plane.tensor, self.stages[0].cell
        firsts = [] if self.only_free else first_environments(tensor, cell)
        found = [self._iterate(0, Round(first), 0) for first in firsts]
        if self.free is not None:
            free = self._iterate(0, Round(free_environment(tensor, self.free)), 0)
            found = [free] * (not found or self._is_ahead(free, found)) + found
        return self._without_misfits(found) if cell.has_long_period else found

    def _is_ahead(self, free: Iterate, others: list[Iterate]) -> bool:
        """Whether to follow the free boundary.

        Under frustration, every boundary with a bias can freeze into one configuration. But where
        there is order, the free one only sums over the ordered states. And in a gauge with signs
        it can lead to a false fixed point, so there it is tried only if another has frozen.
        """
        trials = list(map(self._trial, others))
        has_frozen = any(trial and trial.ranks[0] == 1 for trial in trials)
        if not has_frozen and (self.plane.tensor.real < 0).any():
            return False
        own, *rest = (trial.ln_z if trial else -math.inf for trial in [self._trial(free), *trials])
        return own > max(rest) + _AHEAD

    def _without_misfits(self, starts: list[Iterate]) -> list[Iterate]:
        """Without those that cannot settle in the best order, once another start has.

        They would run through its translations for ever, with a ln Z that means nothing.
        """
        ends = dict(enumerate(starts))
        for step in range(1, _MOST_STEPS_TO_SETTLE + 1):
            for number in [number for number, end in ends.items() if not end.done]:
                try:
                    ends[number] = self.improved(ends[number])
                except ArithmeticError:
                    del ends[number]
            settled = [end for end in ends.values() if end.entry.residual < CHAOTIC]
            if settled and step >= _STEPS_TO_SETTLE:
                best = max(settled, key=lambda end: end.entry.ln_z)
                return [starts[n] for n, end in ends.items() if not _is_misfit(end, best)]
        return starts

    def _trial(self, start: Iterate) -> Iteration | None:
        """The entry after one step; None if that fails."""
        try:
            return self.improved(start).entry
        except ArithmeticError:
            return None

    def moved(self, iterate: Iterate, stage: int) -> Iterate:
        return self._iterate(stage, Round(iterate.work.last.environment), 0)

    def improved(self, iterate: Iterate) -> Iterate:
        is_last_size, before = iterate.stage == len(self.stages) - 1, iterate.entry
        last, sweeps, pace = self._swept(iterate, is_last_size)
        found = self._iterate(iterate.stage, last, sweeps)
        ln_z, discarded = found.entry.ln_z, found.entry.discarded
        if not math.isfinite(ln_z):
            raise ArithmeticError("the environment gives Z = 0; check the tensor, or use HOTRG")
        dropped = last.environment.dropped
        now = stopping.Report(ln_z, pace, sweeps, last.edge_change, discarded, dropped)
        history = (*iterate.work.history, now)
        entry = replace(
            found.entry,
            residual=now.residual,
            converged=stopping.has_converged(history),
            stop=self._reason_to_stop(iterate.stage, history),
        )
        # ln Z is stationary, so once it is seen to settle it has less to go than local averages.
        seen = 10 * abs(ln_z - before.ln_z) + now.residual**2 if before.sweeps else math.inf
        unsettled = min(now.residual, seen)
        work, error = Work(last, history), unsettled + 10 * discarded + 1e-13
        return replace(found, work=work, entry=entry, unsettled=unsettled, error=error)

    def judged(self, iterate: Iterate) -> Iterate:
        stop = self._reason_to_stop(iterate.stage, iterate.work.history)
        return replace(iterate, entry=replace(iterate.entry, stop=stop))

    def continued(self, iterate: Iterate) -> Iterate | None:
        """After a third more sweeps, without momentum. A run that has not converged gets no bar."""
        last, history = iterate.work
        if not iterate.entry.converged or history[-1].edge_change < stopping.EDGE_NOISE:
            return None
        later = rounds(last, self.plane, self.stages[iterate.stage].limit, momentum=False)
        last = next(islice(later, iterate.entry.sweeps // SWEEPS_IN_A_ROUND // 3, None))
        return replace(iterate, work=Work(last, history))

    def save(self, work: Work) -> dict[str, Any]:
        last, history = work
        momentum = [last.previous and last.previous.saved(), last.momentum_rounds, last.correction]
        return {"environment": last.environment.saved(), "momentum": momentum, "history": history}

    def restore(self, saved: Mapping[str, Any]) -> Work:
        previous, count, correction = saved["momentum"]
        now, previous = (e and Environment.restored(e) for e in (saved["environment"], previous))
        history = tuple(stopping.Report(*report) for report in saved["history"])
        return Work(Round.restored(now, previous, count, correction), history)

    def _reason_to_stop(self, stage: int, history: Sequence[stopping.Report]) -> str | None:
        is_last_size = stage == len(self.stages) - 1
        return stopping.reason_to_stop(history, is_last_size, self.budget, self.second_order)

    def _swept(self, iterate: Iterate, is_last_size: bool) -> tuple[Round, int, float]:
        """One step's sweeps: their last round, the sweeps in this stage, and the latest pace."""
        (start, history), sweeps, changes = iterate.work, iterate.entry.sweeps, []
        limit, is_waiting = self.stages[iterate.stage].limit, stopping.is_waiting(history)
        for last in rounds(start, self.plane, limit, momentum=not is_waiting):
            is_growing = last.correction == math.inf
            changes.append(max(last.change, stopping.EXACT) if is_growing else last.change)
            sweeps, pace = sweeps + SWEEPS_IN_A_ROUND, max(changes[-3:])
            is_still = not is_last_size or last.edge_change <= stopping.EDGES_CONVERGED
            is_exact = is_still and stopping.residual(pace, sweeps) < stopping.EXACT
            if is_exact or len(changes) == stopping.ROUNDS_IN_A_STEP or sweeps >= self.budget:
                break
        return last, sweeps, pace

    def _iterate(self, stage: int, last: Round, sweeps: int) -> Iterate:
        environment = last.environment
        cut, densities = environment.cut, environment.link_densities().nan_to_num(0, 0, 0)
        value = ln_z(environment, self.plane)
        real = float(value.real) if value.isfinite() else -math.inf
        entry = Iteration.of(None, [cut.rank], [cut], sweeps=sweeps, ln_z=real, residual=math.inf)
        # Their shape is the cell's, so that a warm start with more symmetry is never taken up.
        averages = densities.unflatten(0, (environment.cell.sites, -1))
        signature = solvers.complex_eigenvalues(densities + _TINY).abs().sort().values.mean(0)
        if self.plane.tensor.is_complex():  # on a line of zeros, two phases differ in this alone
            sites = math.lcm(4, self.stages[stage].cell.sites)  # a whole number of any cell
            turn = (1j * sites * value.imag).exp().nan_to_num(0)
            signature = torch.cat([signature, torch.view_as_real(turn) / sites])
        return Iterate(stage, Work(last), entry, averages, signature)


def _cell_of(iterate: Iterate) -> UnitCell:
    return iterate.work.last.environment.cell


def _is_misfit(iterate: Iterate, best: Iterate) -> bool:
    """Whether it keeps moving, on a cell that cannot hold the best order, or in a circle."""
    if _fits(best, _cell_of(iterate)):  # no probability can drift by more than 1
        return iterate.entry.residual > 1 and not _fits(best, UnitCell(2, 2))
    return iterate.entry.residual > CHAOTIC


def _fits(iterate: Iterate, cell: UnitCell) -> bool:
    """Whether its local averages repeat with this cell, as far as they have converged."""
    averages = iterate.averages.flatten(0, 1)
    gaps = (
        distance(pick(averages, t), averages) for t in _cell_of(iterate).translation_tables(cell)
    )
    return max(gaps) < SAME_PHASE + iterate.entry.residual


def ln_z(environment: Environment, plane: Plane) -> Tensor:
    """ln Z per tensor. A real Z that is negative per cell is positive on every even lattice."""
    kappa = environment.kappa(plane)
    return (kappa if kappa.is_complex() else kappa.abs()).log() / environment.cell.sites
