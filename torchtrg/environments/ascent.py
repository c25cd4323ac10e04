"""Maximising <A|T|A> / <A|A> by L-BFGS.

The preconditioner is the local metric of the norm (Zhang et al., arXiv:2511.09546). The
line search distrusts its environments: it refuses a step that they cannot hold, or that gains more
than the slope promises.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtrg.environments.corners import Environment
from torchtrg.environments.growth import settled
from torchtrg.environments.layers import Layer
from torchtrg.environments.sweeps import Limit
from torchtrg.linalg import solvers
from torchtrg.linalg.implicit import dot

_MEMORY = 50
_MOST_FAILURES = 3
_MOST_TRIALS = 4
_LONGEST_STEP = 0.2
_MOST_ROUNDS = 40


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
    sharpness: float = 0.04

    @property
    def is_flat(self) -> bool:
        """Whether the slope is round-off, or far below what the cuts of the environments drop."""
        return self.slope <= max(1e-8, self.point.dropped / 100)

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


def climbed(
    layer: Layer, ascent: Ascent, limit: Limit, most: int
) -> tuple[Ascent, list[float], bool]:
    """After up to `most` iterations; the slope after each; and whether no step can be found."""
    slopes: list[float] = []
    failures = 0
    while len(slopes) < most and not ascent.is_flat:
        higher = _stepped(layer, ascent, limit)
        failures = 0 if higher else failures + 1
        # The cuts bend the gradient by about what they drop. Sharper sweeps would not help there.
        if failures >= (1 if ascent.slope < ascent.point.dropped / 2 else _MOST_FAILURES):
            return ascent, [*slopes, ascent.slope], True
        ascent = higher or _sharpened(layer, ascent, limit, forget=failures > 1)
        slopes.append(ascent.slope)
    return ascent, slopes, False


def _stepped(layer: Layer, ascent: Ascent, limit: Limit) -> Ascent | None:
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


def _sharpened(layer: Layer, ascent: Ascent, limit: Limit, forget: bool) -> Ascent:
    """After a failed step: a slow mode of an environment may have bent the last gradient."""
    here, ascent = ascent.point, replace(ascent, sharpness=ascent.sharpness / 5)
    point = evaluated(layer, here.state, here.environments, limit, ascent.tolerance)
    kept, sweeps = slice(0 if forget else -1), ascent.sweeps + point.sweeps
    steps, falls = ascent.steps[kept], ascent.falls[kept]
    return _measured(layer, replace(ascent, point=point, steps=steps, falls=falls, sweeps=sweeps))


def _measured(layer: Layer, ascent: Ascent) -> Ascent:
    gradient = ascent.point.gradient
    slope = math.sqrt(max(dot(gradient, inverse_metric(layer, ascent)(gradient)), 0))
    return replace(ascent, slope=slope)


def inverse_metric(layer: Layer, ascent: Ascent) -> Callable[[Tensor], Tensor]:
    """Damped as much as the gradient is long, so that early steps stay short."""
    values, vectors = solvers.eigh(ascent.point.metric)
    damped = values.clamp_min(0) + max(ascent.slope, 1e-8) * values[0]
    inverse = ((vectors / damped) @ vectors.mH).mT
    return lambda x: layer.symmetric((layer.symmetric(x).flatten(1) @ inverse).view_as(x))


def _inverse_hessian(layer: Layer, ascent: Ascent) -> Callable[[Tensor], Tensor]:
    """Of minus the value, by the two loops of L-BFGS."""
    inverse = inverse_metric(layer, ascent)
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
