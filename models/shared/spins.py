"""A model as spins: weights on the sites, and the weight of each link split in two.

Blocking wants a site tensor with charges. The schemes for infinite lattices want this form, in
which every ordered state is a real boundary, a spin can be marked, and a site is a short sum of
products.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtrg.linalg import solvers
from torchtrg.linalg.rank import is_apart
from torchtrg.models.shared import links
from torchtrg.tensors.site import Site


@dataclass(frozen=True)
class Link:
    """The link from a spin s to its forward neighbour t weighs sum_c ahead[s, c] back[t, c].

    is_positive: it is a positive Hermitian matrix, and stays one as its couplings move. Then
        `ahead` is the conjugate of `back`, and the states c are in order of falling weight.
    """

    ahead: Tensor
    back: Tensor
    is_positive: bool


@dataclass(frozen=True)
class Spins:
    """weights: of each state of a spin. links: by direction; the same object where they are alike.

    values: (state, component), the spin as a vector, if the model says what it is.
    """

    weights: Tensor
    links: tuple[Link, ...]
    log_scale: Tensor
    values: Tensor | None

    def site(self) -> Site:
        """The site without charges, whose two halves share the spin's state."""
        back = links.outer_product([link.back for link in self.links])
        ahead = links.outer_product([link.ahead for link in self.links]) * self.weights
        site = links.site_from_halves(back, ahead, self.log_scale, (), None, True)
        mirrors = [
            nu
            for nu, link in enumerate(self.links)
            if link.is_positive and not link.back.is_complex()
        ]
        spin = None if self.values is None else torch.diag_embed(self.values.T)
        return replace(site, mirrors=tuple(mirrors), spin=spin)


def _multiplet_rotation(states: Tensor) -> Tensor:
    """A rotation within each multiplet of these orthogonal columns, by falling length.

    A decomposition picks any basis there. After this turn it moves smoothly with the couplings, so
    that a solution at one point of a scan suits the next.
    """
    lengths = torch.linalg.vector_norm(states.detach(), dim=0)
    units = states.detach() / lengths
    gaps = is_apart(lengths[:-1], lengths[1:])
    multiplet = torch.cat([gaps.new_zeros(1), gaps]).cumsum(0)
    probe = units.mH @ (solvers.generic_vector(units)[:, None] * units)
    _, turn = solvers.eigh(probe * (multiplet[:, None] == multiplet) - 3 * multiplet.diag())
    return turn * solvers.phases(units @ turn)
