"""From the weights of a spin model on a hypercubic lattice to its site tensor, or to `Spins`.

The weight W of each link is split by a singular value decomposition. A site then takes the nearer
half of each of its links:

```text
    s --W-- t    =    s --ahead-- c --back-- t
```
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

from torch import Tensor

from torchtrg.linalg import solvers
from torchtrg.models.shared import links, symmetry
from torchtrg.models.shared.links import product
from torchtrg.models.shared.rescaling import Rescaling
from torchtrg.models.shared.spins import Link, Spins
from torchtrg.models.shared.weighted import WeightedModel
from torchtrg.tensors.autodiff import in_double, is_tracked
from torchtrg.tensors.legs import Charged, Leg
from torchtrg.tensors.mirrors import INVERSION
from torchtrg.tensors.site import Site

T = TypeVar("T")
# The rank of a link is said to jump if moving the couplings by _RANK_STEP makes its first dropped
# singular value grow _RANK_GROWTH times, from no less than _ROUND_OFF of the largest. A stricter
# test would refuse couplings that are merely small, and a looser one pass a wrong derivative.
# Set by hand; test_a_derivative_is_refused_where_the_rank_of_a_link_jumps tries both sides.
_RANK_STEP, _RANK_GROWTH, _ROUND_OFF = 1e-5, 100, 1e-15


class Hypercubic:
    """The weights of a spin model at its present couplings, rescaled and ready to be split.

    Args:
        model: In double precision. Its weights are that of a spin, then those of the links.
        limit: The most states to keep on a link; None for as many as the spin has.
        order: How many derivatives must be exact.
        warns: Whether to warn if the limit cuts off a noticeable part of a link's weight.
    """

    def __init__(self, model: WeightedModel, limit: int | None, order: int, warns: bool) -> None:
        self.model, self.order, self.warns = model, order, warns
        samples = model.sampled_weights()
        self.rescaling = Rescaling.of(samples[0])
        self.samples = [self.rescaling.applied(weights) for weights in samples]
        self.is_conclusive = symmetry.is_conclusive(samples[-1])
        self.site_weight, *self.link_weights = self.samples[0]
        self.limit = limit or len(self.site_weight)
        self.log_scale = model.log_offset() + self.rescaling.log_scale

    def site(self, permutation: list[int]) -> Site:
        """The site, with the charges of a permutation of the spin's states where it is a symmetry.

        The links are split in the Fourier basis of the permutation, whose states have a definite
        charge. The bond between the two halves of the site is the spin, in that basis too.
        """
        if not symmetry.is_invariant(self.link_weights, permutation):
            permutation = sorted(permutation)  # the identity
        basis, bond = symmetry.fourier_basis(permutation, self.site_weight.device)
        is_real = self._is_real_in(basis)
        is_invariant = symmetry.is_invariant([self.site_weight], permutation)
        conserved = self.is_conclusive and symmetry.is_invariant(self.samples[-1], permutation)
        is_made_complex = basis.is_complex() and not (is_real or self._has_complex_weights)
        if is_made_complex and not (is_invariant and conserved):
            return self.site(sorted(permutation))  # only charges would repay complex numbers

        def split_link(samples: list[Tensor], direction: int) -> tuple[Tensor, Tensor, Leg, bool]:
            weight = _in_basis(samples[0], basis)
            ahead, back, leg = self._split(weight.real if is_real else weight, bond, direction)
            is_symmetric = self.is_conclusive and all(symmetry.is_close(w.T, w) for w in samples)
            is_mirrored = is_real and is_symmetric and symmetry.are_equal_halves(ahead, back)
            back = ahead if is_mirrored else back
            return product(basis.conj(), back), product(basis, ahead), leg, is_mirrored

        #   b_1 --back--+                                     +--ahead-- f_1
        #        ...    s --basis-- bond --basis*-- weight -- s     ...
        #   b_d --back--+                                     +--ahead-- f_d
        backs, aheads, legs, mirrored = zip(*self._by_direction(split_link), strict=True)
        back = product(links.outer_product(backs), basis)
        ahead = product(links.outer_product(aheads), self.site_weight[:, None] * basis.conj())
        if is_real:
            back, ahead = back.real, ahead.real
        charged_bond = bond if is_invariant else None
        site = links.site_from_halves(back, ahead, self.log_scale, legs, charged_bond, conserved)
        # In a complex basis one mirror reverses the charges, so only the product of all is used.
        mirrors = [nu for nu, holds in enumerate(mirrored) if holds and not basis.is_complex()]
        mirrors = mirrors or [INVERSION] * all(mirrored)
        return replace(site, mirrors=tuple(mirrors), balanced=all(mirrored))

    def spins(self, values: Tensor | None) -> Spins:
        """The same weights without charges. `values` becomes `Spins.values`."""

        def split_link(samples: list[Tensor], direction: int) -> Link:
            ahead, back, _ = self._split(samples[0], Leg.plain(len(samples[0])), direction)
            return Link.of(ahead, back, all(symmetry.is_close(w.mH, w) for w in samples))

        log_scale = self.site_weight.real.new_zeros(()) + self.log_scale
        return Spins(self.site_weight, tuple(self._by_direction(split_link)), log_scale, values)

    @property
    def _has_complex_weights(self) -> bool:
        return any(weight.is_complex() for weight in self.samples[0])

    def _is_real_in(self, basis: Tensor) -> bool:
        """Whether the weights and their derivatives are real in this basis."""
        if self._has_complex_weights:
            return False
        rotated = (_in_basis(weight, basis) for weights in self.samples for weight in weights)
        return not basis.is_complex() or (self.is_conclusive and symmetry.are_real(rotated))

    def _by_direction(self, build: Callable[[list[Tensor], int], T]) -> list[T]:
        """Call `build` with the samples of each direction's link weight, and that direction.

        Directions whose links are equal, and stay so as the couplings move, share one result.
        """
        _, *by_direction = map(list, zip(*self.samples, strict=True))
        found: list[T] = []
        for direction, samples in enumerate(by_direction):
            earlier = range(direction if self.is_conclusive else 0)
            alike = [nu for nu in earlier if all(map(Tensor.equal, by_direction[nu], samples))]
            found.append(found[alike[0]] if alike else build(samples, direction))
        return found

    def _split(self, weight: Tensor, spin: Leg, direction: int) -> tuple[Tensor, Tensor, Leg]:
        """The halves `ahead` and `back` of a link's weight, and the leg between them.

        Raises:
            ValueError: A singular value is zero, but grows with a differentiated coupling. The
                halves hold its square root, which has no derivative there.
        """
        parts = links.split_first_leg(Charged(weight, (spin, spin.dual)), self.limit, self.order)
        if self.warns:
            links.warn_if_cut_short(parts.cut, "raise the model's `states`")
        if (rank := parts.cut.rank) < min(self.limit, len(weight)) and is_tracked(weight):
            pair = weight, self._links_nearby[direction]
            now, nearby = (solvers.singular_values(each.detach()) for each in pair)
            if nearby[rank] / nearby[0] > _RANK_GROWTH * max(float(now[rank] / now[0]), _ROUND_OFF):
                raise ValueError(
                    "the link weight is singular at these couplings (as at beta = 0), so it has no "
                    "derivative in split form; move them slightly, say to beta = 1e-6"
                )
        ahead, back = parts.halves()
        return ahead.data, back.data, parts.leg

    @cached_property
    def _links_nearby(self) -> list[Tensor]:
        """The link weights after the differentiated couplings have moved by `_RANK_STEP`."""
        weights = self.model.perturbed_copy(_RANK_STEP).weight_tensors()
        return self.rescaling.applied(list(map(in_double, weights)))[1:]


def _in_basis(weight: Tensor, basis: Tensor) -> Tensor:
    """basis^H weight basis, where a vector of weights stands for a diagonal matrix."""
    return product(basis.mH, product(weight if weight.ndim == 2 else weight.diag(), basis))
