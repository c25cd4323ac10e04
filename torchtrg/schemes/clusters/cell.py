"""The symmetry of a phase: which directions are alike, and along which two sublattices alternate.

A site has the legs 2 nu, backward, and 2 nu + 1, forward. A message enters it through each. Those
that the symmetry makes equal are stored once, as one row of a matrix (slot, state).
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchtrg.tensors.constants import vector


@dataclass(frozen=True)
class Cell:
    """One site, or two.

    Attributes:
        alike: For each direction, the first one that it can be exchanged with.
        alternates: For each direction, 1 if a step along it leads to the other sublattice, or 0.
    """

    alike: tuple[int, ...]
    alternates: tuple[int, ...]

    @property
    def sublattices(self) -> range:
        return range(1 + any(self.alternates))

    @cached_property
    def directions(self) -> list[int]:
        """One of each kind."""
        return sorted(set(self.alike))

    @cached_property
    def legs(self) -> list[int]:
        """Those of the `directions`."""
        return [2 * nu + end for nu in self.directions for end in (0, 1)]

    @cached_property
    def slots(self) -> list[tuple[int, int]]:
        """The sublattice and the leg of each stored message."""
        return list(itertools.product(self.sublattices, self.legs))

    def slot(self, sublattice: int, leg: int) -> int:
        return self.slots.index((sublattice, 2 * self.alike[leg // 2] + leg % 2))

    @cached_property
    def entering(self) -> tuple[int, ...]:
        """The slot for each sublattice and, within that, for each of a site's legs."""
        every = itertools.product(self.sublattices, range(2 * len(self.alike)))
        return tuple(itertools.starmap(self.slot, every))

    @cached_property
    def facing(self) -> tuple[int, ...]:
        """For each slot, that of the message which runs the other way along the same link."""
        return tuple(self.slot(s ^ self.alternates[leg // 2], leg ^ 1) for s, leg in self.slots)

    def around_sites(self, by_slot: Tensor) -> Tensor:
        """With the axes (sublattice, leg) in the place of the slot."""
        return _picked(by_slot, self.entering).unflatten(0, (len(self.sublattices), -1))

    def opposite(self, by_slot: Tensor) -> Tensor:
        """For each slot, the entry of the one `facing` it."""
        return _picked(by_slot, self.facing)


def _picked(rows: Tensor, places: tuple[int, ...]) -> Tensor:
    return rows[vector(places, torch.int64, rows.device)]
