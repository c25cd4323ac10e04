"""Powers of a positive matrix, differentiable at degenerate spectra.

Schemes take roots of singular values. As a coupling moves, equal values split in a basis that is
not known beforehand, so the derivative has to be that of a matrix and not of its diagonal.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtrg.linalg import solvers
from torchtrg.tensors.autodiff import variation


@dataclass(frozen=True)
class NearDiagonal:
    """diag(values) + change, where `change` is zero in value and good for `order` derivatives."""

    values: Tensor
    change: Tensor | None
    order: int

    def matrix(self) -> Tensor:
        diagonal = torch.diag(self.values)
        return diagonal if self.change is None else diagonal + self.change

    def root(self) -> NearDiagonal:
        """Each pass of Y = (change - Y^2) / (s_i + s_j) makes one more order exact."""
        roots = self.values.sqrt()
        if self.change is None:
            return NearDiagonal(roots, None, self.order)
        sums = roots + roots[:, None]
        change = self.change / sums
        for _ in range(self.order - 1):
            change = (self.change - change @ change) / sums
        return NearDiagonal(roots, change, self.order)

    def power(self, exponent: float, dtype: torch.dtype) -> Tensor:
        """A product of repeated square roots, one for each binary digit of the exponent."""
        value = torch.diag(self.values**exponent)
        if self.change is None:
            return value.to(dtype)
        digits, whole = math.modf(abs(exponent))
        result, factor = torch.linalg.matrix_power(self.matrix(), int(whole)), self
        while digits:
            factor = factor.root()
            digits, digit = math.modf(2 * digits)
            if digit:
                result = result @ factor.matrix()
        return (value + variation(solvers.inverse(result) if exponent < 0 else result)).to(dtype)
