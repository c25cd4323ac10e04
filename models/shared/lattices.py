"""Spins on the triangular and the honeycomb lattice, as a square lattice of unit cells.

```text
    u---t      Triangular: the links 0, 1 and 2 lead from s to r, from s to u, and from r to u.
    |   |      Honeycomb: a second spin sits in the triangle (s, r, u), and its links 0, 1 and 2
    s---r      lead to r, u and s. Summed over, it leaves a weight for that triangle.
```

As a rule a cell's tensor is that one triangle, and its legs carry r and u to the next cells. If a
triangle is frustrated, that tensor admits states which no whole lattice allows, and contractions
become erratic. Each link is then divided between its two triangles, and a leg carries two spins
(Vanhecke, Colbois, Vanderstraeten, Verstraete, Mila, arXiv:2006.14341).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtrg.linalg.rank import Cut
from torchtrg.models.shared import links, symmetry
from torchtrg.tensors.autodiff import is_tracked
from torchtrg.tensors.legs import Charged, Leg
from torchtrg.tensors.site import Site

SPINS_IN_A_CELL = {"triangular": 1, "honeycomb": 2}
LATTICES = ("square", *SPINS_IN_A_CELL)
# The most states of a spin for which a frustrated cell gets two spins on a leg. Its halves then
# have q^6 entries, and blocking needs more states. Set by hand; see test_wanniers_entropy.
_MOST_PAIRED = 6
# A triangle is frustrated if its best weight falls short of 1 by more than this, which only has to
# exceed round-off. Set by hand; test_small_lattices_to_second_order has triangles of both kinds.
_LEAST_FRUSTRATION = 1e-12


@dataclass(frozen=True)
class Triangles:
    """The tensor of a unit cell in two halves. As a rule `ahead` is the triangle.

    back: axes (left, down, bond).
    ahead: axes (right, up, bond).
    is_paired: each of these axes holds two spins, and not one.
    is_liquid: the cell is frustrated, and no one state of a triangle outweighs the rest.
    """

    lattice: str
    back: Tensor
    ahead: Tensor
    log_scale: Tensor
    is_paired: bool = False
    is_liquid: bool = False

    @staticmethod
    def of(lattice: str, weights: list[Tensor]) -> Triangles:
        """The cell with these weights: that of a spin, then those of the three links."""
        dtype = torch.complex128 if any(w.is_complex() for w in weights) else torch.float64
        peaks = [weight.detach().abs().max() for weight in weights]
        site, x, y, z = (w.to(dtype) / peak for w, peak in zip(weights, peaks, strict=True))
        log_scale = torch.stack(peaks).log().sum() + (SPINS_IN_A_CELL[lattice] - 1) * peaks[0].log()
        delta = torch.eye(len(site), dtype=dtype, device=site.device)
        # triangle[r, u, s], where m is the second spin of a honeycomb:
        #
        #   triangular   u              honeycomb   u --y-- m --x-- r
        #                y  z                               z
        #                s x r                              s
        triangle = links.outer_product([x, y])
        if lattice == "honeycomb":
            triangle = triangle @ (site[:, None] * z)
        elif _is_frustrated(triangle := triangle * z[..., None], [site, x, y, z]):
            back, ahead = _paired_halves(site, x, y, z, delta)
            return Triangles(lattice, back, ahead, log_scale, True, _is_liquid(triangle.detach()))
        return Triangles(lattice, links.outer_product([delta, delta]) * site, triangle, log_scale)

    def site(self) -> Site:
        """The site without charges."""
        return links.site_from_halves(self.back, self.ahead, self.log_scale)

    def charged_site(self, samples: list[list[Tensor]], permutation: list[int]) -> Site | None:
        """The site with the charges of a permutation of the spin's states.

        It is None unless the permutation is a symmetry, and the halves and their derivatives are
        real in its Fourier basis. `samples` are the model's `sampled_weights`.
        """
        is_symmetric = symmetry.is_invariant(samples[0], permutation)
        if not (is_symmetric and symmetry.is_conclusive(samples[-1])):
            return None
        *halves, leg = self.in_fourier_basis(permutation)
        perturbed = (Triangles.of(self.lattice, weights) for weights in samples[1:])
        others = (half for cell in perturbed for half in cell.in_fourier_basis(permutation)[:2])
        if not (symmetry.are_real(halves) and symmetry.are_real(others)):
            return None
        back, ahead = halves if self.back.is_complex() else (half.real for half in halves)
        conserved = symmetry.is_invariant(samples[-1], permutation)
        return links.site_from_halves(back, ahead, self.log_scale, [leg, leg], leg, conserved)

    def spin_operators(self, values: Tensor) -> Tensor:
        """`Site.spin`, the operators that insert a spin with these values (state, component)."""
        return torch.diag_embed(values.T.repeat_interleave(len(values) if self.is_paired else 1, 1))

    def in_fourier_basis(self, permutation: list[int]) -> tuple[Tensor, Tensor, Leg]:
        """Both halves in the basis where the permutation is diagonal, and the leg of that basis."""
        if self.is_paired:
            permutation = [a * len(permutation) + b for a in permutation for b in permutation]
        basis, leg = symmetry.fourier_basis(permutation, self.back.device)
        dtype = torch.promote_types(basis.dtype, self.back.dtype)
        halves = []
        for half, waves in ((self.back, basis.conj()), (self.ahead, basis)):
            half, waves = half.to(dtype), waves.to(dtype)
            for factor in (waves, waves, waves.conj()):  # each moves the first axis to the end
                half = torch.tensordot(half, factor, ([0], [0]))
            halves.append(half)
        return halves[0], halves[1], leg


def truncated(site: Site, limit: int, order: int) -> tuple[Site, Cut]:
    """The site with at most `limit` states on each link, and the worse of its two cuts.

    A link keeps the leading singular vectors of the triangle, which is the half `ahead`.
    """

    def projected(half: Charged, isometry: Tensor, leg: Leg) -> Charged:
        #   k --isometry-- r --half-- s     The new leg k comes second, so the next
        #                        |          pass finds the other link in front.
        #                        u
        data = torch.einsum("rus,rk->uks", half.data, isometry)
        return Charged(data, (half.legs[1], leg, half.legs[2]))

    (back, ahead), cuts = site.factors, []
    for _ in range(2):
        parts = links.split_first_leg(ahead, limit, order)
        if parts.cut.rank == 1 and is_tracked(ahead.data):
            raise ValueError("derivatives are singular at beta = 0; try beta = 1e-6")
        back = projected(back, parts.u, parts.leg.dual)
        ahead = projected(ahead, parts.u.conj(), parts.leg)
        cuts.append(parts.cut)
    return replace(site, factors=(back, ahead)), max(cuts, key=lambda cut: cut.discarded)


def _is_frustrated(triangle: Tensor, weights: list[Tensor]) -> bool:
    """Whether no state gives all three links their best weight, 1, and pairs of spins can help.

    Dividing a link between two triangles takes its square root, so all weights must be positive.
    """
    if triangle.is_complex() or len(triangle) > _MOST_PAIRED:
        return False
    is_positive = all(weight.detach().min() > 0 for weight in weights)
    return is_positive and bool(triangle.detach().max() < 1 - _LEAST_FRUSTRATION)


def _is_liquid(triangle: Tensor) -> bool:
    """Whether no state outweighs the rest. For Ising spins that is just where there is no order."""
    return bool(2 * len(triangle) * triangle.max() < triangle.sum())


def _paired_halves(
    site: Tensor, x: Tensor, y: Tensor, z: Tensor, delta: Tensor
) -> tuple[Tensor, Tensor]:
    """The halves of a frustrated cell, in which each link is divided between its two triangles."""
    #   u --x-- t      back  is (s, r, u), with the legs (s, u) and (s, r).
    #   y   z   y      ahead is (t, r, u), with the legs (r, t) and (u, t).
    #   s --x-- r      The bond is (r, u), along z. A capital is a copy of a spin.
    corner, x, y, z = site**0.25, x.sqrt(), y.sqrt(), z.sqrt()
    z = z * (corner[:, None] * corner).sqrt()
    back = torch.einsum("s,sr,su,ru,sS,rR,uU->suSrRU", corner, x, y, z, delta, delta, delta)
    ahead = torch.einsum("t,ut,rt,ru,tT,rR,uU->rtuTRU", corner, x, y, z, delta, delta, delta)
    return back.reshape([len(site) ** 2] * 3), ahead.reshape([len(site) ** 2] * 3)
