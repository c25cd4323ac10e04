"""The states of a fused leg, split into sectors of definite charge and mirror parity.

A Gram matrix has no entries between sectors. Diagonalising each on its own is faster, and gives
every kept state definite quantum numbers, so that the symmetry lasts through the blocking.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchtrg.tensors.legs import Leg, fuse


@dataclass(frozen=True)
class Sector:
    """Basis vector j is the sum over t of weights[t, j] * (unit vector number places[t, j])."""

    charge: int
    parity: int
    places: NDArray[np.int64]
    weights: NDArray[np.float64] | None

    def __len__(self) -> int:
        return self.places.shape[1]

    def restrict(self, matrix: Tensor, axis: int = 0) -> Tensor:
        """One axis of a matrix in this sector's basis."""
        if self.weights is None and len(self) == matrix.shape[axis]:
            return matrix
        parts = matrix.index_select(axis, _beside(matrix, self.places.ravel()))
        if self.weights is None:
            return parts
        weights = _beside(matrix, self.weights if axis else self.weights[..., None])
        return (parts.unflatten(axis, (2, -1)) * weights).sum(axis)

    def block(self, matrix: Tensor) -> Tensor:
        """Both axes of a square matrix in this sector's basis."""
        if self.weights is not None or len(self) == len(matrix):
            return self.restrict(self.restrict(matrix), 1)
        places = _beside(matrix, self.places[0])
        return matrix[places[:, None], places]

    def embed(self, vectors: Tensor, into: Tensor) -> None:
        """Add columns given in this sector's basis to columns in that of the whole leg."""
        if self.weights is not None:
            vectors = (_beside(vectors, self.weights[..., None]) * vectors).flatten(0, 1)
        into.index_add_(0, _beside(vectors, self.places.ravel()), vectors)


def _beside(tensor: Tensor, array: NDArray[np.generic]) -> Tensor:
    return torch.from_numpy(array).to(tensor.device)


@dataclass(frozen=True)
class Space:
    """The product of `legs`. Mirror number `swap`, if any, also exchanges its two factors."""

    legs: tuple[Leg, ...]
    swap: int | None = None

    def __len__(self) -> int:
        return len(fuse(self.legs))

    def sectors(self) -> list[Sector]:
        return _sectors(self)

    def leg(self, sectors: Sequence[Sector], counts: Sequence[int]) -> Leg:
        """The leg that has counts[i] states of sectors[i]."""
        states = [s for s, count in zip(sectors, counts, strict=True) for _ in range(count)]
        charges, parities = tuple(s.charge for s in states), tuple(s.parity for s in states)
        return Leg(charges, self.legs[0].modulus, parities)

    def embed(self, sectors: Sequence[Sector], blocks: Sequence[Tensor]) -> Tensor:
        """The columns of all sectors, side by side."""
        matrix, start = blocks[0].new_zeros(len(self), sum(b.shape[1] for b in blocks)), 0
        for sector, block in zip(sectors, blocks, strict=True):
            if block.shape[1]:
                sector.embed(block, matrix.narrow(1, start, block.shape[1]))
                start += block.shape[1]
        return matrix


@lru_cache(maxsize=256)
def _sectors(space: Space) -> list[Sector]:
    fused = fuse(space.legs)
    charges, parities = np.array(fused.charges), np.array(fused.parities)
    places, weights = np.arange(len(fused))[None], None
    if space.swap is not None:
        side = len(space.legs[0])
        i, j = np.triu_indices(side)
        # |ij> + |ji> for i <= j, then |ij> - |ji> for i < j
        odd = np.repeat([0, 1], [len(i), len(i) - side])
        i, j = np.append(i, i[i < j]), np.append(j, j[i < j])
        places = np.stack([i * side + j, j * side + i])
        norm = np.where(i == j, 0.5, 0.5**0.5)
        weights = np.stack([norm, norm * (1 - 2 * odd)])
        charges, parities = charges[places[0]], parities[places[0]] ^ odd << space.swap
    sectors = []
    for charge, parity in sorted(set(zip(charges.tolist(), parities.tolist(), strict=True))):
        chosen = np.flatnonzero((charges == charge) & (parities == parity))
        own = None if weights is None else weights[:, chosen]
        sectors.append(Sector(charge, parity, places[:, chosen], own))
    return sectors
