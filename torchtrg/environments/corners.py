"""Corners and edges: the environment of a site, how it grows, and ln Z per site from it.

```text
    corner --- edge --- corner          Every tensor's axes run clockwise. The corner and the edge
      |         |         |             of a view lie to the upper left of its site, and above it.
     edge ---- site ---- edge
      |         |         |
    corner --- edge --- corner
```
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from torchtrg.environments.planes import Corner, Plane, pick
from torchtrg.environments.unit_cell import UnitCell
from torchtrg.linalg.rank import Cut
from torchtrg.tensors.constants import vector

_TENSORS = "corners", "edges", "kept", "probes", "spectra"


@dataclass(frozen=True)
class Environment:
    """corners: (view, i, j). edges: (view, mpo, i, bond, j).

    kept, probes: the last projectors P, and the vectors that found them. The next ones start from
        these, and keep their basis, so that a converged environment repeats entry by entry.
    spectra: the singular values of the last cuts, over the largest; negative where dropped.
        A sweep leaves them on the host, which reads them often.
    """

    cell: UnitCell
    corners: Tensor
    edges: Tensor
    kept: Tensor
    probes: Tensor
    spectra: Tensor

    @staticmethod
    def of_boundary(cell: UnitCell, boundary: Tensor) -> Environment:
        """That of one state: `boundary` holds the vector (mpo, bond) above each view."""
        edges = boundary[:, :, None, :, None]
        corners = torch.ones_like(boundary[:, :1, :1])
        return Environment(cell, corners, edges, edges, edges, corners[:, 0].real)

    @staticmethod
    def restored(saved: Mapping[str, Any]) -> Environment:
        return Environment(UnitCell.restored(saved["cell"]), *(saved[name] for name in _TENSORS))

    def saved(self) -> dict[str, Any]:
        """What a checkpoint holds of it."""
        return vars(self) | {"cell": asdict(self.cell)}

    @property
    def size(self) -> int:
        return self.corners.shape[-1]

    @property
    def rank(self) -> int:
        """The most states that a cut keeps."""
        return int((self.spectra > 0).sum(1).max())

    @property
    def dropped(self) -> float:
        """The largest singular value that a cut dropped. Local averages feel about its square."""
        return max(0.0, -float(self.spectra.min()))

    @property
    def cut(self) -> Cut:
        """The worst of the last cuts. A singular value weighs its square."""
        weights, kept = self.spectra.square(), self.spectra > 0
        discarded = float(((weights * ~kept).sum(1) / weights.sum(1)).max())
        last = torch.where(kept, self.spectra, 1).amin(1)
        gap = 1 - float(((-self.spectra).amax(1).clamp_min(0) / last).max())
        return Cut(self.rank, discarded, gap)

    def on(self, cell: UnitCell) -> Environment:
        """The same environment, on a cell with no more symmetry. It is a copy."""
        views, tensors = (
            tuple(cell.indices_in(self.cell)),
            (getattr(self, name) for name in _TENSORS),
        )
        return Environment(cell, *(x[vector(views, torch.int64, x.device)] for x in tensors))

    def enlarged(self, plane: Plane) -> Corner:
        """Each corner, with its two edges and its site."""
        left = pick(self.edges, self.cell.unturned).flatten(1, 3) @ self.corners
        return plane.absorb(self.cell, left.view_as(self.edges), self.edges)

    def halves(self) -> Tensor:
        """The half plane above each view: its edge between two corners."""
        right = self.edges.flatten(1, 3) @ pick(self.corners, self.cell.turned)
        right = right.view(*self.edges.shape[:3], -1)
        return (self.corners[:, None] @ right).view_as(self.edges)

    def link_densities(self) -> Tensor:
        """The whole plane with the link above each view cut open, at a trace of 1.

        ```text
        ,-- corner -- edge -- corner --,
        |              | a             |        The result has the axes (view, a, b).
        |              | b             |
        '-- corner -- edge -- corner --'
        ```
        """
        halves = self.halves()
        upper = halves.transpose(2, 3).flatten(3).flatten(1, 2)
        lower = pick(halves, self.cell.facing).permute(0, 4, 2, 1, 3).flatten(3).flatten(1, 2)
        cut = torch.bmm(upper, lower)
        return cut / cut.diagonal(0, 1, 2).sum(1)[:, None, None]

    def around(self, plane: Plane) -> Tensor:
        """For each view, the contraction of its site with the ring of eight."""
        cell = self.cell
        right = pick(self.halves(), cell.turned)
        bottom = pick(self.edges, cell.opposite).flatten(1, 3) @ pick(self.corners, cell.unturned)
        image = self.enlarged(plane).times(right.flatten(1, 3)).view_as(right)
        return (image * bottom.view_as(right).transpose(2, 4)).flatten(1).sum(1)

    def kappa(self, plane: Plane) -> Tensor:
        """Z per unit cell. The scale of every corner and edge cancels, and errors enter squared.

        Per site it is the 3 by 3 patch, times the four corners, over the two patches of 2 by 3.

        ```text
        C E C       C C
        E T E   x   C C         around x four           C: corner
        C E C                                           E: edge
        ---------------    =    -------------           T: site
        C E C       C C
        C E C   x   E E           six x six
                    C C
        ```
        """
        cell, halves = self.cell, self.halves()
        pairs = self.corners @ pick(self.corners, cell.adjoining)
        across = [cell.adjoining[view] for view in cell.adjoining]
        four = (pairs * pick(pairs, across).mT).sum((1, 2))
        six = (halves * pick(halves, cell.facing).transpose(2, 4)).flatten(1).sum(1)
        ratios = self.around(plane) * four / (six * pick(six, cell.turned))
        return ratios[:: cell.turns].prod()
