"""Maximising <A|T|A> / <A|A> over a boundary state A, by L-BFGS.

The preconditioner is the local metric of the norm (Zhang et al., arXiv:2511.09546). The value is
only as good as the two environments that it is computed in. So the line search refuses a step that
they cannot hold, or that gains more than the gradient predicts.

The constants were set by hand, and are checked by the benchmarks `cubic` and `currents`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtrg.environments.corners import Environment
from torchtrg.environments.layers import Layer
from torchtrg.environments.momentum import converged
from torchtrg.environments.planes import Plane
from torchtrg.environments.sweeps import Limit
from torchtrg.linalg import solvers
from torchtrg.linalg.implicit import dot, inner

# The steps that L-BFGS remembers. They cost little beside an environment, and fewer slow it down.
_MEMORY = 50
# Failed line searches in a row before the optimiser gives up, and the step lengths that each one
# tries. More would waste environments at an optimum, and fewer would stop short of it.
_MOST_FAILURES, _MOST_TRIALS = 3, 4
# As a share of the state's norm. A longer step leaves the old environments useless as a start.
_LONGEST_STEP = 0.2
# The rounds of sweeps for one evaluation. Near a critical point more would hardly help.
_MOST_ROUNDS = 40


@dataclass(frozen=True)
class Evaluation:
    """A boundary state, its two environments, and what they give.

    Attributes:
        environments: That of the sandwich <A|T|A>, and that of the norm <A|A>.
        change: How far the environments still moved in their last round.
        value: ln Z per site.
        gradient: That of the value, in the state.
        metric: <A|A> with one tensor taken out of the ket and of the bra.
        probabilities: Those of the spin's states.
    """

    state: Tensor
    environments: tuple[Environment, ...]
    change: float
    value: float
    gradient: Tensor
    metric: Tensor
    probabilities: Tensor

    @property
    def dropped(self) -> float:
        return max(environment.dropped for environment in self.environments)


@dataclass(frozen=True)
class Optimiser:
    """L-BFGS between two iterations.

    Attributes:
        sweeps: Those that all evaluations so far have taken.
        steps: The last changes of the state.
        gradient_drops: By how much the gradient fell over each of them.
        gradient_norm: The length of the present gradient, in the damped metric.
        accuracy: Environments converge until a round moves them this share of that length.
    """

    current: Evaluation
    sweeps: int
    steps: tuple[Tensor, ...] = ()
    gradient_drops: tuple[Tensor, ...] = ()
    gradient_norm: float = 1e-2
    accuracy: float = 0.04

    @property
    def is_stationary(self) -> bool:
        """Whether the gradient is round-off, or far below what the environments' cuts drop."""
        return self.gradient_norm <= max(1e-8, self.current.dropped / 100)

    @property
    def tolerance(self) -> float:
        return self.accuracy * min(self.gradient_norm, 1e-2)


def ln_z(planes: Sequence[Plane], environments: Sequence[Environment]) -> Tensor:
    """ln Z per site, from the sandwich and the norm in fixed environments."""
    sandwich, norm = (each.kappa(plane) for each, plane in zip(environments, planes, strict=True))
    return (sandwich / norm).abs().log()


def evaluated(
    layer: Layer, state: Tensor, environments: tuple[Environment, ...], change: float
) -> Evaluation:
    """The value and gradient of a state in these environments.

    Raises:
        ArithmeticError: They are not finite.
    """
    with torch.enable_grad():
        leaf, weights = (x.clone().requires_grad_() for x in (state, layer.weights))
        planes = replace(layer, weights=weights).planes(leaf)
        value = ln_z(planes, environments)
        gradient, hole, odds = torch.autograd.grad(value, [leaf, *planes[1].tensors, weights])
    if not (value.isfinite() & gradient.isfinite().all()):
        raise ArithmeticError("the boundary state has no finite norm")
    size = state.shape[-1]
    metric = -hole.view([size] * 8).permute(0, 2, 4, 6, 1, 3, 5, 7).reshape(size**4, -1)
    gradient, metric = layer.symmetric(gradient), (metric + metric.mH) / 2
    odds = odds * layer.weights
    return Evaluation(state, environments, change, value.item(), gradient, metric, odds)


def contracted(
    layer: Layer, state: Tensor, near: Sequence[Environment], limit: Limit, tolerance: float
) -> tuple[Evaluation, int]:
    """`evaluated`, in environments that start from those `near` it; and the sweeps that took."""
    pairs = zip(near, layer.planes(state), strict=True)
    found = (converged(old, plane, limit, tolerance, _MOST_ROUNDS) for old, plane in pairs)
    environments, changes, sweeps = zip(*found, strict=True)
    return evaluated(layer, state, environments, max(changes)), sweeps[0]


def begun(
    layer: Layer, state: Tensor, near: Sequence[Environment], limit: Limit, tolerance: float = 1e-5
) -> Optimiser:
    return _measured(layer, Optimiser(*contracted(layer, state, near, limit, tolerance)))


def iterated(
    layer: Layer, optimiser: Optimiser, limit: Limit, most: int
) -> tuple[Optimiser, list[float], bool]:
    """Make up to `most` iterations.

    Returns:
        The optimiser, the gradient's norm after each iteration, and whether the line search failed.
    """
    norms: list[float] = []
    failures = 0
    while len(norms) < most and not optimiser.is_stationary:
        better = _line_search(layer, optimiser, limit)
        failures = 0 if better else failures + 1
        # The cuts change the gradient by about what they drop. More sweeps would not help there.
        is_noise = optimiser.gradient_norm < optimiser.current.dropped / 2
        if failures >= (1 if is_noise else _MOST_FAILURES):
            return optimiser, [*norms, optimiser.gradient_norm], True
        optimiser = better or _more_accurate(layer, optimiser, limit, forget=failures > 1)
        norms.append(optimiser.gradient_norm)
    return optimiser, norms, False


def _line_search(layer: Layer, optimiser: Optimiser, limit: Limit) -> Optimiser | None:
    """The optimiser after one step; None if no step along the next direction can be trusted."""
    here, sweeps, tolerance = optimiser.current, optimiser.sweeps, optimiser.tolerance
    direction = _inverse_hessian(layer, optimiser, here.gradient)
    slope = dot(here.gradient, direction)
    length = min(1.0, _LONGEST_STEP * float(here.state.norm() / direction.norm()))
    noise = 1e-14 + here.dropped**2 / 20 + 10 * (here.change**2 + tolerance**2)
    for _ in range(_MOST_TRIALS):
        try:
            state = here.state + length * direction
            there, more = contracted(layer, state, here.environments, limit, tolerance)
        except ArithmeticError:
            length /= 4
            continue
        sweeps += more
        gain, end_slope = there.value - here.value, dot(there.gradient, direction)
        is_held = there.dropped < max(3 * here.dropped, 2e-3) and there.change < 30 * tolerance
        is_plausible = -noise < gain < 3 * length * max(slope, end_slope) + noise
        if is_held and is_plausible and end_slope > -0.9 * slope:
            if end_slope < slope:
                steps = (*optimiser.steps, length * direction)[-_MEMORY:]
                drops = (*optimiser.gradient_drops, here.gradient - there.gradient)[-_MEMORY:]
                optimiser = replace(optimiser, steps=steps, gradient_drops=drops)
            return _measured(layer, replace(optimiser, current=there, sweeps=sweeps))
        length *= min(max(slope / (slope - end_slope), 0.1), 0.5) if end_slope < 0 else 0.25
    return None


def _more_accurate(layer: Layer, optimiser: Optimiser, limit: Limit, forget: bool) -> Optimiser:
    """After a failed step: a slow mode of an environment may have spoilt the last gradient."""
    here, optimiser = optimiser.current, replace(optimiser, accuracy=optimiser.accuracy / 5)
    again, sweeps = contracted(layer, here.state, here.environments, limit, optimiser.tolerance)
    kept = slice(0 if forget else -1)
    steps, drops = optimiser.steps[kept], optimiser.gradient_drops[kept]
    optimiser = replace(optimiser, steps=steps, gradient_drops=drops)
    return _measured(layer, replace(optimiser, current=again, sweeps=optimiser.sweeps + sweeps))


def _measured(layer: Layer, optimiser: Optimiser) -> Optimiser:
    gradient = optimiser.current.gradient
    inverse = inverse_metric(layer, optimiser.current, optimiser.gradient_norm)
    return replace(optimiser, gradient_norm=math.sqrt(max(dot(gradient, inverse(gradient)), 0)))


def inverse_metric(layer: Layer, at: Evaluation, damping: float) -> Callable[[Tensor], Tensor]:
    """The optimiser damps it by the length of the gradient, so that early steps stay short."""
    values, vectors = solvers.eigh(at.metric)
    damped = values.clamp_min(0) + max(damping, 1e-8) * values[0]
    inverse = ((vectors / damped) @ vectors.mH).mT
    return lambda x: layer.symmetric((layer.symmetric(x).flatten(1) @ inverse).view_as(x))


def _inverse_hessian(layer: Layer, optimiser: Optimiser, vector: Tensor) -> Tensor:
    """That of minus the value, times a vector, by the two loops of L-BFGS."""
    inverse = inverse_metric(layer, optimiser.current, optimiser.gradient_norm)
    pairs = zip(optimiser.steps, optimiser.gradient_drops, strict=True)
    memory = [(step, drop, inner(step, drop)) for step, drop in pairs]
    scale = memory[-1][2] / inner(memory[-1][1], inverse(memory[-1][1])) if memory else 0.3
    shares = []
    for step, drop, curvature in reversed(memory):
        shares.append(inner(step, vector) / curvature)
        vector = vector - shares[-1] * drop
    vector = scale * inverse(vector)
    for step, drop, curvature in memory:
        vector = vector + (shares.pop() - inner(drop, vector) / curvature) * step
    return vector
