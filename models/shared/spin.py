"""Nearest-neighbour models of a spin with finitely many states, from their weights."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchtrg import checks
from torchtrg.models.shared import bounds, lattices, links
from torchtrg.models.shared.base import UNBOUNDED, Interval, optional_count
from torchtrg.models.shared.hypercubic import Hypercubic
from torchtrg.models.shared.rescaling import Rescaling
from torchtrg.models.shared.spins import Spins
from torchtrg.models.shared.weighted import WeightedModel, logarithms
from torchtrg.tensors.autodiff import in_double
from torchtrg.tensors.site import Site

# The step in h of the finite difference that gives the default `spin_values`. It is exact if h
# enters the exponent linearly, so it can be large, which keeps round-off small. Set by hand; see
# test_the_default_spin_is_what_the_field_multiplies.
_FIELD_STEP = 1e-2


class SpinModel(WeightedModel):
    """The base of models in which a spin of q states interacts with its nearest neighbours.

        Z = sum over spins s of prod_x site_weight[s_x] prod_nu link_weight(nu)[s_x, s_(x+nu)]

    A subclass passes its couplings to `__init__` by name, and implements `link_weight`. Compute
    the weights from the couplings' attributes, such as `self.beta`, with torch functions. These
    attributes are in double precision whenever a scheme asks.

    Args:
        states: The most singular values of a link weight to keep. By default, all that matter.
        lattice: "triangular" or "honeycomb", in two dimensions. They have three directions of
            links, a shape counts their unit cells, and results are per spin. By default, or with
            "square", the lattice is hypercubic.
        **options: `dim`, `anisotropy` and the couplings, as for `Model`.

    Raises:
        ValueError: In a run, if the weights have the wrong shape or are not finite, or if autograd
            cannot follow them.
    """

    cut_arguments: ClassVar[tuple[str, ...]] = ("states",)
    _lattice: str | None = None

    def __init__(
        self, *, states: int | None = None, lattice: str | None = None, **options: Any
    ) -> None:
        if lattice is not None:
            checks.known("lattice", lattice, lattices.LATTICES)
        self._lattice = lattice if lattice in lattices.SPINS_IN_A_CELL else None
        super().__init__(**options)
        if lattice is not None and self.dim != 2:
            raise ValueError(
                f"the {lattice} lattice has 2 dimensions, not {self.dim}; leave it out"
            )
        self.states = optional_count("states", states, most=None)

    def extra_repr(self) -> str:
        return super().extra_repr() + f", lattice={self._lattice!r}" * bool(self._lattice)

    @property
    def sites_per_cell(self) -> int:
        return lattices.SPINS_IN_A_CELL[self._lattice] if self._lattice else 1

    def _link_directions(self, dim: int) -> int:
        return 3 if self._lattice else dim

    def link_weight(self, direction: int) -> Tensor:
        """A q by q matrix, from a spin to its forward neighbour. It may be any matrix at all."""
        raise NotImplementedError(f"{type(self).__name__} must implement link_weight(direction)")

    def site_weight(self) -> Tensor | None:
        """A vector with a weight for each of the q states; None for all ones."""
        return None

    def symmetry(self) -> Sequence[int] | None:
        """A permutation of the states. Wherever it leaves the weights alone, it gives charges."""
        return None

    def spin_values(self) -> Tensor | None:
        """The spin that `correlator` multiplies: a number for each state, or a row of components.

        By default it is what the coupling `h` multiplies in `site_weight`, over beta.
        """
        if not {"beta", "h"} <= self.couplings.keys():
            return None
        model, logs = self.held_constant(), []
        for step in (_FIELD_STEP, -_FIELD_STEP):
            moved = model.with_couplings(h=model.couplings["h"] + step)
            logs.append(in_double(moved.weight_tensors()[0]).log() + moved.log_offset())
        values = ((logs[0] - logs[1]) / (2 * _FIELD_STEP * model.beta)).nan_to_num(0, 0, 0)
        return values if values.any() else None

    def _state_limit(self, bond_dim: int | None) -> int | None:
        """The most states to keep on a link; None for all that are above round-off."""
        return self.states

    def build_site(self, bond_dim: int | None, order: int, *, pure_phase: bool = False) -> Site:
        # A cell of the other lattices has two directions too, and no fewer states on their links.
        if views := self._link_views()[: self.dim]:
            links.check_ranks_fit(views, self._state_limit(bond_dim))
        if self._lattice:
            return self._site_of_a_cell(self._lattice, bond_dim, order, pure_phase)
        if pure_phase:
            return self.build_spins(bond_dim, order).site()
        weights = Hypercubic(self, self._state_limit(bond_dim), order, warns=self.states is None)
        return weights.site(self._checked_symmetry(len(weights.site_weight)))

    def build_spins(self, bond_dim: int | None, order: int) -> Spins:
        for view in self._link_views()[:1]:
            links.check_weights_fit(view)
        weights = Hypercubic(self, self._state_limit(bond_dim), order, warns=self.states is None)
        return weights.spins(self._checked_spin(len(weights.site_weight)))

    def _link_views(self) -> list[Tensor]:
        """The links' weights for the memory guard. If they fail, the build itself explains why."""
        try:
            return [view.detach() for view in self.weight_views()[1:]]
        except RuntimeError:
            return []

    def _site_of_a_cell(
        self, lattice: str, bond_dim: int | None, order: int, pure_phase: bool
    ) -> Site:
        """`build_site` on the triangular or the honeycomb lattice."""
        samples = self.sampled_weights()
        cell, count = lattices.Triangles.of(lattice, samples[0]), len(samples[0][0])
        permutation = self._checked_symmetry(count)
        site = (None if pure_phase else cell.charged_site(samples, permutation)) or cell.site()
        if (limit := self._state_limit(bond_dim)) and not cell.is_paired:
            site, cut = lattices.truncated(site, limit, order)
            if self.states is None:
                links.warn_if_cut_short(cut, "raise the model's `states`")
        values = self._checked_spin(count) if pure_phase else None
        spin = None if values is None else cell.spin_operators(values)
        log_scale = site.log_scale + self.sites_per_cell * self.log_offset()
        return replace(site, log_scale=log_scale, spin=spin, is_liquid=cell.is_liquid)

    def weight_tensors(self) -> list[Tensor]:
        """The weight of a spin, then that of a link in each direction."""
        name = type(self).__name__
        weights = [self.link_weight(direction) for direction in range(len(self.anisotropy))]
        if not all(isinstance(w, Tensor) and w.shape == (len(weights[0]),) * 2 for w in weights):
            raise ValueError(f"{name}.link_weight must return square tensors of one size")
        count, site = len(weights[0]), self.site_weight()
        site = weights[0].new_ones(count) if site is None else site
        if not isinstance(site, Tensor) or site.shape != (count,):
            raise ValueError(f"{name}.site_weight must return a tensor of {count} weights")
        if not all(w.detach().isfinite().all() and w.detach().any() for w in (site, *weights)):
            raise ValueError(
                f"the weights of {name} are not finite, or vanish, at these couplings; take a "
                "constant out of the exponent and return it from log_offset"
            )
        return [weight.to(self.anisotropy.device) for weight in (site, *weights)]

    def ring_matrix(self) -> tuple[Tensor, Tensor | float]:
        weights = list(map(in_double, self.weight_tensors()))
        rescaling = Rescaling.of(weights)
        weights = rescaling.applied(weights)
        peaks = [weight.detach().abs().max() for weight in weights]
        site, *steps = (weight / peak for weight, peak in zip(weights, peaks, strict=True))
        log_scale = torch.stack(peaks).log().sum() + self.log_offset() + rescaling.log_scale
        return math.prod(steps, start=site[:, None]), log_scale

    def ln_z_bounds(self, shape: Sequence[float], bond_dim: int) -> Interval:
        if self._lattice:
            site = self.held_constant().build_site(bond_dim, 1, pure_phase=True)
            low, high = site.ln_z_bounds(shape)
            return low / self.sites_per_cell, high / self.sites_per_cell
        if (logs := logarithms(self.held_constant())) is None:
            return UNBOUNDED
        own, steps = logs[0], torch.stack(logs[1:])
        return bounds.lower_bound(own, steps, shape), bounds.upper_bound(own, steps, shape)

    def _checked_symmetry(self, count: int) -> list[int]:
        """The permutation that `symmetry` declares, or the identity."""
        given = self.symmetry()
        states = list(range(count)) if given is None else list(given)
        is_flat = all(np.ndim(state) == 0 for state in states)
        if not is_flat or sorted(map(int, states)) != list(range(count)):
            raise ValueError(
                f"symmetry must return a permutation of range({count}), not {states}; of several "
                "symmetries, give the one with the longest cycle"
            )
        return list(map(int, states))

    def _checked_spin(self, count: int) -> Tensor | None:
        """`spin_values` as a constant matrix (state, component)."""
        if (values := self.spin_values()) is None:
            return None
        if not (isinstance(values, Tensor) and values.ndim in (1, 2) and len(values) == count):
            raise ValueError(
                f"{type(self).__name__}.spin_values must return a tensor of {count} rows"
            )
        return in_double(values.detach()).reshape(count, -1).to(self.anisotropy.device)
