"""A model as spins: weights on the sites, and the weight of each link split in two.

Blocking wants a site tensor with charges. The schemes for infinite lattices want this form, in
which every ordered state is a real boundary, an operator can be inserted at a spin, and a site is a
short sum of products.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtrg.linalg import solvers
from torchtrg.linalg.rank import is_apart
from torchtrg.models.shared import links, symmetry
from torchtrg.tensors.site import Site

LINK_STATES = 16
"""What a link whose spectrum has no end keeps in this form, in which states cost little. Set by
hand, as the first four multiplets of O(3)."""


@dataclass(frozen=True)
class Link:
    """The link from a spin s to its forward neighbour t weighs sum_c ahead[s, c] back[t, c].

    is_positive: it is a positive Hermitian matrix, and stays one as its couplings move. Then
        `ahead` is the conjugate of `back`, and the states c are in order of falling weight.
    """

    ahead: Tensor
    back: Tensor
    is_positive: bool

    @staticmethod
    def of(ahead: Tensor, back: Tensor, is_hermitian: bool) -> Link:
        """The link with the halves that a singular value decomposition of its weight gave."""
        rotation = _multiplet_rotation(back)
        ahead, back = ahead @ rotation.conj(), back @ rotation
        if is_hermitian and symmetry.are_equal_halves(ahead.conj(), back):
            back = (back + ahead.conj()) / 2
            return Link(back.conj(), back, True)
        return Link(ahead, back, False)


@dataclass(frozen=True)
class Spins:
    """A model of spins with nearest neighbours, with the weight of each link split in two.

    weights: the weight of each state of a spin.
    links: one for each direction. Directions that are alike hold the same object.
    log_scale: what was taken out of the weights, in ln Z per site.
    values: (state, component), the spin as a vector, if the model says what it is.
    reflection: a permutation of the spin's states, such as angle -> -angle, if the model has one.
        It leaves `weights` alone, and takes each column of a link's `back` and `ahead` to plus or
        minus its complex conjugate, so that the link's weight turns into its conjugate. It holds
        for the derivatives too. A scheme can use it to compute in real numbers.
    """

    weights: Tensor
    links: tuple[Link, ...]
    log_scale: Tensor
    values: Tensor | None
    reflection: Tensor | None = None

    def site(self) -> Site:
        """The site without charges, whose two halves share the spin's state."""
        back = links.outer_product([link.back for link in self.links])
        ahead = links.outer_product([link.ahead for link in self.links]) * self.weights
        site = links.site_from_halves(back, ahead, self.log_scale)
        mirrored = [link.is_positive and not link.back.is_complex() for link in self.links]
        mirrors = tuple(nu for nu, holds in enumerate(mirrored) if holds)
        spin = None if self.values is None else torch.diag_embed(self.values.T)
        return replace(site, mirrors=mirrors, spin=spin)


def _multiplet_rotation(states: Tensor) -> Tensor:
    """A unitary matrix that fixes the basis within each multiplet of these columns.

    The columns are orthogonal and sorted by falling length, and a multiplet is a run of equally
    long ones. A decomposition picks any basis there. The one in which a fixed, generic operator is
    diagonal moves smoothly with the couplings, so that a solution at one point of a scan suits the
    next.
    """
    lengths = torch.linalg.vector_norm(states.detach(), dim=0)
    units = states.detach() / lengths
    gaps = is_apart(lengths[:-1], lengths[1:])
    multiplet = torch.cat([gaps.new_zeros(1), gaps]).cumsum(0)
    probe = units.mH @ (solvers.generic_vector(units)[:, None] * units)
    # The probe's eigenvalues are of order 1. The shift keeps different multiplets apart.
    _, rotation = solvers.eigh(probe * (multiplet[:, None] == multiplet) - 3 * multiplet.diag())
    return rotation * solvers.phases(units @ rotation)
