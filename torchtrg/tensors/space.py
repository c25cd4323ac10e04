"""The states of a fused leg, split into sectors of definite charge and mirror parity.

A Gram matrix has no entries between sectors. Diagonalising each on its own is faster, and gives
every kept state definite quantum numbers, so that the symmetry lasts through the blocking.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from torchtrg.tensors.legs import Leg, cached_hash, fuse


@dataclass(frozen=True)
class Sector:
    """Basis vector j is the sum over t of weights[t, j] * (unit vector number places[t, j])."""

    charge: int
    parity: int
    places: NDArray[np.int64]
    weights: NDArray[np.float64]

    def __len__(self) -> int:
        return self.places.shape[1]


@dataclass(frozen=True)
class Space:
    """The product of `legs`. Mirror number `swap`, if any, also exchanges its two factors."""

    legs: tuple[Leg, ...]
    swap: int | None = None

    def __len__(self) -> int:
        return self._size

    __hash__ = cached_hash

    @cached_property
    def _size(self) -> int:
        return math.prod(map(len, self.legs))

    def sectors(self) -> list[Sector]:
        return _sectors(self)


shared_space = lru_cache(maxsize=1024)(Space)


def shared_sectors(rows: Space, columns: Space) -> list[tuple[Sector, Sector]]:
    """The pairs of sectors, one from each space, that have the same charge and parity."""
    across = {(s.charge, s.parity): s for s in columns.sectors()}
    return [(s, across[key]) for s in rows.sectors() if (key := (s.charge, s.parity)) in across]


@lru_cache(maxsize=256)
def _sectors(space: Space) -> list[Sector]:
    fused = fuse(space.legs)
    charges, parities = np.array(fused.charges), np.array(fused.parities)
    places, weights = np.arange(len(fused))[None], np.ones((1, len(fused)))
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
        sectors.append(Sector(charge, parity, places[:, chosen], weights[:, chosen]))
    return sectors
