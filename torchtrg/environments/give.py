"""How the best boundary state gives way when its layer changes, for second derivatives."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchtrg import checks
from torchtrg.environments.ascent import Ascent, evaluated, inverse_metric, ln_z
from torchtrg.environments.layers import Layer
from torchtrg.environments.response import relaxation
from torchtrg.environments.sweeps import Limit
from torchtrg.linalg.implicit import dot, quadratic
from torchtrg.tensors.autodiff import off_graph

_MOST_PRODUCTS = 60
_RESPONSE_DAMPING = 5e-3
_NEGLIGIBLE, _DOUBTFUL = 1e-12, 1e-3


def give(layer: Layer, ascent: Ascent) -> Tensor:
    """What ln Z per site gains, to second order, as the state and its environments follow."""
    follows = off_graph(lambda *tensors: _Give(Layer(*tensors), ascent), *layer.tensors)
    sandwich = layer.planes(ascent.point.state)[0]
    relaxed = relaxation(follows.environments[0], sandwich, follows.tolerance)
    return (relaxed + quadratic(follows, layer.tensors)).real


class _Give:
    """From a change of the layer to that of the gradient in it, by way of the state's response.

    The maximum is flat in many directions, where what is left of the gradient can bend it either
    way. A damping of that size keeps them out.
    """

    def __init__(self, layer: Layer, ascent: Ascent) -> None:
        point = ascent.point
        self.layer, self.state, self.damping = layer, point.state, ascent.slope / 5
        self.tolerance = min(max(point.dropped / 10, 1e-8), 3e-4)
        self.estimate = inverse_metric(layer, replace(ascent, slope=_RESPONSE_DAMPING))
        limit, near = Limit(max(each.rank for each in point.environments)), point.environments
        self.environments = evaluated(
            layer, point.state, near, limit, ascent.tolerance / 100
        ).environments

    def __call__(self, direction: Sequence[Tensor]) -> Sequence[Tensor]:
        """By conjugate gradients, until the gain stops growing."""
        (state, *tensors), (gradient, *slopes) = self._graph
        (residual,) = torch.autograd.grad(slopes, state, direction, retain_graph=True)
        result = [torch.zeros_like(tensor) for tensor in tensors]
        gains: list[float] = []
        search = self.estimate(residual)
        size = dot(residual, search)
        while size > _NEGLIGIBLE * sum(gains) and len(gains) < _MOST_PRODUCTS:
            bend, *changes = torch.autograd.grad(
                gradient, [state, *tensors], search, retain_graph=True
            )
            bend = bend - self.damping * search
            if (curvature := -dot(search, bend)) <= 0:
                break
            length = size / curvature
            result = [old + length * new for old, new in zip(result, changes, strict=True)]
            gains.append(length * size)
            if sum(gains[-3:]) < 3 * self.tolerance * sum(gains):
                return result
            residual = residual + length * bend
            guess = self.estimate(residual)
            size, before = dot(residual, guess), size
            search = guess + size / before * search
        # Where there is no response, as to mu below its onset, only noise is left here.
        if size > _DOUBTFUL * (sum(gains) + sum(dot(x, x) for x in direction) / 100):
            doubt = (
                "the boundary state is no maximum to second order, so second derivatives are "
                "doubtful; they may diverge here, as at a critical point. Raise environment_dim"
            )
            checks.warn([doubt])
        return result

    @cached_property
    def _graph(self) -> tuple[list[Tensor], Sequence[Tensor]]:
        with torch.enable_grad():
            leaves = [x.clone().requires_grad_() for x in (self.state, *self.layer.tensors)]
            layer, state = Layer(*leaves[1:]), self.layer.symmetric(leaves[0])
            pairs = zip(self.environments, layer.planes(state), strict=True)
            sandwich, norm = (relaxation(*pair, self.tolerance).real for pair in pairs)
            value = ln_z(layer, state, self.environments) + sandwich - norm
            return leaves, torch.autograd.grad(value, leaves, create_graph=True)
