"""Legs whose states carry charges, and tensors that conserve them.

A symmetry of a model makes most entries of its tensors zero. Knowing each state's charge lets
contractions skip those entries. A tensor without symmetry is the case where all charges are equal.
"""

from __future__ import annotations

from collections.abc import Container, Hashable, Iterable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchtrg.tensors.constants import vector

Charges = TypeVar("Charges", int, np.ndarray, Tensor)


def reduced(charges: Charges, modulus: int) -> Charges:
    return charges % modulus if modulus else charges


def cached_hash(self: Any) -> int:
    """The `__hash__` of a frozen dataclass that is often a cache's key. It is computed once."""
    try:
        return self._hash
    except AttributeError:
        self.__dict__["_hash"] = hash(tuple(getattr(self, field.name) for field in fields(self)))
        return self._hash


@dataclass(frozen=True)
class Leg:
    """The quantum numbers of the states on one axis of a tensor.

    Charges add up modulo `modulus`: 0 stands for U(1), and 1 for no symmetry at all.
    Bit nu of a parity is set if the state is odd under the mirror that reverses direction nu.
    """

    charges: tuple[int, ...]
    modulus: int
    parities: tuple[int, ...]

    @staticmethod
    def of(charges: Iterable[int], modulus: int, parities: Iterable[int] | None = None) -> Leg:
        own = tuple(reduced(int(q), modulus) for q in charges)
        signs = (0,) * len(own) if parities is None else tuple(map(int, parities))
        return shared_leg(own, modulus, signs)

    @staticmethod
    def plain(size: int) -> Leg:
        return shared_leg((0,) * size, 1, (0,) * size)

    def __len__(self) -> int:
        return len(self.charges)

    __hash__ = cached_hash

    @cached_property
    def dual(self) -> Leg:
        """The leg at the other end of the same link."""
        if self.modulus in (1, 2):
            return self
        return Leg.of((-q for q in self.charges), self.modulus, self.parities)

    def without_parities(self) -> Leg:
        return shared_leg(self.charges, self.modulus, (0,) * len(self))

    def signs(self, mirrors: int) -> list[int]:
        """The sign of each state under the product of the mirrors whose bits are set."""
        return [(-1) ** (parity & mirrors).bit_count() for parity in self.parities]


shared_leg = lru_cache(maxsize=1024)(Leg)
"""Equal legs as one object, so that caches compare them by identity."""


@lru_cache(maxsize=256)
def fuse(legs: tuple[Leg, ...]) -> Leg:
    """The leg that a reshape makes of several."""
    charges = parities = np.zeros(1, dtype=np.int64)
    for leg in legs:
        charges = np.add.outer(charges, leg.charges).ravel()
        parities = np.bitwise_xor.outer(parities, leg.parities).ravel()
    return Leg.of(charges.tolist(), legs[0].modulus, parities.tolist())


@dataclass(frozen=True)
class Charged:
    """A tensor whose entries vanish unless the charges of their indices add up to zero.

    The zeros are stored, so every elementwise operation is plain torch. Contractions and
    decompositions, where the flops are, skip them.
    """

    data: Tensor
    legs: tuple[Leg, ...]

    @staticmethod
    def plain(data: Tensor) -> Charged:
        return Charged(data, tuple(Leg.plain(size) for size in data.shape))

    def like(self, data: Tensor) -> Charged:
        return Charged(data, self.legs)

    def conj(self) -> Charged:
        return Charged(self.data.conj(), tuple(leg.dual for leg in self.legs))

    def detach(self) -> Charged:
        return self.like(self.data.detach())

    def permute(self, axes: Sequence[int]) -> Charged:
        return Charged(self.data.permute(tuple(axes)), tuple(self.legs[axis] for axis in axes))

    def fused(self, counts: Sequence[int]) -> Charged:
        """Merge consecutive axes, `counts[i]` of them into axis i."""
        remaining = iter(self.legs)
        legs = tuple(fuse(tuple(next(remaining) for _ in range(count))) for count in counts)
        return Charged(self.data.reshape([len(leg) for leg in legs]), legs)


Labels = Sequence[Hashable]
Term = tuple[Charged, Labels]
"""A tensor of a network, with a label for each axis. Two axes of one label are summed over."""


def conjugated(terms: Sequence[Term], joined: Container[Hashable]) -> list[Term]:
    """The bra of a network. It shares the `joined` labels; any other n becomes (n, "bra")."""
    return [(t.conj(), [n if n in joined else (n, "bra") for n in labels]) for t, labels in terms]


def from_columns(matrix: Tensor, rows: Sequence[Leg], columns: Leg) -> Charged:
    """View a matrix whose column j lies in the sector `columns.charges[j]` of the fused rows."""
    return Charged(matrix.reshape(*map(len, rows), len(columns)), (*rows, columns.dual))


def allowed(legs: Sequence[Leg], device: torch.device) -> Tensor:
    """The mask of the entries that conserve charge."""
    total = torch.zeros((), dtype=torch.int32, device=device)
    for leg in legs:
        total = total[..., None] + vector(leg.charges, torch.int32, device)
    return reduced(total, legs[0].modulus) == 0
