"""Solving the positive linear systems that implicit derivatives lead to.

The derivative of a singular subspace, or of the gauge of least norm, solves such a system. It is
solved by iteration, and enters the graph as one node, whatever the number of iterations.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchtrg.tensors.autodiff import vmap_by_loop

Linear = Callable[[Tensor], Tensor]


def conjugate_gradients(
    matrix: Linear, estimate: Linear, columns: Tensor, tolerance: float, most_iterations: int
) -> tuple[Tensor, bool]:
    """x with matrix(x) = columns, and whether every column reached the relative `tolerance`.

    `matrix` is positive, and `estimate` is a positive approximation of its inverse.
    """

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a.conj() * b).real.sum(0)

    solution, residual = torch.zeros_like(columns), columns
    direction = estimate(residual)
    size = dot(residual, direction)
    goal = tolerance**2 * size
    for _ in range(most_iterations):
        active = size > goal
        if not active.any():
            return solution, True
        image = matrix(direction)
        step = torch.where(active, size / dot(direction, image), 0)
        solution, residual = solution + step * direction, residual - step * image
        guess = estimate(residual)
        previous, size = size, dot(residual, guess)
        direction = guess + torch.where(active, size / previous, 0) * direction
    return solution, False


def self_adjoint(function: Callable[..., Tensor], x: Tensor, *constants: Tensor) -> Tensor:
    """function(x, *constants), which must be linear and self-adjoint in x.

    It is then its own derivative in either mode, so its iterations never enter the graph.
    """
    return _SelfAdjoint.apply(function, x, *constants)


class _SelfAdjoint(torch.autograd.Function):
    @staticmethod
    def forward(function: Callable[..., Tensor], x: Tensor, *constants: Tensor) -> Tensor:
        return function(x, *constants) if x.any() else torch.zeros_like(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.function, _, *constants = inputs
        ctx.save_for_backward(*constants)
        ctx.save_for_forward(*constants)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        constants = ctx.saved_tensors
        return None, _SelfAdjoint.apply(ctx.function, grad, *constants), *[None] * len(constants)

    @staticmethod
    def jvp(ctx: Any, _: None, tangent: Tensor, *__: Any) -> Tensor:
        return _SelfAdjoint.apply(ctx.function, tangent, *ctx.saved_tensors)

    @staticmethod
    def vmap(info: Any, dims: tuple[Any, ...], *inputs: Any) -> tuple[Tensor, int]:
        return torch.stack(vmap_by_loop(_SelfAdjoint.apply, info.batch_size, dims, inputs)), 0
