"""How the best boundary state responds when its layer changes, for second derivatives.

The constants were set by hand, and are checked by the specific heat in the benchmark `cubic`.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import islice

import torch
from torch import Tensor

from torchtrg.diagnostics import warn
from torchtrg.environments.layers import Layer
from torchtrg.environments.optimiser import Optimiser, contracted, inverse_metric, ln_z
from torchtrg.environments.response import second_order_response
from torchtrg.environments.sweeps import Limit
from torchtrg.linalg.implicit import dot, quadratic
from torchtrg.linalg.linear import conjugate_gradient_steps
from torchtrg.tensors.autodiff import off_graph

# Each product with the Hessian costs two linear solves, so this bounds the time.
_MOST_PRODUCTS = 60
# That of the preconditioner. Less lets in directions that the norm hardly sees; more slows it.
_METRIC_DAMPING = 5e-3
# What is left to gain, as a share of the gain so far: where the solve ends, and where it warns.
_NEGLIGIBLE, _UNCONVERGED = 1e-12, 1e-3


def state_response(layer: Layer, optimum: Optimiser) -> Tensor:
    """What ln Z per site gains, to second order, as the state and its environments follow."""
    hessian = off_graph(lambda *tensors: _Hessian(Layer(*tensors), optimum), *layer.tensors)
    sandwich = layer.planes(optimum.current.state)[0]
    relaxed = second_order_response(hessian.environments[0], sandwich, hessian.tolerance)
    return (relaxed + quadratic(hessian, layer.tensors)).real


class _Hessian:
    """Takes a change of the layer to the change of ln Z's gradient, through the state's response.

    The maximum is flat in many directions, where what is left of the gradient can curve it either
    way. A damping of that size keeps those directions out.
    """

    def __init__(self, layer: Layer, optimum: Optimiser) -> None:
        at = optimum.current
        self.layer, self.state, self.damping = layer, at.state, optimum.gradient_norm / 5
        self.tolerance = min(max(at.dropped / 10, 1e-8), 3e-4)
        self.inverse_metric = inverse_metric(layer, at, _METRIC_DAMPING)
        limit = Limit(max(each.rank for each in at.environments))
        accurate, _ = contracted(layer, at.state, at.environments, limit, optimum.tolerance / 100)
        self.environments = accurate.environments

    def __call__(self, direction: Sequence[Tensor]) -> Sequence[Tensor]:
        """By conjugate gradients in the state, until the gain in ln Z stops growing."""
        leaves, (gradient, *slopes) = self._graph
        (source,) = torch.autograd.grad(slopes, leaves[0], direction, retain_graph=True)
        changes = result = [torch.zeros_like(tensor) for tensor in leaves[1:]]

        def curvature(vector: Tensor) -> Tensor:
            """Minus the Hessian in the state. The same pass gives the `changes` in the layer."""
            nonlocal changes
            step = vector.view_as(source)
            own, *changes = torch.autograd.grad(gradient, leaves, step, retain_graph=True)
            return (self.damping * step - own).flatten()

        def precondition(vector: Tensor) -> Tensor:
            return self.inverse_metric(vector.view_as(source)).flatten()

        gains: list[float] = []
        left = dot(source, self.inverse_metric(source))
        steps = conjugate_gradient_steps(curvature, precondition, source.flatten(), 0.0)
        for length, _, remaining in islice(steps, _MOST_PRODUCTS):
            if not 0 < length < math.inf:
                break
            result = [old + length * new for old, new in zip(result, changes, strict=True)]
            gains.append(float(length) * left)
            left = float(remaining)
            if sum(gains[-3:]) < 3 * self.tolerance * sum(gains) or left < _NEGLIGIBLE * sum(gains):
                return result
        # Where there is no response, as to mu below its onset, only noise is left here.
        if left > _UNCONVERGED * (sum(gains) + sum(dot(x, x) for x in direction) / 100):
            warn(
                "response",
                "the boundary state is no maximum to second order, so second derivatives are "
                "doubtful, and may diverge here, as at a critical point",
                "raise environment_dim",
            )
        return result

    @cached_property
    def _graph(self) -> tuple[list[Tensor], Sequence[Tensor]]:
        """The state and the layer's tensors as leaves, and the gradient of ln Z in each."""
        with torch.enable_grad():
            leaves = [x.clone().requires_grad_() for x in (self.state, *self.layer.tensors)]
            planes = Layer(*leaves[1:]).planes(self.layer.symmetric(leaves[0]))
            pairs = zip(self.environments, planes, strict=True)
            sandwich, norm = (second_order_response(*pair, self.tolerance).real for pair in pairs)
            value = ln_z(planes, self.environments) + sandwich - norm
            return leaves, torch.autograd.grad(value, leaves, create_graph=True)
