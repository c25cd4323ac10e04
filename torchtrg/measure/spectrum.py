"""Critical physics from the transfer matrix of a coarse tensor."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchtrg import checks
from torchtrg.algebra.contract import Term
from torchtrg.schemes import Scheme, doubts
from torchtrg.schemes.base import site_of
from torchtrg.schemes.boundary import traced
from torchtrg.schemes.state import Record, State

_RESOLVED = 1e4


@dataclass(frozen=True)
class Spectrum:
    """The transfer matrix, along time, of a periodic slice that is `size` sites wide.

    eigenvalues: its eigenvalues over `duration` time slices, by falling modulus, over the largest.
        Those below round-off, or below the weight that a step discarded, are left out.
    gu_wen: (tr t)^2 / tr t^2 for the matrix t of one cubic block: the number of ground states
        away from a transition, and the same on every scale at one.
    """

    size: int
    duration: int
    eigenvalues: Tensor
    gu_wen: Tensor
    record: Record
    _casimir: Tensor | None

    @property
    def energies(self) -> Tensor:
        """The levels above the ground state, per time slice, beginning with 0."""
        return -self.eigenvalues.abs().log() / self.duration + 0.0

    @property
    def mass_gap(self) -> Tensor:
        if len(self.eigenvalues) < 2:
            raise ArithmeticError(
                f"a slice of size {self.size} is so much wider than the correlation length that "
                "the first excited state is not resolved; use a smaller size or more states"
            )
        return self.energies[1]

    @property
    def correlation_length(self) -> Tensor:
        if self.mass_gap * self.duration < _RESOLVED * torch.finfo(self.gu_wen.dtype).eps:
            raise ArithmeticError(
                "the ground state is degenerate, as in an ordered phase; take the correlation "
                "length from the first of `energies` above the ground states"
            )
        return 1 / self.mass_gap

    @property
    def scaling_dimensions(self) -> Tensor:
        """These hold at an isotropic critical point in two dimensions."""
        self._check_plane("scaling dimensions")
        return self.energies * self.size / (2 * math.pi)

    @property
    def central_charge(self) -> Tensor:
        return self._check_plane("a central charge")

    def _check_plane(self, what: str) -> Tensor:
        if self._casimir is None:
            raise ValueError(f"the transfer matrix gives {what} in two dimensions only")
        return self._casimir


def spectrum(model: Any, scheme: Scheme, size: int) -> Spectrum:
    """The spectrum of a slice of `size` sites a side, a power of two. It carries no derivatives."""
    if checks.whole_number("size", size, least=2) & (size - 1):
        raise ValueError(f"size must be a power of two, not {size}")
    with torch.no_grad():
        dim = site_of(model, scheme).dim
        # In a plane two blocks side by side cost less than a step, and spare a truncation.
        block = size // 2 if dim == 2 else size
        *_, (state, cell) = blocks(model, scheme, block)
        checks.warn(doubts.of_cuts(state.record, scheme._tolerated_loss(dim)))
        single = transfer_matrix(state, cell)
        values, casimir = _eigenvalues(single), None
        if dim == 2:
            narrow, values = values, _eigenvalues(_side_by_side(state, cell))
            # ln(eigenvalue) = sites * z + (pi c / 6) duration / width, so z and the norm cancel.
            casimir = 4 / math.pi * (2 * narrow[0].abs().log() - values[0].abs().log())
        values = values / values[0]
        resolved = max(_RESOLVED * torch.finfo(values.dtype).eps, state.record.discarded)
        values = values[values.abs() >= min(resolved, 1)]
        return Spectrum(size, block, values, gu_wen_ratio(single), state.record, casimir)


def blocks(model: Any, scheme: Scheme, largest: int) -> Iterator[tuple[State, list[Term]]]:
    """The cubic blocks of side 1, 2, 4, ..., `largest`, each as a network."""
    scheme = scheme._variant(order="cyclic")
    dim = site_of(model, scheme).dim
    for state in scheme._flow(scheme._start(model, (4 * largest,) * dim)):
        if len(state.record) % dim == 0:
            yield state, scheme._cell(state)
            if state.sides[0] == 4:
                return


def transfer_matrix(state: State, cell: list[Term]) -> Tensor:
    return traced(cell, state, range(len(state.shape) - 1))


def gu_wen_ratio(matrix: Tensor) -> Tensor:
    return (matrix.trace() ** 2 / (matrix * matrix.T).sum()).abs()


def _side_by_side(state: State, cell: list[Term]) -> Tensor:
    block = traced(cell, state, ())  # axes b0, b1, f0, f1
    matrix = torch.einsum("xaub,ucxd->acbd", block, block)
    return matrix.flatten(0, 1).flatten(1)


def _eigenvalues(matrix: Tensor) -> Tensor:
    hermitian = torch.allclose(matrix, matrix.mH, rtol=0, atol=torch.finfo(matrix.dtype).eps * 16)
    values = (torch.linalg.eigvalsh if hermitian else torch.linalg.eigvals)(matrix)
    return values[values.abs().argsort(descending=True)]
