"""Maximising <A|T|A> / <A|A> by L-BFGS, and how the maximum gives way when the layer changes.

The preconditioner is the local metric of the norm (Zhang et al., arXiv:2511.09546). The
line search distrusts its environments: it refuses a step that they cannot hold, or that gains more
than the slope promises.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchtrg.environments.corners import Environment
from torchtrg.environments.growth import settled
from torchtrg.environments.layers import Layer
from torchtrg.environments.response import relaxation
from torchtrg.environments.sweeps import Limit
from torchtrg.linalg import solvers
from torchtrg.linalg.implicit import dot, quadratic
from torchtrg.tensors.autodiff import off_graph

_MEMORY = 50
_MOST_TRIALS = 3
_LONGEST_STEP = 0.2
_MOST_ROUNDS = 40
_MOST_PRODUCTS = 60


@dataclass(frozen=True)
class Point:
    """A state with its two environments.

    value: ln Z per site. metric: <A|A> with one tensor taken out of the ket and of the bra.
    probabilities: of the spin's states. sweeps: what the sandwich's environment took.
    change: how far the environments still moved in their last round.
    """

    state: Tensor
    environments: tuple[Environment, ...]
    value: float
    gradient: Tensor
    metric: Tensor
    probabilities: Tensor
    sweeps: int
    change: float

    @property
    def dropped(self) -> float:
        return max(environment.dropped for environment in self.environments)


@dataclass(frozen=True)
class Ascent:
    """A point, and the last steps with the fall of the gradient over each.

    slope: the length of the gradient in the damped metric. sweeps: of all points so far.
    sharpness: environments converge until a round moves them this share of the slope.
    """

    point: Point
    steps: tuple[Tensor, ...] = ()
    falls: tuple[Tensor, ...] = ()
    slope: float = 1e-2
    sweeps: int = 0
    sharpness: float = 0.05

    @property
    def tolerance(self) -> float:
        return self.sharpness * min(self.slope, 1e-2)


def ln_z(layer: Layer, state: Tensor, environments: Sequence[Environment]) -> Tensor:
    """Per site, at fixed environments."""
    pairs = zip(environments, layer.planes(state), strict=True)
    sandwich, norm = (environment.kappa(plane) for environment, plane in pairs)
    return (sandwich / norm).abs().log()


def evaluated(
    layer: Layer, state: Tensor, near: Sequence[Environment], limit: Limit, tolerance: float
) -> Point:
    """The point of a state, with environments that grow from those `near` it.

    Raises:
        ArithmeticError: An environment vanished, or the value is not finite.
    """
    pairs = zip(near, layer.planes(state), strict=True)
    grown = [settled(old, plane, limit, tolerance, _MOST_ROUNDS) for old, plane in pairs]
    sandwich, norm = environments = tuple(growth.environment for growth, _ in grown)
    with torch.enable_grad():
        leaf, weights = (x.clone().requires_grad_() for x in (state, layer.weights))
        planes = replace(layer, weights=weights).planes(leaf)
        value = (sandwich.kappa(planes[0]) / norm.kappa(planes[1])).abs().log()
        gradient, hole, odds = torch.autograd.grad(value, [leaf, *planes[1].tensors, weights])
    if not (value.isfinite() & gradient.isfinite().all()):
        raise ArithmeticError("the boundary state has no finite norm")
    size = state.shape[-1]
    metric = -hole.view([size] * 8).permute(0, 2, 4, 6, 1, 3, 5, 7).reshape(size**4, -1)
    return Point(
        state,
        environments,
        value.item(),
        layer.symmetric(gradient),
        (metric + metric.mH) / 2,
        odds * layer.weights,
        grown[0][1],
        max(growth.change for growth, _ in grown),
    )


def begun(
    layer: Layer, state: Tensor, near: Sequence[Environment], limit: Limit, tolerance: float = 1e-5
) -> Ascent:
    point = evaluated(layer, state, near, limit, tolerance)
    return _measured(layer, Ascent(point, sweeps=point.sweeps))


def climbed(layer: Layer, ascent: Ascent, limit: Limit) -> Ascent | None:
    """After one more step; None if no step along the next direction can be trusted."""
    here, sweeps = ascent.point, ascent.sweeps
    direction = _inverse_hessian(layer, ascent)(here.gradient)
    promise = dot(here.gradient, direction)
    length = min(1.0, _LONGEST_STEP * float(here.state.norm() / direction.norm()))
    tolerance = ascent.tolerance
    noise = 1e-14 + here.dropped**2 / 20 + 10 * (here.change**2 + tolerance**2)
    for _ in range(_MOST_TRIALS):
        try:
            state = here.state + length * direction
            there = evaluated(layer, state, here.environments, limit, tolerance)
        except ArithmeticError:
            length /= 4
            continue
        sweeps += there.sweeps
        gain, left = there.value - here.value, dot(there.gradient, direction)
        is_held = there.dropped < max(3 * here.dropped, 2e-3) and there.change < 30 * tolerance
        is_plausible = -noise < gain < 3 * length * max(promise, left) + noise
        if is_held and is_plausible and left > -0.9 * promise:
            steps, falls = ascent.steps, ascent.falls
            if left < promise:
                steps = (*steps, length * direction)[-_MEMORY:]
                falls = (*falls, here.gradient - there.gradient)[-_MEMORY:]
            return _measured(
                layer, replace(ascent, point=there, steps=steps, falls=falls, sweeps=sweeps)
            )
        length *= min(max(promise / (promise - left), 0.1), 0.5) if left < 0 else 0.25
    return None


def sharpened(layer: Layer, ascent: Ascent, limit: Limit) -> Ascent:
    """After a failed step: a slow mode of an environment may have bent the last gradient."""
    here, ascent = ascent.point, replace(ascent, sharpness=ascent.sharpness / 5)
    point = evaluated(layer, here.state, here.environments, limit, ascent.tolerance)
    steps, falls, sweeps = ascent.steps[:-1], ascent.falls[:-1], ascent.sweeps + point.sweeps
    return _measured(layer, replace(ascent, point=point, steps=steps, falls=falls, sweeps=sweeps))


def give(layer: Layer, ascent: Ascent) -> Tensor:
    """What ln Z per site gains, to second order, as the state and its environments follow."""
    point = ascent.point
    tolerance = min(max(point.dropped, 1e-8), 1e-3)
    follows = off_graph(lambda *tensors: _Give(Layer(*tensors), ascent, tolerance), *layer.tensors)
    sandwich = layer.planes(point.state)[0]
    relaxed = relaxation(point.environments[0], sandwich, tolerance)
    return (relaxed + quadratic(follows, layer.tensors)).real


class _Give:
    """From a change of the layer to that of the gradient in it, by way of the state's response."""

    def __init__(self, layer: Layer, ascent: Ascent, tolerance: float) -> None:
        self.layer, self.ascent, self.tolerance = layer, ascent, tolerance
        self.estimate = _inverse_hessian(layer, ascent)

    def __call__(self, direction: Sequence[Tensor]) -> Sequence[Tensor]:
        """Conjugate gradients, until the gain stops growing or noise bends the maximum upwards."""
        (state, *tensors), (gradient, *slopes) = self._graph
        (residual,) = torch.autograd.grad(slopes, state, direction, retain_graph=True)
        result, gains = [torch.zeros_like(tensor) for tensor in tensors], [0.0]
        search = self.estimate(residual)
        size = dot(residual, search)
        while size > 0 and len(gains) <= _MOST_PRODUCTS:
            bend, *changes = torch.autograd.grad(
                gradient, [state, *tensors], search, retain_graph=True
            )
            if (curvature := -dot(search, bend)) <= 0:
                break
            length = size / curvature
            result = [old + length * new for old, new in zip(result, changes, strict=True)]
            gains.append(length * size)
            if sum(gains[-3:]) < self.tolerance * math.fsum(gains):
                break
            residual = residual + length * bend
            guess = self.estimate(residual)
            size, before = dot(residual, guess), size
            search = guess + size / before * search
        return result

    @cached_property
    def _graph(self) -> tuple[list[Tensor], Sequence[Tensor]]:
        point = self.ascent.point
        with torch.enable_grad():
            leaves = [x.clone().requires_grad_() for x in (point.state, *self.layer.tensors)]
            layer, state = Layer(*leaves[1:]), self.layer.symmetric(leaves[0])
            pairs = zip(point.environments, layer.planes(state), strict=True)
            sandwich, norm = (relaxation(*pair, self.tolerance).real for pair in pairs)
            value = ln_z(layer, state, point.environments) + sandwich - norm
            return leaves, torch.autograd.grad(value, leaves, create_graph=True)


def _measured(layer: Layer, ascent: Ascent) -> Ascent:
    gradient = ascent.point.gradient
    slope = math.sqrt(max(dot(gradient, _inverse_metric(layer, ascent)(gradient)), 0))
    return replace(ascent, slope=slope)


def _inverse_metric(layer: Layer, ascent: Ascent) -> Callable[[Tensor], Tensor]:
    """Damped as much as the gradient is long, so that early steps stay short."""
    values, vectors = solvers.eigh(ascent.point.metric)
    damped = values.clamp_min(0) + max(ascent.slope, 1e-8) * values[0]
    inverse = ((vectors / damped) @ vectors.mH).mT
    return lambda x: layer.symmetric((layer.symmetric(x).flatten(1) @ inverse).view_as(x))


def _inverse_hessian(layer: Layer, ascent: Ascent) -> Callable[[Tensor], Tensor]:
    """Of minus the value, by the two loops of L-BFGS."""
    inverse = _inverse_metric(layer, ascent)
    memory = [(s, y, dot(s, y)) for s, y in zip(ascent.steps, ascent.falls, strict=True)]
    scale = memory[-1][2] / dot(memory[-1][1], inverse(memory[-1][1])) if memory else 0.3

    def apply(vector: Tensor) -> Tensor:
        shares = []
        for step, fall, curvature in reversed(memory):
            shares.append(dot(step, vector) / curvature)
            vector = vector - shares[-1] * fall
        vector = scale * inverse(vector)
        for step, fall, curvature in memory:
            vector = vector + (shares.pop() - dot(fall, vector) / curvature) * step
        return vector

    return apply
