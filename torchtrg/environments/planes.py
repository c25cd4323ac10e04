"""The tensor that an infinite plane repeats: stored whole, or as layers that are never joined.

An environment asks one thing of a plane: to absorb a site between two edges, which gives an
enlarged corner. A link has two axes, (coupling, bond). A whole tensor has no coupling axis to speak
of. In a layered one it is the model's own link, and the bond is that of the ket and the bra.

```text
      left ---k--- top --- j            edges:    (view, coupling, i, bond, j), clockwise
       |            |                   vectors:  (view, coupling * i * bond, number)
       +---------- site -- right
       |            |
       i           down
```
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol, Self

import torch
from torch import Tensor

from torchtrg.environments.cell import Cell


@dataclass(frozen=True)
class Corner:
    """The matrix from (j, right) to (i, down): sum_s down[s] right[s]^T (x) blocks[s].

    Multiplying by it in this form takes a fraction of the work of the whole matrix.
    """

    blocks: Tensor
    down: Tensor | None = None
    right: Tensor | None = None

    def times(self, vectors: Tensor) -> Tensor:
        count = vectors.shape[-1]
        spread = _mixed(self.right, vectors).unflatten(-1, (-1, count))
        product = self.blocks @ spread
        return _mixed(None if self.down is None else self.down.mT, product).view(
            len(vectors), -1, count
        )

    @property
    def transposed(self) -> Corner:
        return Corner(self.blocks.mT, self.right, self.down)

    def __getitem__(self, views: list[int]) -> Corner:
        parts = (self.down, self.right)
        return Corner(
            pick(self.blocks, views), *(p if p is None else pick(p, views) for p in parts)
        )


class Plane(Protocol):
    @property
    def tensors(self) -> tuple[Tensor, ...]:
        """Everything that derivatives can follow."""

    @property
    def link(self) -> tuple[int, int]:
        """The sizes of the two axes of a link."""

    def like(self, *tensors: Tensor) -> Self: ...

    def absorb(self, cell: Cell, left: Tensor, top: Tensor) -> Corner: ...


@dataclass(frozen=True)
class Whole:
    """A plane of one tensor, with axes (left, up, right, down) of equal sizes."""

    tensor: Tensor

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return (self.tensor,)

    @property
    def link(self) -> tuple[int, int]:
        return 1, len(self.tensor)

    def like(self, *tensors: Tensor) -> Whole:
        return Whole(*tensors)

    def absorb(self, cell: Cell, left: Tensor, top: Tensor) -> Corner:
        pair = torch.einsum("vilk,vkuj->vijlu", left[:, 0], top[:, 0])
        views, rows, columns, size, _ = pair.shape
        site = in_views(self.tensor, cell).reshape(views, size**2, size**2)
        joined = (pair.reshape(views, -1, size**2) @ site).view(pair.shape)
        return Corner(joined.permute(0, 1, 4, 2, 3).reshape(views, 1, rows * size, columns * size))


@dataclass(frozen=True)
class Layers:
    """The plane of sum_s ket[s] (x) bra[s] (x) arm[s] on each of the four legs.

    ket, bra: (s, left, up, right, down). arms: (direction, s, coupling), horizontal first;
    there is one direction if both are alike.
    """

    ket: Tensor
    bra: Tensor
    arms: Tensor

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return self.ket, self.bra, self.arms

    @property
    def link(self) -> tuple[int, int]:
        return self.arms.shape[-1], self.ket.shape[-1] ** 2

    def like(self, *tensors: Tensor) -> Layers:
        return Layers(*tensors)

    def absorb(self, cell: Cell, left: Tensor, top: Tensor) -> Corner:
        across, along = (
            pick(self.arms, [(turn + k) % len(self.arms) for _, _, turn in cell.views])
            for k in (0, 1)
        )
        (views, spins, _), size = across.shape, self.ket.shape[-1]
        rows, middle, columns = left.shape[2], top.shape[2], top.shape[4]
        left = _mixed(across, left).view(views, spins, -1, middle)
        top = _mixed(along, top).view(views, spins, middle, -1)
        pair = (left @ top).view(views, spins, rows, *[size] * 4, columns)
        ket, bra = (in_views(layer, cell) for layer in (self.ket, self.bra))
        half = torch.einsum("vsilLuUj,vslurd->vsiLUjrd", pair, ket)
        joined = torch.einsum("vsiLUjrd,vsLURD->vsidDjrR", half, bra)
        return Corner(joined.reshape(views, spins, rows * size**2, -1), along, across)


def pick(batch: Tensor, views: list[int]) -> Tensor:
    """batch[views], without a copy where nothing moves."""
    return batch if views == list(range(len(batch))) else batch[views]


def in_views(tensor: Tensor, cell: Cell) -> Tensor:
    """The tensor, whose last axes are (left, up, right, down), as each view sees it."""
    turns = [tensor]
    for _ in range(cell.turns - 1):
        turns.append(turns[-1].movedim(-4, -1))
    return torch.stack(turns * cell.sites)


def _mixed(matrices: Tensor | None, vectors: Tensor) -> Tensor:
    """The matrices applied to the slowest index after the view; all faster ones come out flat."""
    if matrices is None:
        return vectors.reshape(len(vectors), 1, -1)
    return matrices @ vectors.reshape(len(vectors), matrices.shape[-1], -1)
