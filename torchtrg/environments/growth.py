"""Sweeping until an environment stands still, with momentum.

Plain sweeps need about as many rounds as the correlation length has sites. Nesterov's momentum,
dropped whenever it points the wrong way, needs about the root of that. Unlike Anderson mixing, it
leaves an unstable fixed point as the plain sweeps would.
"""

from __future__ import annotations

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

SWEEPS_IN_A_ROUND = 2
# An edge that moves more has had two states change places, and cannot be extrapolated.
_SMOOTH = 0.02
_SETBACK = 2.0
# Momentum feeds modes that oscillate, as with a chemical potential. They show in this cosine.
_ALIGNED = 0.7


@dataclass(frozen=True)
class Growth:
    """An environment on its way.

    earlier: the one before it. streak: the rounds since the momentum was last dropped.
    pull: how far the last round's sweeps moved the half planes.
    change: how far the last round moved the links' densities.
    """

    environment: Environment
    earlier: Environment | None = None
    streak: int = 0
    pull: float = inf
    change: float = inf

    @property
    def stir(self) -> float:
        """How far the last round moved the edges, in which light states count as much as heavy."""
        if self.earlier is None or self.earlier.size != self.environment.size:
            return inf
        step = self.environment.edges - self.earlier.edges
        return float(torch.linalg.vector_norm(step.flatten(1), dim=1).max())


def rounds(growth: Growth, plane: Plane, limit: Limit) -> Iterator[Growth]:
    """The growth after each further round of sweeps, without end."""
    halves, densities = _unit_halves(growth.environment), growth.environment.link_densities()
    while True:
        deadline.check()
        now, pushed = growth.environment, _pushed(growth)
        new = start = pushed or now
        for _ in range(SWEEPS_IN_A_ROUND):
            new = sweep(new, plane, limit)
        new_halves, pull, streak = _unit_halves(new), inf, 0
        if new.size == now.size:
            force = new_halves - (halves if pushed is None else _unit_halves(start))
            pull = float(force.norm())
            if pushed is not None and pull > _SETBACK * growth.pull:
                growth = replace(growth, streak=0)
                continue
            step = new_halves - halves
            if dot(force, step) >= _ALIGNED * pull * step.norm():
                streak = 1 if pushed is None else growth.streak + 1
        new_densities = new.link_densities()
        growth = Growth(new, now, streak, pull, _separation(new_densities, densities))
        halves, densities = new_halves, new_densities
        yield growth


def settled(
    environment: Environment, plane: Plane, limit: Limit, tolerance: float, most_rounds: int
) -> tuple[Growth, int]:
    """The first round that changes less than `tolerance`, or else the last; and the sweeps made."""
    # Small environments spend a quarter of their time on the books that autograd keeps.
    with torch.inference_mode():
        for count, growth in enumerate(rounds(Growth(environment), plane, limit), start=1):
            if (growth.change < tolerance and growth.pull < inf) or count == most_rounds:
                break
    return Growth(
        growth.environment.on(environment.cell), change=growth.change
    ), count * SWEEPS_IN_A_ROUND


def _pushed(growth: Growth) -> Environment | None:
    now, earlier = growth.environment, growth.earlier
    if earlier is None or not growth.streak or growth.stir > _SMOOTH:
        return None
    share = growth.streak / (growth.streak + 3)
    corners = now.corners + share * (now.corners - earlier.corners)
    return replace(now, corners=corners, edges=now.edges + share * (now.edges - earlier.edges))


def _unit_halves(environment: Environment) -> Tensor:
    """The edges, with each state weighted as the corners weigh it."""
    halves = environment.halves().flatten(1)
    return halves / torch.linalg.vector_norm(halves, dim=1, keepdim=True)


def _separation(new: Tensor, old: Tensor) -> float:
    """Between two sets of link densities.

    With a U(1) symmetry, a weight exp(x charge) on every link maps one fixed point onto another,
    and the cuts drift along that line for ever. The mean of an entry and its transpose does not.
    """
    means = [(densities * densities.mT).abs().sqrt() for densities in (new, old)]
    distance = torch.minimum((new - old).abs().max(), (means[0] - means[1]).abs().max())
    return float(distance.nan_to_num(inf, inf))
