"""Spins on the triangular and the honeycomb lattice, as a square lattice of unit cells.

```text
    u---t      Triangular: the links 0, 1 and 2 lead from s to r, from s to u, and from r to u.
    |   |      Honeycomb: a second spin sits in the triangle (s, r, u), and its links 0, 1 and 2
    s---r      lead to r, u and s. Summed over, it leaves a weight for that triangle.
```

As a rule a cell's tensor is that one triangle, and its legs carry r and u to the next cells. Where
a triangle cannot satisfy all its links, that lets states through which no whole lattice allows, and
contractions become erratic. Then both triangles share the links, and a leg carries two spins
(Vanhecke, Colbois, Vanderstraeten, Verstraete, Mila, arXiv:2006.14341).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchtrg.linalg.operator import Operator
from torchtrg.linalg.rank import Cut
from torchtrg.linalg.svd import split
from torchtrg.models.shared import links
from torchtrg.models.shared.symmetry import fourier_basis
from torchtrg.runtime.context import Context
from torchtrg.tensors.autodiff import is_tracked
from torchtrg.tensors.legs import Charged, Leg
from torchtrg.tensors.site import Site

SPINS_IN_A_CELL = {"triangular": 1, "honeycomb": 2}
LATTICES = ("square", *SPINS_IN_A_CELL)
_MOST_PAIRED = 6
_REAL = 1e-13


@dataclass(frozen=True)
class Triangles:
    """back: axes (left, down, bond); ahead: (right, up, bond). All three hold one spin, or two.

    is_liquid: it is frustrated, and no one triangle outweighs the rest.
    """

    back: Tensor
    ahead: Tensor
    log_scale: Tensor
    spins: int
    is_paired: bool = False
    is_liquid: bool = False

    @staticmethod
    def of(lattice: str, weights: list[Tensor]) -> Triangles:
        """weights: that of a spin, then those of the three links."""
        dtype = torch.complex128 if any(w.is_complex() for w in weights) else torch.float64
        peaks = [weight.detach().abs().max().double() for weight in weights]
        site, x, y, z = (w.to(dtype) / peak for w, peak in zip(weights, peaks, strict=True))
        spins, count = SPINS_IN_A_CELL[lattice], len(site)
        log_scale = torch.stack(peaks).log().sum() + (spins - 1) * peaks[0].log()
        links.check_fits([count] * 2, count, site)
        same = torch.eye(count, dtype=dtype, device=site.device)
        if lattice == "honeycomb":
            triangle = links.outer_product([x, y]) @ (site[:, None] * z)
        else:
            triangle = links.outer_product([x, y]) * z[..., None]
            if _is_frustrated(triangle, [site, x, y, z]):
                back, ahead = _shared_triangles(site, x, y, z, same)
                return Triangles(back, ahead, log_scale, 1, True, _is_liquid(triangle.detach()))
        return Triangles(links.outer_product([same, same]) * site, triangle, log_scale, spins)

    def site(self, shift: list[int] | None, conserved: bool) -> Site:
        """With the charges of a permutation of the spin's states, if one is given."""
        back, ahead, leg = self.back, self.ahead, None
        if shift is not None:
            back, ahead, leg = self._in_waves(shift)
        found = links.site_from_halves(
            back, ahead, self.log_scale, [leg] * 2 if leg else (), leg, conserved
        )
        return replace(found, is_liquid=self.is_liquid)

    def is_real_in_waves(self, shift: list[int]) -> bool:
        halves = self._rotated(shift)[:2]
        return all(
            (h - h.real).abs().max() <= _REAL * h.abs().max() for h in map(Tensor.detach, halves)
        )

    def marks(self, values: Tensor) -> Tensor:
        """`Site.spin` for these values (state, component) of the spin."""
        return torch.diag_embed(values.T.repeat_interleave(len(values) if self.is_paired else 1, 1))

    def _in_waves(self, shift: list[int]) -> tuple[Tensor, Tensor, Leg]:
        back, ahead, leg = self._rotated(shift)
        return (back, ahead, leg) if self.back.is_complex() else (back.real, ahead.real, leg)

    def _rotated(self, shift: list[int]) -> tuple[Tensor, Tensor, Leg]:
        if self.is_paired:
            shift = np.add.outer(np.multiply(shift, len(shift)), shift).ravel().tolist()
        basis, leg = fourier_basis(shift, self.back.device)
        dtype = torch.promote_types(basis.dtype, self.back.dtype)
        halves = []
        for half, waves in ((self.back, basis.conj()), (self.ahead, basis)):
            half, waves = half.to(dtype), waves.to(dtype)
            for factor in (waves, waves, waves.conj()):
                half = torch.tensordot(half, factor, ([0], [0]))
            halves.append(half)
        return halves[0], halves[1], leg


def trimmed(site: Site, limit: int, order: int) -> tuple[Site, Cut]:
    """With the leading states of the triangle's two legs alone; and the worse of those cuts."""
    (back, ahead), cuts = site.factors, []
    context = Context(order=order, conserved=False)
    for _ in range(2):
        parts = split(Operator([(ahead, "rus")], "r", "us", context), limit, power=1)
        if parts.cut.rank == 1 and is_tracked(ahead.data):
            raise ValueError("derivatives are singular at beta = 0; try beta = 1e-6")
        back, ahead = (
            Charged(torch.einsum("rus,rk->uks", half.data, u), (half.legs[1], leg, half.legs[2]))
            for half, u, leg in (
                (back, parts.u, parts.leg.dual),
                (ahead, parts.u.conj(), parts.leg),
            )
        )
        cuts.append(parts.cut)
    return replace(site, factors=(back, ahead)), max(cuts, key=lambda cut: cut.discarded)


def _is_frustrated(triangle: Tensor, weights: list[Tensor]) -> bool:
    """Each link's best weight is 1. Sharing a link takes its root, so it must be positive."""
    if triangle.is_complex() or len(triangle) > _MOST_PAIRED:
        return False
    return all(w.detach().min() > 0 for w in weights) and bool(triangle.detach().max() < 1 - 1e-12)


def _is_liquid(triangle: Tensor) -> bool:
    """For Ising spins this is exactly where there is no order."""
    return bool(2 * len(triangle) * triangle.max() < triangle.sum())


def _shared_triangles(
    site: Tensor, x: Tensor, y: Tensor, z: Tensor, same: Tensor
) -> tuple[Tensor, Tensor]:
    """The legs are (s, u), (s, r) and (r, t), (u, t); the bond is (r, u)."""
    corner, x, y, z = site**0.25, x.sqrt(), y.sqrt(), z.sqrt()
    z = z * (corner[:, None] * corner).sqrt()
    back = torch.einsum("s,sr,su,ru,sS,rR,uU->suSrRU", corner, x, y, z, same, same, same)
    ahead = torch.einsum("t,ut,rt,ru,tT,rR,uU->rtuTRU", corner, x, y, z, same, same, same)
    return back.reshape([len(site) ** 2] * 3), ahead.reshape([len(site) ** 2] * 3)
