"""Sweeping until an environment has converged, with momentum.

Plain sweeps need about as many rounds as the correlation length has sites. Nesterov's momentum,
dropped whenever it points the wrong way, needs about the root of that. Unlike Anderson mixing, it
leaves an unstable fixed point as the plain sweeps would.

The constants were set by hand, and are checked by the benchmark `plane`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import inf

import torch
from torch import Tensor

from torchtrg.environments.corners import Environment
from torchtrg.environments.planes import Plane
from torchtrg.environments.sweeps import Limit, sweep
from torchtrg.linalg.implicit import dot
from torchtrg.runtime import deadline

# Two sweeps bring an order of period two back to itself, so that rounds can be compared.
SWEEPS_IN_A_ROUND = 2
# An edge that moves more has had two states change places, and cannot be extrapolated. A smaller
# value delays the momentum, and a larger one lets it mix unrelated states.
_SMOOTH = 0.02
# A round with momentum is done again without it if the sweeps then have this many times more to
# correct. A smaller factor wastes rounds, and a larger one lets an overshoot grow.
_OVERSHOOT = 2.0
# Momentum is kept only while the cosine between the sweeps' correction and the whole step is this
# large. With less it feeds modes that oscillate, as with a chemical potential.
_ALIGNED = 0.7


@dataclass(frozen=True)
class Round:
    """An environment after a round of sweeps, with what the next round needs.

    Attributes:
        previous: The environment a round earlier.
        momentum_rounds: The rounds since the momentum was last dropped.
        correction: How far the sweeps of this round moved the half planes. It is infinite while
            the environment is still growing.
        change: How far this round moved the links' density matrices, and so local averages.
    """

    environment: Environment
    previous: Environment | None = None
    momentum_rounds: int = 0
    correction: float = inf
    change: float = inf

    @property
    def edge_change(self) -> float:
        """How far this round moved the edges, in which light states count as much as heavy ones."""
        if self.previous is None or self.previous.size != self.environment.size:
            return inf
        step = self.environment.edges - self.previous.edges
        return float(torch.linalg.vector_norm(step.flatten(1), dim=1).max())


def rounds(last: Round, plane: Plane, limit: Limit) -> Iterator[Round]:
    """The rounds that follow `last`, without end."""
    halves, densities = _unit_halves(last.environment), last.environment.link_densities()
    while True:
        deadline.check()
        now, pushed = last.environment, _with_momentum(last)
        new = start = pushed or now
        for _ in range(SWEEPS_IN_A_ROUND):
            new = sweep(new, plane, limit)
        new_halves, correction, count = _unit_halves(new), inf, 0
        if new.size == now.size:
            force = new_halves - (halves if pushed is None else _unit_halves(start))
            correction = float(force.norm())
            if pushed is not None and correction > _OVERSHOOT * last.correction:
                last = replace(last, momentum_rounds=0)
                continue
            step = new_halves - halves
            if dot(force, step) >= _ALIGNED * correction * step.norm():
                count = 1 if pushed is None else last.momentum_rounds + 1
        new_densities = new.link_densities()
        last = Round(new, now, count, correction, _separation(new_densities, densities))
        halves, densities = new_halves, new_densities
        yield last


def converged(
    environment: Environment, plane: Plane, limit: Limit, tolerance: float, most_rounds: int
) -> tuple[Environment, float, int]:
    """Sweep until a round changes less than `tolerance`.

    Returns:
        The environment, the `change` of its last round, and the number of sweeps made.
    """
    # Small environments spend a quarter of their time on the bookkeeping of autograd.
    with torch.inference_mode():
        for count, last in enumerate(rounds(Round(environment), plane, limit), start=1):
            if (last.change < tolerance and last.correction < inf) or count == most_rounds:
                break
    return last.environment.on(environment.cell), last.change, count * SWEEPS_IN_A_ROUND


def _with_momentum(last: Round) -> Environment | None:
    now, previous = last.environment, last.previous
    if previous is None or not last.momentum_rounds or last.edge_change > _SMOOTH:
        return None
    share = last.momentum_rounds / (last.momentum_rounds + 3)
    corners = now.corners + share * (now.corners - previous.corners)
    return replace(now, corners=corners, edges=now.edges + share * (now.edges - previous.edges))


def _unit_halves(environment: Environment) -> Tensor:
    """The edges, with each state weighted as the corners weigh it."""
    halves = environment.halves().flatten(1)
    return halves / torch.linalg.vector_norm(halves, dim=1, keepdim=True)


def _separation(new: Tensor, old: Tensor) -> float:
    """The distance between two sets of link densities.

    With a U(1) symmetry, a weight exp(x charge) on every link maps one fixed point onto another,
    and the cuts drift along that line for ever. The mean of an entry and its transpose does not.
    """
    means = [(densities * densities.mT).abs().sqrt() for densities in (new, old)]
    distance = torch.minimum((new - old).abs().max(), (means[0] - means[1]).abs().max())
    return float(distance.nan_to_num(inf, inf))
