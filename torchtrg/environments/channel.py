"""A row of sites between its upper and lower edges: correlators, and the correlation length.

```text
    corner --- edge --- edge --- ... --- corner        One column is the transfer matrix of the
      |         |        |                 |           channel. A correlator has an impurity, a site
     edge -- impurity - site --- ... --- edge          with the spin inserted, at either end.
      |         |        |                 |
    corner --- edge --- edge --- ... --- corner
```

The constants were set by hand, and are checked by the correlation lengths of the benchmark `plane`.
"""

import math
from collections.abc import Sequence
from functools import partial
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs
from torch import Tensor

from torchtrg.environments.corners import Environment
from torchtrg.environments.momentum import Round, rounds
from torchtrg.environments.planes import Plane, pick
from torchtrg.environments.sweeps import Limit, truncated

Impurities = tuple[Plane, Plane]
"""The plane with one component of the spin inserted, for either end of a correlator."""
# The eigenvalues to find after the largest. They must reach past the lowest level's multiplet.
_LEVELS = 10
# The smaller environments of the extrapolation, as shares of the largest. Closer ones would give
# a noisy slope, and smaller ones would leave the linear regime.
_SHARES = (0.75, 0.55, 0.4)
# The lightest singular value to keep, just above round-off; and a dropped one below which the
# environment counts as complete.
_LIGHTEST, _COMPLETE = 1e-13, 1e-10
# The rates are found again every `_ROUNDS` rounds, `_MOST_CHECKS` times at most, until they change
# by less than `_STEADY`. That is below the error of the extrapolation, and less would cost time.
_ROUNDS, _MOST_CHECKS, _STEADY = 5, 20, 2e-4
# ARPACK needs a matrix well larger than the number of levels.
_DIAGONALISED_WHOLE = 64
# Eigenvalues this far below the largest are round-off.
_NOISE = 1e-14
# The error of the extrapolation is the first share of the step that it takes, and the second times
# the scatter about its line. Set on the exact lengths of Ising, Potts and Gaussian models.
_OF_THE_STEP, _OF_THE_SCATTER = 0.1, 3
# A band too narrow for round-off to resolve lies within this share of the rate, for Ising.
_UNRESOLVED = 1e-2


class Decay(NamedTuple):
    """An inverse correlation length. It is infinite if nothing is correlated.

    Attributes:
        rate: Extrapolated to an infinite environment.
        unextrapolated: As the given environment has it.
        error: That of the extrapolation.
    """

    rate: float
    unextrapolated: float
    error: float


def correlators(
    environment: Environment,
    plane: Plane,
    impurities: Sequence[Impurities],
    square: Plane,
    distances: Sequence[int],
    direction: int,
) -> Tensor:
    """The sum over the components of <s_0 s_r>, as a mean over the cell. `square` holds s^2."""
    cell = environment.cell.with_all_turns()
    environment = environment.on(cell)
    halves = environment.halves()
    closing = pick(halves, cell.turned).transpose(2, 4)
    crossed = partial(_crossed, environment)

    def closed(left: Tensor) -> Tensor:
        return (left * closing).flatten(1).sum(1)

    plain = pick(halves, cell.unturned)
    found = {0: closed(crossed(plain, square)) / closed(crossed(plain, plane))}
    firsts, lasts = zip(*impurities, strict=True)
    inserted = [crossed(plain, first) for first in firsts]
    plain = crossed(plain, plane)
    wanted = set(distances)
    for distance in range(1, max(distances) + 1):
        scale = torch.linalg.vector_norm(plain, dim=(1, 2, 3, 4), keepdim=True)
        plain, *inserted = (pick(left / scale, cell.left) for left in (plain, *inserted))
        plain = crossed(plain, plane)
        if distance in wanted:
            ends = map(crossed, inserted, lasts)
            found[distance] = sum(map(closed, ends)) / closed(plain)
        inserted = [crossed(left, plane) for left in inserted]
    # The right of a view that has turned three times is the second direction.
    return torch.stack([found[distance][3 * direction :: 4].mean() for distance in distances])


def slowest_decay(environment: Environment, plane: Plane, states: int) -> Decay:
    """The inverse correlation length, from an environment of `states`.

    The true channel has a band of rates, which a finite environment breaks into levels. The lowest
    level moves in proportion to their spacing (Rams et al., Phys. Rev. X 8, 041033).
    """
    environment, rates = _steady_rates(environment, plane, states)
    if not rates:
        return Decay(math.inf, math.inf, 0.0)
    lowest, spacing, rank = rates[0], _spacing(rates), environment.rank
    is_complete, points = environment.dropped <= _COMPLETE, []
    for size in sorted({round(share * rank) for share in _SHARES} - {0, 1, 2}, reverse=True):
        environment, fewer = _steady_rates(truncated(environment, size), plane, size)
        points += [(_spacing(fewer) - spacing, fewer[0] - lowest)] if fewer else []
    # The line runs through the best point. Across less than this, its slope would be noise.
    if rises := [(x, y) for x, y in points if 0.1 * spacing < x < 3 * spacing]:
        slope = max(sum(x * y for x, y in rises) / sum(x * x for x, _ in rises), 0)
        error = _OF_THE_STEP * slope * spacing
    elif is_complete:
        slope, error = 0.0, _UNRESOLVED * lowest
    else:  # the slope of a free particle's band is a guess
        slope, error = 1 / 3, spacing
    error += _OF_THE_SCATTER * max((abs(y - slope * x) for x, y in points), default=0.0)
    return Decay(lowest - slope * spacing, lowest, error)


def slowest_rate(environment: Environment, plane: Plane) -> float:
    """The inverse correlation length as this environment has it."""
    return next(iter(_decay_rates(environment, plane)), math.inf)


def _steady_rates(
    environment: Environment, plane: Plane, states: int
) -> tuple[Environment, list[float]]:
    """The lightest states matter most here, and converge last."""
    sweeps, rates = rounds(Round(environment), plane, Limit(states, _LIGHTEST)), [0.0]
    for last in islice(sweeps, _ROUNDS - 1, _ROUNDS * _MOST_CHECKS, _ROUNDS):
        before, rates = rates, _decay_rates(last.environment, plane)
        if not rates or math.isclose(rates[0], before[0], rel_tol=_STEADY):
            break
    return last.environment, rates


def _spacing(rates: list[float]) -> float:
    """From the lowest level to the next, past the rest of its multiplet; 0 if there is none."""
    gaps = [rate - rates[0] for rate in rates]
    pairs = pairwise([*gaps, gaps[-1]])
    return next((gap for gap, wider in pairs if gap > max(wider / 4, 1e-3 * rates[0])), 0.0)


def _decay_rates(environment: Environment, plane: Plane) -> list[float]:
    """The slowest rates per site of a row along the first direction, with its two edges."""
    cell, like = environment.cell, environment.edges
    period = cell.width
    shape, length = like[0].shape, like[0].numel()

    def product(vector: np.ndarray) -> np.ndarray:
        left = torch.from_numpy(vector).to(like).view(shape).expand_as(like)
        for _ in range(period):
            left = pick(_crossed(environment, left, plane), cell.left)
        return left[0].cpu().numpy().ravel()

    kind = complex if like.is_complex() else float
    if length <= _DIAGONALISED_WHOLE:
        values = np.linalg.eigvals(np.stack(list(map(product, np.eye(length, dtype=kind)))))
    else:
        operator = LinearOperator((length, length), product, dtype=kind)
        start = np.sin(np.arange(1, length + 1)).astype(kind)
        try:
            values = eigs(operator, _LEVELS + 1, v0=start, tol=1e-8, return_eigenvectors=False)
        except ArpackNoConvergence as partly:
            values = partly.eigenvalues
    first, *others = sorted(np.abs(values), reverse=True)[: _LEVELS + 1]
    return [math.log(first / value) / period for value in others if value > _NOISE * first]


def _crossed(environment: Environment, left: Tensor, site: Plane) -> Tensor:
    """The half plane to the left of each view, with that view's column."""
    cell = environment.cell
    below = pick(environment.edges, cell.opposite).transpose(2, 4).flatten(1, 3)
    column = site.absorb(cell, left, environment.edges).transposed.times(below)
    return column.view(left.shape).transpose(2, 4)
