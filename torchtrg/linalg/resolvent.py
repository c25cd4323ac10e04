"""The linear solve behind the derivative of a truncated singular value decomposition.

A kept vector turns towards each dropped one by one over the difference of their squared singular
values. After a partial decomposition most dropped vectors are unknown, so that sum is found as the
solution of a linear system.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtrg.diagnostics import TruncationError
from torchtrg.linalg.linear import conjugate_gradients, self_adjoint
from torchtrg.linalg.operator import Operator
from torchtrg.tensors.legs import Charged, Leg

# The relative residual of the solve. If larger, derivatives lose digits; if smaller, they take more
# iterations. Set by hand, like the next; tests/linalg/test_decompositions.py exercises the solve.
_TOLERANCE = 1e-7
# If larger, a hopeless solve takes longer to fail; if smaller, one at a narrow gap fails too soon.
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
        constants = self.kept, self.s, self.rest, self.rest_s, *data
        return self_adjoint(self._solve_with, columns, *constants)

    def outside(self, columns: Tensor) -> Tensor:
        """The columns, without their part along the kept vectors."""
        return columns - self.kept @ (self.kept.mH @ columns)

    def estimate(self, columns: Tensor) -> Tensor:
        """The result from the known vectors alone, which is exact if C vanishes beyond them."""
        rest_s, along = self.rest_s[:, None], self.rest.mH @ columns
        beyond = self.outside(self.outside(columns) - self.rest @ along) / self.s**2
        return beyond + self.rest @ (along / ((self.s - rest_s) * (self.s + rest_s)))

    def solve(self, columns: Tensor) -> Tensor:
        adjoint = self.operator.adjoint()

        def matrix(x: Tensor) -> Tensor:
            squared = self.operator.apply(adjoint.apply(x, self.leg), self.leg)
            return self.outside(self.s**2 * x - self.outside(squared))

        tolerance = max(_TOLERANCE, 100 * torch.finfo(self.operator.dtype).eps)
        solution, converged = conjugate_gradients(
            matrix, self.estimate, self.outside(columns), tolerance, _MOST_ITERATIONS
        )
        if not converged:
            raise TruncationError(
                "the singular values fall too slowly at the cut for a derivative; "
                "choose another bond dimension"
            )
        return solution

    def _solve_with(self, columns: Tensor, *constants: Tensor) -> Tensor:
        """`solve` on the plain tensors that `torch.func` passes for its wrapped ones."""
        kept, s, rest, rest_s, *data = constants
        conserved = self.operator.context.conserved
        terms = [
            (tensor.like(entries) if conserved else Charged.plain(entries), labels)
            for (tensor, labels), entries in zip(self.operator.terms, data, strict=True)
        ]
        leg = self.leg if conserved else Leg.plain(len(self.leg))
        operator = replace(self.operator, terms=terms)
        return Resolvent(operator, leg, kept, s, rest, rest_s, True).solve(columns)
