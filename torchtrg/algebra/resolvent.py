"""The linear solve behind the derivative of a truncated singular value decomposition."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchtrg.algebra.autodiff import vmap_by_loop
from torchtrg.algebra.legs import Charged, Leg
from torchtrg.algebra.operator import Operator

_TOLERANCE = 1e-7
_MOST_ITERATIONS = 300


@dataclass(frozen=True)
class Resolvent:
    """Column j is multiplied by (s_j^2 - C C^H)^(-1), on the complement of the kept vectors.

    `rest` are dropped left singular vectors of C, with the values `rest_s`. If they are not all of
    them (`partial`), they precondition conjugate gradients.
    """

    operator: Operator
    leg: Leg
    kept: Tensor
    s: Tensor
    rest: Tensor
    rest_s: Tensor
    partial: bool

    def __call__(self, columns: Tensor) -> Tensor:
        if not self.partial:
            return self.estimate(columns)
        data = (tensor.data for tensor, _ in self.operator.terms)
        return _Solve.apply(self, columns, self.kept, self.s, self.rest, self.rest_s, *data)

    def outside(self, columns: Tensor) -> Tensor:
        return columns - self.kept @ (self.kept.mH @ columns)

    def estimate(self, columns: Tensor) -> Tensor:
        """Exact if C vanishes beyond the vectors that are known."""
        rest_s, along = self.rest_s[:, None], self.rest.mH @ columns
        beyond = self.outside(self.outside(columns) - self.rest @ along) / self.s**2
        return beyond + self.rest @ (along / ((self.s - rest_s) * (self.s + rest_s)))

    def solve(self, columns: Tensor) -> Tensor:
        def dot(a: Tensor, b: Tensor) -> Tensor:
            return (a.conj() * b).real.sum(0)

        solution, adjoint = torch.zeros_like(columns), self.operator.adjoint()
        if not columns.any():  # the value itself: only derivatives need the solve
            return solution
        residual = self.outside(columns)
        direction = self.estimate(residual)
        size = dot(residual, direction)
        eps = torch.finfo(self.operator.terms[0][0].data.dtype).eps
        goal = max(_TOLERANCE, 100 * eps) ** 2 * size
        for _ in range(_MOST_ITERATIONS):
            active = size > goal
            if not active.any():
                return solution
            squared = self.operator.apply(adjoint.apply(direction, self.leg), self.leg)
            image = self.outside(self.s**2 * direction - self.outside(squared))
            step = torch.where(active, size / dot(direction, image), 0)
            solution, residual = solution + step * direction, residual - step * image
            estimate = self.estimate(residual)
            previous, size = size, dot(residual, estimate)
            direction = estimate + torch.where(active, size / previous, 0) * direction
        raise ArithmeticError(
            "the singular values fall too slowly at the cut for a derivative; "
            "choose another bond dimension"
        )


class _Solve(torch.autograd.Function):
    """The resolvent is constant and Hermitian, so it is its own derivative in either mode."""

    @staticmethod
    def forward(resolvent: Resolvent, columns: Tensor, *constants: Tensor) -> Tensor:
        kept, s, rest, rest_s, *data = constants
        operator, leg = resolvent.operator, resolvent.leg
        conserved = operator.context.conserved
        terms = [
            (tensor.like(entries) if conserved else Charged.plain(entries), labels)
            for (tensor, labels), entries in zip(operator.terms, data, strict=True)
        ]
        leg = leg if conserved else Leg.plain(len(leg))
        unwrapped = Resolvent(replace(operator, terms=terms), leg, kept, s, rest, rest_s, True)
        return unwrapped.solve(columns)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.resolvent = inputs[0]
        ctx.save_for_backward(*inputs[2:])
        ctx.save_for_forward(*inputs[2:])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        constants = ctx.saved_tensors
        return None, _Solve.apply(ctx.resolvent, grad, *constants), *[None] * len(constants)

    @staticmethod
    def jvp(ctx: Any, _: None, tangent: Tensor, *__: Any) -> Tensor:
        return _Solve.apply(ctx.resolvent, tangent, *ctx.saved_tensors)

    @staticmethod
    def vmap(info: Any, dims: tuple[Any, ...], *inputs: Any) -> tuple[Tensor, int]:
        return torch.stack(vmap_by_loop(_Solve.apply, info.batch_size, dims, inputs)), 0
