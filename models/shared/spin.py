"""Nearest-neighbour models of a spin with finitely many states, from their weights."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchtrg import checks
from torchtrg.linalg import solvers
from torchtrg.linalg.operator import Operator
from torchtrg.linalg.svd import Split, split
from torchtrg.models.shared import bounds, lattices, links
from torchtrg.models.shared.base import (
    UNBOUNDED,
    Interval,
)
from torchtrg.models.shared.rescaling import Rescaling
from torchtrg.models.shared.spins import Link, Spins, _multiplet_rotation
from torchtrg.models.shared.symmetry import fourier_basis
from torchtrg.models.shared.weighted import WeightedModel, logarithms
from torchtrg.runtime.context import Context
from torchtrg.tensors.autodiff import in_double, is_tracked
from torchtrg.tensors.legs import Charged, Leg
from torchtrg.tensors.mirrors import INVERSION
from torchtrg.tensors.site import Site

T = TypeVar("T")
_SYMMETRIC_LINK = 1e-13
_SYMMETRIC_SITE = 1e-15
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
        self.states = None if states is None else checks.whole_number("states", states)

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
        return self.states

    def build_site(self, bond_dim: int | None, order: int, *, pure_phase: bool = False) -> Site:
        if self._lattice:
            return self._site_of_a_cell(self._lattice, bond_dim, order, pure_phase)
        if pure_phase:
            return self.build_spins(bond_dim, order).site()
        here, near, shares = self._shared_matrices()
        foreseeable = not any(map(is_tracked, near))
        shift = self._checked_symmetry(len(here[0]))
        if not _is_invariant(here[1:], shift, _SYMMETRIC_LINK):
            shift = list(range(len(shift)))
        conserved = foreseeable and _is_symmetric(near, shift)
        basis, bond = fourier_basis(shift, here[0].device)
        real = not any(w.is_complex() for w in here) and (
            not basis.is_complex()
            or (foreseeable and all(_is_real(_rotated(w, basis)) for w in here + near))
        )

        def arm(direction: int) -> _Arm:
            link = _rotated(here[1 + direction], basis)
            link = link.real if real else link
            parts = self._split(link, bond, bond_dim, order)
            self._check_rank(direction, link, parts, bond_dim, shares)
            ahead, back = (half.data for half in parts.halves())
            pair = here[1 + direction], near[1 + direction]
            symmetric = foreseeable and all(_same(w.T, w, _SYMMETRIC_LINK) for w in pair)
            is_even = real and symmetric and _same(ahead, back, 1e-7)
            back = ahead if is_even else back
            return _Arm(_product(basis.conj(), back), _product(basis, ahead), parts.leg, is_even)

        backs, aheads, legs, even_ends = zip(*_by_direction(arm, here, near), strict=True)
        back = _product(links.outer_product(backs), basis)
        ahead = _product(links.outer_product(aheads), _product(here[0], basis.conj()))
        if real:
            back, ahead = back.real, ahead.real
        charged = _is_invariant(here[:1], shift, _SYMMETRIC_SITE)
        log_scale = self.log_offset() + shares.log_scale
        site = links.site_from_halves(
            back, ahead, log_scale, legs, bond if charged else None, conserved
        )
        mirrors = [nu for nu, is_even in enumerate(even_ends) if is_even and not basis.is_complex()]
        mirrors = mirrors or [INVERSION] * all(even_ends)
        return replace(site, mirrors=tuple(mirrors), balanced=all(even_ends))

    def _site_of_a_cell(self, lattice: str, bond_dim: int | None, order: int, marked: bool) -> Site:
        weights = self._here_and_near()
        (here, near), cell = map(_matrices, weights), lattices.Triangles.of(lattice, weights[0])
        shift, foreseeable = self._checked_symmetry(len(here[0])), not any(map(is_tracked, near))
        charged = not marked and foreseeable and _is_symmetric(here, shift)
        charged = charged and cell.is_real_in_waves(shift)
        charged = charged and lattices.Triangles.of(lattice, weights[1]).is_real_in_waves(shift)
        conserved = not charged or _is_symmetric(near, shift)
        site = cell.site(shift if charged else None, conserved=conserved)
        site = replace(site, log_scale=site.log_scale + self.sites_per_cell * self.log_offset())
        if (limit := self._state_limit(bond_dim)) and not cell.is_paired:
            site, cut = lattices.trimmed(site, limit, order)
            if self.states is None:
                links.warn_if_cut_short(cut, "raise the model's `states`")
        values = self._checked_spin(len(here[0])) if marked else None
        return replace(site, spin=None if values is None else cell.marks(values))

    def build_spins(self, bond_dim: int | None, order: int) -> Spins:
        here, near, shares = self._shared_matrices()

        def link(direction: int) -> Link:
            pair = here[1 + direction], near[1 + direction]
            parts = self._split(pair[0], Leg.plain(len(pair[0])), bond_dim, order)
            self._check_rank(direction, pair[0], parts, bond_dim, shares)
            return _link(parts, all(_same(w.mH, w, _SYMMETRIC_LINK) for w in pair))

        found = _by_direction(link, here, near)
        log_scale = self.anisotropy.real.new_zeros(()) + self.log_offset() + shares.log_scale
        return Spins(here[0].diagonal(), tuple(found), log_scale, self._checked_spin(len(here[0])))

    def weight_tensors(self) -> list[Tensor]:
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
        weights = _matrices(self.weight_tensors())
        shares = Rescaling.of(weights)
        weights = shares.applied(weights)
        peaks = [weight.detach().abs().max() for weight in weights]
        site, *steps = (weight / peak for weight, peak in zip(weights, peaks, strict=True))
        log_scale = torch.stack(peaks).log().sum() + self.log_offset() + shares.log_scale
        return math.prod(steps, start=site.diagonal()[:, None]), log_scale

    def ln_z_bounds(self, shape: Sequence[float], bond_dim: int) -> Interval:
        if self._lattice:
            site = self.held_constant().build_site(bond_dim, 1, pure_phase=True)
            low, high = site.ln_z_bounds(shape)
            return low / self.sites_per_cell, high / self.sites_per_cell
        if (logs := logarithms(self.held_constant())) is None:
            return UNBOUNDED
        own, steps = logs[0], torch.stack(logs[1:])
        return bounds.lower_bound(own, steps, shape), bounds.upper_bound(own, steps, shape)

    def _here_and_near(self) -> tuple[list[Tensor], list[Tensor]]:
        """The weights, and those with the differentiated couplings moved."""
        self.check_graph()
        here, moves = self.weight_tensors(), any(map(is_tracked, self.named_inputs().values()))
        return here, self.perturbed_copy(1e-3).weight_tensors() if moves else here

    def _shared_matrices(self) -> tuple[list[Tensor], list[Tensor], Rescaling]:
        here, near = map(_matrices, self._here_and_near())
        shares = Rescaling.of(here)
        return shares.applied(here), shares.applied(near), shares

    def _checked_symmetry(self, count: int) -> list[int]:
        given = self.symmetry()
        shift = list(range(count)) if given is None else [int(state) for state in given]
        if sorted(shift) != list(range(count)):
            raise ValueError(f"symmetry must return a permutation of range({count}), not {shift}")
        return shift

    def _checked_spin(self, count: int) -> Tensor | None:
        if (values := self.spin_values()) is None:
            return None
        if not (isinstance(values, Tensor) and values.ndim in (1, 2) and len(values) == count):
            raise ValueError(
                f"{type(self).__name__}.spin_values must return a tensor of {count} rows"
            )
        return in_double(values.detach()).reshape(count, -1).to(self.anisotropy.device)

    def _split(self, link: Tensor, bond: Leg, bond_dim: int | None, order: int) -> Split:
        context = Context(order=order, conserved=False)
        operator = Operator([(Charged(link, (bond, bond.dual)), "ij")], "i", "j", context)
        parts = split(operator, self._state_limit(bond_dim) or len(link), power=1)
        if self.states is None:
            links.warn_if_cut_short(parts.cut, "raise the model's `states`")
        return parts

    def _check_rank(
        self, direction: int, link: Tensor, parts: Split, bond_dim: int | None, shares: Rescaling
    ) -> None:
        """A state of zero weight that gains weight has a derivative that its root cannot hold."""
        rank = parts.cut.rank
        if rank < min(self._state_limit(bond_dim) or len(link), len(link)) and is_tracked(link):
            moved = shares.applied(_matrices(self.perturbed_copy(1e-5).weight_tensors()))[
                1 + direction
            ]
            now, soon = (solvers.singular_values(weight.detach()) for weight in (link, moved))
            if soon[rank] / soon[0] > 100 * max(float(now[rank] / now[0]), 1e-15):
                raise ValueError(
                    "the link weight is singular at these couplings (as at beta = 0), so it has no "
                    "derivative in split form; move them slightly, say to beta = 1e-6"
                )


class _Arm(NamedTuple):
    """The two halves of a link's weight, its states, and whether these halves are equal."""

    back: Tensor
    ahead: Tensor
    leg: Leg
    is_even: bool


def _by_direction(build: Callable[[int], T], here: list[Tensor], near: list[Tensor]) -> list[T]:
    """Directions whose links are equal, and stay so as the couplings move, share one result."""
    found: list[T] = []
    foreseeable = not any(map(is_tracked, near))
    for nu, (link, moved) in enumerate(zip(here[1:], near[1:], strict=True)):
        earlier = range(nu * foreseeable)
        alike = [n for n in earlier if here[1 + n].equal(link) and near[1 + n].equal(moved)]
        found.append(found[alike[0]] if alike else build(nu))
    return found


def _link(parts: Split, is_hermitian: bool) -> Link:
    ahead, back = (half.data for half in parts.halves())
    turn = _multiplet_rotation(back)
    ahead, back = ahead @ turn.conj(), back @ turn
    if is_hermitian and _same(ahead.conj(), back, 1e-7):
        back = (back + ahead.conj()) / 2
        return Link(back.conj(), back, True)
    return Link(ahead, back, False)


def _matrices(weights: list[Tensor]) -> list[Tensor]:
    """The site weight as a diagonal matrix, then the link weight of each direction."""
    site, *steps = map(in_double, weights)
    return [torch.diag(site), *steps]


def _product(a: Tensor, b: Tensor) -> Tensor:
    dtype = torch.promote_types(a.dtype, b.dtype)
    return a.to(dtype) @ b.to(dtype)


def _rotated(weight: Tensor, basis: Tensor) -> Tensor:
    return _product(basis.mH, _product(weight, basis))


def _same(a: Tensor, b: Tensor, tolerance: float) -> bool:
    return bool((a - b).detach().abs().max() <= tolerance * b.detach().abs().max())


def _is_real(matrix: Tensor) -> bool:
    return _same(matrix.real, matrix, _SYMMETRIC_LINK)


def _is_symmetric(weights: list[Tensor], shift: list[int]) -> bool:
    links_are = _is_invariant(weights[1:], shift, _SYMMETRIC_LINK)
    return links_are and _is_invariant(weights[:1], shift, _SYMMETRIC_SITE)


def _is_invariant(weights: list[Tensor], shift: list[int], tolerance: float) -> bool:
    return all(_same(weight[shift][:, shift], weight, tolerance) for weight in weights)
