"""Solving the positive linear systems that implicit derivatives lead to.

The derivative of a singular subspace, or of the gauge of least norm, solves such a system. It is
solved by iteration, and enters the graph as one node, whatever the number of iterations.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from torchtrg.tensors.autodiff import vmap_by_loop

Linear = Callable[[Tensor], Tensor]


def conjugate_gradient_steps(
    matrix: Linear, estimate: Linear, columns: Tensor, tolerance: float
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """The steps towards x with matrix(x) = columns, until each column is within `tolerance`.

    `matrix` is positive, and `estimate` is a positive approximation of its inverse.

    Yields:
        For each column: the length of the step, its direction, and r . estimate(r) for the residual
        r that it leaves. x is the sum of the lengths times the directions.
    """

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a.conj() * b).real.sum(0)

    residual, direction = columns, estimate(columns)
    size = dot(residual, direction)
    goal = tolerance**2 * size
    while (active := size > goal).any():
        image = matrix(direction)
        length = torch.where(active, size / dot(direction, image), 0)
        residual = residual - length * image
        guess = estimate(residual)
        previous, size = size, dot(residual, guess)
        yield length, direction, size
        direction = guess + torch.where(active, size / previous, 0) * direction


def conjugate_gradients(
    matrix: Linear, estimate: Linear, columns: Tensor, tolerance: float, most_iterations: int
) -> tuple[Tensor, bool]:
    """The sum of those steps, and whether they reached the tolerance within `most_iterations`."""
    solution, count = torch.zeros_like(columns), 0
    steps = conjugate_gradient_steps(matrix, estimate, columns, tolerance)
    for length, direction, _ in islice(steps, most_iterations):
        solution, count = solution + length * direction, count + 1
    return solution, count < most_iterations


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
