"""Sweeping until an environment has converged, with momentum.

Plain sweeps need about as many rounds as the correlation length has sites. Nesterov's momentum,
dropped whenever it points the wrong way, needs about the root of that. Unlike Anderson mixing, it
leaves an unstable fixed point as the plain sweeps would. But it can keep the lightest states
swinging for ever, and only plain sweeps bring those to rest.

The constants were set by hand, and are checked by the benchmark `plane`.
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
from torchtrg.linalg.implicit import inner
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
        edge_change: How far it moved the edges, in which light states count as much as heavy ones.
    """

    environment: Environment
    previous: Environment | None = None
    momentum_rounds: int = 0
    correction: float = inf
    change: float = inf
    edge_change: float = inf

    @staticmethod
    def restored(
        now: Environment, previous: Environment | None, momentum_rounds: int, correction: float
    ) -> Round:
        """From what a checkpoint holds of it."""
        if previous is None or previous.size != now.size:
            return Round(now, previous, momentum_rounds, correction)
        edge_change = float(_edge_change(now, previous))
        return Round(now, previous, momentum_rounds, correction, edge_change=edge_change)


def rounds(last: Round, plane: Plane, limit: Limit, momentum: bool = True) -> Iterator[Round]:
    """The rounds that follow `last`, without end."""
    halves, densities = _unit_halves(last.environment), last.environment.link_densities()
    while True:
        deadline.check()
        now, pushed = last.environment, _with_momentum(last) if momentum else None
        new = start = pushed or now
        for _ in range(SWEEPS_IN_A_ROUND):
            new = sweep(new, plane, limit)
        new_halves, new_densities = _unit_halves(new), new.link_densities()
        change = _separation(new_densities, densities)
        if new.size == now.size:
            force = new_halves - (halves if pushed is None else _unit_halves(start))
            step = new_halves - halves
            figures = change, _edge_change(new, now), force.norm(), step.norm(), inner(force, step)
            # Fetched together, so that a round waits for the device once.
            moved, edge_change, correction, length, overlap = torch.stack(figures).tolist()
            if pushed is not None and correction > _OVERSHOOT * last.correction:
                last = replace(last, momentum_rounds=0)
                continue
            count = 1 if pushed is None else last.momentum_rounds + 1
            count *= overlap >= _ALIGNED * correction * length
            last = Round(new, now, count, correction, moved, edge_change)
        else:
            last = Round(new, now, change=float(change))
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


def _edge_change(new: Environment, old: Environment) -> Tensor:
    return torch.linalg.vector_norm((new.edges - old.edges).flatten(1), dim=1).max()


def _separation(new: Tensor, old: Tensor) -> Tensor:
    """The distance between two sets of link densities.

    With a U(1) symmetry, a weight exp(x charge) on every link maps one fixed point onto another,
    and the cuts drift along that line for ever. The mean of an entry and its transpose does not.
    """
    means = [(densities * densities.mT).abs().sqrt() for densities in (new, old)]
    distance = torch.minimum((new - old).abs().max(), (means[0] - means[1]).abs().max())
    return distance.nan_to_num(inf, inf)
