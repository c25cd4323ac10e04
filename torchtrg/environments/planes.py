"""The tensor that an infinite plane repeats: stored whole, or as layers that are never joined.

An environment asks one thing of a plane: to absorb a site between two edges, which gives an
enlarged corner. A link has two axes, (mpo, bond). In a layered plane, the first is the link of the
operator between ket and bra, and the second joins their two bonds. In a whole one, mpo has size 1.

```text
      left ---k--- top --- j            edges:    (view, mpo, i, bond, j), clockwise
       |            |                   vectors:  (view, mpo * i * bond, number)
       +---------- site -- right
       |            |
       i           down
```
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchtrg.environments.unit_cell import UnitCell
from torchtrg.tensors.constants import vector


@dataclass(frozen=True)
class Corner:
    """The matrix from (j, right) to (i, down): sum_s down[s] right[s]^T (x) blocks[s].

    Multiplying by it in this form takes a fraction of the work of the whole matrix. The first
    axis of `blocks` runs over the views, and within each over s.
    """

    blocks: Tensor
    down: Tensor | None = None
    right: Tensor | None = None

    def times(self, vectors: Tensor) -> Tensor:
        views, _, count = vectors.shape
        if self.down is None or self.right is None:
            return torch.bmm(self.blocks, vectors)
        spread = _mixed(self.right, vectors).view(self.blocks.shape[0], -1, count)
        return _mixed(self.down.mT, torch.bmm(self.blocks, spread)).view(views, -1, count)

    @property
    def transposed(self) -> Corner:
        return Corner(self.blocks.mT, self.right, self.down)

    def __getitem__(self, views: list[int]) -> Corner:
        if self.down is None or self.right is None:
            return Corner(pick(self.blocks, views))
        blocks = pick(self.blocks.unflatten(0, (len(views), -1)), views).flatten(0, 1)
        return Corner(blocks, pick(self.down, views), pick(self.right, views))


class Plane:
    """The base of both kinds of plane. Each is a dataclass whose fields are all tensors."""

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        """Everything that derivatives can follow."""
        return tuple(vars(self).values())

    def like(self, *tensors: Tensor) -> Self:
        return type(self)(*tensors)

    @property
    def link(self) -> tuple[int, int]:
        """The sizes of the two axes of a link."""
        raise NotImplementedError

    def absorb(self, cell: UnitCell, left: Tensor, top: Tensor) -> Corner:
        """The enlarged corner: the site between these two edges, for each view."""
        raise NotImplementedError


@dataclass(frozen=True)
class Whole(Plane):
    """A plane of one tensor, with axes (left, up, right, down) of equal sizes."""

    tensor: Tensor

    @property
    def link(self) -> tuple[int, int]:
        return 1, len(self.tensor)

    def absorb(self, cell: UnitCell, left: Tensor, top: Tensor) -> Corner:
        (views, _, rows, size, _), columns = left.shape, top.shape[-1]
        pair = torch.bmm(left.flatten(1, 3), top[:, 0].flatten(2)).view(views, rows, size**2, -1)
        site = in_views(self.tensor, cell).reshape(views, size**2, size**2)
        joined = torch.bmm(pair.mT.flatten(1, 2), site).view(views, rows, columns, size, size)
        return Corner(joined.permute(0, 1, 4, 2, 3).reshape(views, rows * size, columns * size))


@dataclass(frozen=True)
class Layers(Plane):
    """The plane of sum_s ket[s] (x) bra[s] (x) arm[s] on each of the four legs.

    ket, bra: (s, left, up, right, down). arms: (direction, s, mpo), horizontal first;
    there is one direction if both are alike.
    """

    ket: Tensor
    bra: Tensor
    arms: Tensor

    @property
    def link(self) -> tuple[int, int]:
        return self.arms.shape[-1], self.ket.shape[-1] ** 2

    def absorb(self, cell: UnitCell, left: Tensor, top: Tensor) -> Corner:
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
        # (i, l, L, u, U, j) -> (i, L, U, j, r, d) -> (i, j, r, d, R, D) -> (i, d, D, j, r, R)
        half = _through(pair.permute(0, 1, 2, 4, 6, 7, 3, 5), ket)
        joined = _through(half.permute(0, 1, 2, 5, 6, 7, 3, 4), bra).permute(0, 1, 2, 5, 7, 3, 4, 6)
        return Corner(joined.reshape(views * spins, rows * size**2, -1), along, across)


def pick(batch: Tensor, views: list[int]) -> Tensor:
    """batch[views], without a copy where nothing moves, and without an upload of the list."""
    if views == list(range(batch.shape[0])):
        return batch
    return batch[vector(tuple(views), torch.int64, batch.device)]


def in_views(tensor: Tensor, cell: UnitCell) -> Tensor:
    """The tensor, whose last axes are (left, up, right, down), as each view sees it."""
    turns = [tensor]
    for _ in range(cell.turns - 1):
        turns.append(turns[-1].movedim(-4, -1))
    return torch.stack(turns * cell.sites) if len(cell) > 1 else tensor[None]


def _through(tensor: Tensor, layer: Tensor) -> Tensor:
    """For each view and s, the last two axes go in at (left, up) and come out at (right, down)."""
    batch, size = layer.shape[0] * layer.shape[1], layer.shape[-1] ** 2
    product = torch.bmm(tensor.reshape(batch, -1, size), layer.reshape(batch, size, size))
    return product.view(tensor.shape)


def _mixed(matrices: Tensor, vectors: Tensor) -> Tensor:
    """The matrices applied to the slowest index after the view; all faster ones come out flat."""
    views, _, size = matrices.shape
    return torch.bmm(matrices, vectors.reshape(views, size, -1))
