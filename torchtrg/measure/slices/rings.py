"""A ring of blocks in a plane as a matrix along time, one sector of charge at a time."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtrg.contraction import contract
from torchtrg.linalg import solvers
from torchtrg.runtime.context import Context
from torchtrg.tensors.autodiff import in_double
from torchtrg.tensors.constants import uploaded
from torchtrg.tensors.legs import Charged, Leg

Sectors = Mapping[int, Tensor]
"""A matrix, or its eigenvalues by falling modulus, for each charge that flows forward in time."""


@dataclass(frozen=True)
class Ring:
    """One block, or two side by side, closed in space.

    ```text
           |b      |d
      x -- T --u-- T -- x       The link x crosses the boundary, and so takes the twist.
           |a      |c
    ```

    Attributes:
        block: With the axes (left, right, earlier, later).
        is_fermionic: Whether odd charges are fermions.
        count: Of the blocks.
    """

    block: Charged
    is_fermionic: bool = False
    count: int = 2
    _eigenvalues: dict[float, Sectors] = field(default_factory=dict, init=False, repr=False)

    @property
    def vacuum_twist(self) -> float:
        """That of the lowest state: fermions are antiperiodic in it."""
        return math.pi * self.is_fermionic

    def sectors(self, twist: float) -> Sectors:
        if not self.is_fermionic:
            return in_sectors(self.matrix(twist))
        # A fermion that crosses the boundary closes a loop, and passes all those of the state.
        by_parity = [in_sectors(self.matrix(twist + math.pi * (1 - odd))) for odd in (0, 1)]
        return {charge: by_parity[charge % 2][charge] for charge in by_parity[0]}

    def eigenvalues(self, twist: float) -> Sectors:
        if twist not in self._eigenvalues:
            self._eigenvalues[twist] = {q: by_modulus(m) for q, m in self.sectors(twist).items()}
        return self._eigenvalues[twist]

    def matrix(self, twist: float) -> Charged:
        """Without the signs of fermions."""
        block = self.block.like(in_double(self.block.data))
        phases = np.exp(1j * twist * np.array(block.legs[0].charges))
        if np.allclose(phases.imag, 0, atol=1e-12):
            phases = phases.real
        dtype = torch.complex128 if np.iscomplexobj(phases) else torch.float64
        factors = uploaded([phases], dtype, block.data.device)[0]
        twisted = block.like(block.data * factors[:, None, None, None])
        if self.count == 1:
            return Charged(twisted.data.diagonal().sum(-1), block.legs[2:])
        return contract([(twisted, "xuab"), (block, "uxcd")], "acbd", Context(0)).fused([2, 2])

    def casimir(self) -> Tensor:
        """The central charge times the velocity.

        ln(eigenvalue) = sites * z + (pi c v / 6) duration / width, so that z and the norm cancel
        between one block and two.
        """
        rings = Ring(self.block, self.is_fermionic, count=1), self
        narrow, wide = (Vacuum.of(ring.eigenvalues(self.vacuum_twist)).eigenvalue for ring in rings)
        return 4 / math.pi * (2 * narrow.abs().log() - wide.abs().log())

    def turned(self) -> "Ring":
        """With space and time exchanged."""
        return Ring(self.block.permute([2, 3, 0, 1]), self.is_fermionic, self.count)


class Vacuum(NamedTuple):
    """The charge and the eigenvalue of the lowest state."""

    charge: int
    eigenvalue: Tensor

    @staticmethod
    def of(eigenvalues: Sectors) -> "Vacuum":
        """Where round-off alone parts several ground states, the one of least charge."""
        sizes = {charge: abs(values[0].item()) for charge, values in eigenvalues.items()}
        tied = (q for q, size in sizes.items() if size >= max(sizes.values()) * (1 - 1e-12))
        return Vacuum(charge := min(tied, key=abs), eigenvalues[charge][0])


def states_of(leg: Leg) -> dict[int, list[int]]:
    """The states of a backward leg with each charge."""
    found: dict[int, list[int]] = {}
    for state, charge in enumerate(leg.charges):
        found.setdefault(charge, []).append(state)
    return found


def in_sectors(matrix: Charged) -> Sectors:
    data = in_double(matrix.data)
    return {q: data[states][:, states] for q, states in states_of(matrix.legs[0]).items()}


def by_modulus(matrix: Tensor) -> Tensor:
    """The eigenvalues; real ones if the matrix is Hermitian."""
    values = (solvers.eigenvalues if is_hermitian(matrix) else solvers.complex_eigenvalues)(matrix)
    return values[values.abs().argsort(descending=True)]


def eigenpairs(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues by falling modulus, and the right eigenvectors as columns."""
    values, vectors = (solvers.eigh if is_hermitian(matrix) else solvers.eig)(matrix)
    order = values.abs().argsort(descending=True)
    return values[order], vectors[:, order]


def is_hermitian(matrix: Tensor) -> bool:
    round_off = 64 * torch.finfo(matrix.dtype).eps * matrix.abs().max()
    return bool((matrix - matrix.mH).abs().max() <= round_off)
