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

import numpy as np
import torch
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs
from torch import Tensor

from torchtrg.environments.corners import Environment
from torchtrg.environments.momentum import Round, rounds
from torchtrg.environments.planes import Plane, pick
from torchtrg.environments.sweeps import Limit, truncated
from torchtrg.environments.unit_cell import UnitCell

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


def correlators(
    environment: Environment,
    plane: Plane,
    impurities: Sequence[Impurities],
    square: Plane,
    distances: Sequence[int],
    direction: int,
) -> Tensor:
    """The sum over the components of <s_0 s_r>, as a mean over the cell. `square` holds s^2."""
    cell = UnitCell(environment.cell.sites, 4)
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
        plain, *inserted = (pick(left / scale, cell.beside) for left in (plain, *inserted))
        plain = crossed(plain, plane)
        if distance in wanted:
            ends = map(crossed, inserted, lasts)
            found[distance] = sum(map(closed, ends)) / closed(plain)
        inserted = [crossed(left, plane) for left in inserted]
    # The right of a view that has turned three times is the second direction.
    return torch.stack([found[distance][3 * direction :: 4].mean() for distance in distances])


def slowest_decay(environment: Environment, plane: Plane, states: int) -> tuple[float, float]:
    """The inverse correlation length: extrapolated, and as an environment of `states` has it.

    The true channel has a band of rates, which a finite environment breaks into levels. The lowest
    level moves in proportion to their spacing (Rams et al., Phys. Rev. X 8, 041033). Both are
    infinite if there is no level at all.
    """
    environment, rates = _steady_rates(environment, plane, states)
    if not rates:
        return math.inf, math.inf
    points, rank = [(_spacing(rates), rates[0])], environment.rank
    # That of a free particle's band, unless the environment is complete.
    slope = 1 / 3 if environment.dropped > _COMPLETE else 0.0
    for size in sorted({round(share * rank) for share in _SHARES} - {0, 1, 2}, reverse=True):
        environment, fewer = _steady_rates(truncated(environment, size), plane, size)
        points += [(_spacing(fewer), fewer[0])] if fewer else []
    spacing, lowest = points[0]
    # The line runs through the best point. Across less than this, its slope would be noise.
    rises = [(x - spacing, y - lowest) for x, y in points if spacing and 1.1 < x / spacing < 4]
    slope = sum(x * y for x, y in rises) / sum(x * x for x, _ in rises) if rises else slope
    return lowest - max(slope, 0) * spacing, lowest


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
    period = 1 if cell.sites == 1 else 2
    shape, length = like[0].shape, like[0].numel()

    def product(vector: np.ndarray) -> np.ndarray:
        left = torch.from_numpy(vector).to(like).view(shape).expand_as(like)
        for _ in range(period):
            left = pick(_crossed(environment, left, plane), cell.beside)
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
