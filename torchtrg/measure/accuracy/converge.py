"""`converge`: observables to a given accuracy, with error bars."""

from __future__ import annotations

import math
import numbers
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchtrg import checks
from torchtrg.measure.accuracy.climb import Climb, Trial
from torchtrg.measure.accuracy.error_bars import Estimate, reconciled
from torchtrg.measure.accuracy.notation import with_bar
from torchtrg.measure.accuracy.routes import Route, routes
from torchtrg.measure.methods import by_what_fits
from torchtrg.measure.observables import Method
from torchtrg.measure.problem import Problem
from torchtrg.runtime import deadline
from torchtrg.schemes import HOTRG
from torchtrg.schemes.shared.base import Progress
from torchtrg.schemes.shared.lattice import checked_shape

_USUAL_RTOL, _USUAL_SECONDS = 1e-4, 600.0
_ZERO_SCALE = 0.1
_GRACE = 1.1
_SHARE_OF_THE_CHECK = 0.3
_LARGEST = 4096


class Convergence(dict[str, Tensor]):
    """The result of `converge`: a dictionary with a 0-d tensor for each name. It prints as a table.

    Attributes:
        uncertainty: For each name, a 0-d tensor. The true value is within that distance in about
            19 of 20 cases. It is infinite if the runs tell nothing of the error.
        converged: Whether every uncertainty meets `rtol`, and the best run was not flagged.
        runs: Every run that finished, in order.
        best: The one that the values come from.
    """

    uncertainty: dict[str, Tensor]
    converged: bool
    runs: list[Trial]
    best: Trial
    interrupted: bool = False

    def __str__(self) -> str:
        width = max(map(len, self), default=0)
        return "\n".join(
            f"{name:{width}}  {with_bar(value.item(), self.uncertainty[name].item())}"
            for name, value in self.items()
        )


@dataclass(frozen=True)
class Target:
    """An `rtol` of 0 asks for all that the time allows."""

    rtol: float
    max_seconds: float

    @staticmethod
    def of(rtol: Any, max_seconds: Any) -> Target:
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


def converge(
    model: Any,
    shape: Sequence[float],
    names: Sequence[str] | None = None,
    *,
    rtol: float | None = None,
    max_seconds: float | None = None,
    scheme: Any = None,
    progress: Progress | None = None,
) -> Convergence:
    """Observables with error bars, by a scheme and a bond dimension that are chosen for you.

    It raises the bond dimension until every bar is short enough, or the time is over. Ctrl-C ends
    it with the best so far. The values carry no gradient; for one, pass `.best.scheme` to
    `observables`.

    Args:
        model: A model, or a site tensor.
        shape: The number of sites along each direction, or `math.inf`.
        names: As for `observables`. Each one that you leave out saves time.
        rtol: The relative error to reach. A value that is zero within its bar needs a bar below
            rtol / 10. By default 1e-4; or, if `max_seconds` is given, all that this time allows.
        max_seconds: By default 600. The first and smallest run is always finished.
        scheme: To use instead: a class such as `TRG`, its name, an instance to take the options of,
            or a function from a bond dimension to an instance.
        progress: Called with the steps done and the steps in all, for each run that is made.

    Raises:
        ValueError: An option is out of its range, or the input is one that `observables` refuses.
        MemoryError: Not even the smallest run fits.
        ArithmeticError: No bond dimension that was tried gives a result.

    Warns:
        AccuracyWarning: The accuracy was not reached, or a check of the best run failed.
    """
    target, shape = Target.of(rtol, max_seconds), checked_shape(shape)
    problem = Problem(model, HOTRG(1), shape, progress)
    return pursue(problem, names, target, routes(shape, scheme, {}), by_what_fits)


def pursue(
    problem: Problem,
    names: Sequence[str] | None,
    target: Target,
    choices: Iterator[list[Route]],
    method: Method,
) -> Convergence:
    """`converge`, with its arguments checked. The problem's own scheme is not used."""
    pursuit = _Pursuit(target)
    with torch.no_grad():
        pursuit.begin([Climb(route, problem, names, method) for route in c] for c in choices)
        try:
            with deadline.until(pursuit.began + _GRACE * target.max_seconds):
                while pursuit.advance():
                    pass
        except deadline.OutOfTime:
            pass
        except KeyboardInterrupt:
            pursuit.interrupted = True
    return pursuit.result()


class _Pursuit:
    """The first climb leads. A second one, which errs differently, checks it for a share of that
    time, and takes over if it turns out the better."""

    def __init__(self, target: Target) -> None:
        self.target, self.began = target, time.perf_counter()
        self.climbs: list[Climb] = []
        self.runs: list[Trial] = []
        self.interrupted = False

    def begin(self, choices: Iterator[list[Climb]]) -> None:
        """Make the first run, by the first choice that takes the model."""
        for choice in choices:
            self.climbs, lead = choice, choice[0]
            try:
                while not lead.trials and (size := lead.next_size(math.inf, math.inf)):
                    self._run(lead, size)
            except ValueError as error:
                lead.failure = error
            if lead.trials:
                return
        assert lead.failure is not None
        raise lead.failure

    def advance(self) -> bool:
        """Make one more run, if any is of use."""
        lead, *others = self._ranked()
        left = self.target.max_seconds - (time.perf_counter() - self.began)
        for check in others:
            if size := self._size_due(check, lead, left):
                self._run(check, size)
                return True
        if self._has_converged(lead) or self._is_spent(lead):
            return False
        size = lead.next_size(self._excess(lead), left)
        if size is None or size > _LARGEST or left <= 0:
            return False
        self._run(lead, size)
        return True

    def result(self) -> Convergence:
        lead = self._ranked()[0]
        best, estimates = lead.trials[-1], self._estimates(lead)
        found = Convergence({n: best.values[n].new_tensor(e.value) for n, e in estimates.items()})
        found.uncertainty = {n: found[n].real.new_tensor(e.bar) for n, e in estimates.items()}
        found.converged, found.runs, found.best = self._has_converged(lead), self.runs, best
        found.interrupted = self.interrupted
        checks.warn([*best.doubts, *self._shortfall(lead, estimates)])
        return found

    def _size_due(self, check: Climb, lead: Climb, left: float) -> int | None:
        """The size of the check's next run, if it is its turn."""
        if self._estimates(lead) != lead.estimates() and not self._has_converged(lead):
            # They disagree. No run of the lead can right a wrong check, so both get equal time.
            return check.next_size(1, left) if check.seconds < lead.seconds and left > 0 else None
        share = _SHARE_OF_THE_CHECK * lead.seconds - check.seconds
        is_due = lead.trials[0].seconds < share < left and not self._is_spent(lead)
        return check.next_size(math.inf, share) if is_due else None

    def _run(self, climb: Climb, size: int) -> None:
        climb.run(size)
        if climb.failure is None:
            self.runs.append(climb.trials[-1])

    def _ranked(self) -> list[Climb]:
        """A check leads once it has as much to show, and far shorter bars."""
        first, *others = self.climbs
        for other in (other for other in others if len(other.trials) > 2):
            if 3 * _length(other) < _length(first) or (first.is_stuck and not other.is_stuck):
                return [other, first]
        return self.climbs

    def _estimates(self, lead: Climb) -> dict[str, Estimate]:
        sound = [climb.unflagged() for climb in self.climbs if climb is not lead]
        others = [climb.estimates() for climb in sound if len(climb.trials) > 1]
        return {n: reconciled(own, [o[n] for o in others]) for n, own in lead.estimates().items()}

    def _excess(self, lead: Climb) -> float:
        return max(map(self.target.excess, self._estimates(lead).values()), default=0.0)

    def _has_converged(self, lead: Climb) -> bool:
        is_met = self._excess(lead) <= 1 or (not self.target.rtol and self._is_spent(lead))
        return is_met and not lead.trials[-1].doubts

    def _is_spent(self, lead: Climb) -> bool:
        """Whether the last two runs have both lost nothing, so that a larger one is the same."""
        eps = max(torch.finfo(value.dtype).eps for value in lead.trials[-1].values.values())
        losses = [trial.loss for trial in lead.trials[-2:]]
        return len(losses) > 1 and max(losses) < eps and lead.route.stride > 1

    def _shortfall(self, lead: Climb, estimates: dict[str, Estimate]) -> Iterator[str]:
        unknown = [name for name, estimate in estimates.items() if estimate.bar == math.inf]
        short = [n for n, estimate in estimates.items() if self.target.excess(estimate) > 1]
        rtol = self.target.rtol
        if not (unknown or (rtol and short)):
            return
        cause = f"{self.target.max_seconds:g} seconds allow no larger run; raise max_seconds"
        if self.interrupted:
            cause = "it was interrupted"
        elif lead.is_stuck:
            cause = f"the next run failed: {lead.failure}"
        elif self._is_spent(lead):
            cause = "round-off allows no more; ask for less"
        where = f"{type(lead.trials[-1].scheme).__name__}({lead.trials[-1].bond_dim})"
        if unknown:
            yield f"up to {where}, nothing shows the error of {', '.join(unknown)}: {cause}"
        else:
            yield f"at {where}, rtol = {rtol:g} is not met by {', '.join(short)}: {cause}"


def _length(climb: Climb) -> float:
    """The longest bar, beside its value."""
    if climb.trials[-1].doubts:
        return math.inf
    return max(e.bar / max(abs(e.value), _ZERO_SCALE) for e in climb.estimates().values())


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
