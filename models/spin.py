"""Nearest-neighbour models of a spin with finitely many states, from their weights."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchtrg import checks
from torchtrg.algebra.autodiff import is_tracked, widened
from torchtrg.algebra.context import Context
from torchtrg.algebra.legs import Charged, Leg
from torchtrg.algebra.operator import Operator
from torchtrg.algebra.site import Site
from torchtrg.algebra.svd import Split, split
from torchtrg.models import bounds, graph, links
from torchtrg.models.base import Model
from torchtrg.models.fourier import fourier_basis
from torchtrg.models.shares import Shares

_SYMMETRIC_LINK = 1e-13
_SYMMETRIC_SITE = 1e-15


class SpinModel(Model):
    """Z = sum over spins s of prod_x site_weight[s_x] prod_nu link_weight(nu)[s_x, s_(x+nu)].

    A subclass passes its couplings to `__init__` by name and implements `link_weight`. The
    weights are always computed in double precision.

    states: the most singular values of the link weight to keep; by default, all that matter.
    """

    def __init__(self, *, states: int | None = None, **options: Any) -> None:
        super().__init__(**options)
        self.states = None if states is None else checks.whole_number("states", states)

    def link_weight(self, direction: int) -> Tensor:
        """A square matrix, from a spin to its forward neighbour. It may be any matrix at all."""
        raise NotImplementedError(f"{type(self).__name__} must implement link_weight(direction)")

    def site_weight(self) -> Tensor | None:
        """A weight for each state of the spin; None for all ones."""
        return None

    def symmetry(self) -> Sequence[int] | None:
        """A permutation of the states. Wherever it leaves the weights alone, it gives charges."""
        return None

    def log_offset(self) -> Tensor | float:
        """What was taken out of the weights to keep them from overflowing, in ln Z per site."""
        return 0.0

    def _state_limit(self, bond_dim: int | None) -> int | None:
        return self.states

    def _build(self, bond_dim: int | None, order: int) -> Site:
        self._check_graph()
        # The derivatives share a symmetry if it survives a move of the couplings that they follow.
        here, near = self._weights(), self._nudged(1e-3)._weights()
        shares = Shares.of(here)
        here, near = shares.applied(here), shares.applied(near)
        foreseeable = not any(map(is_tracked, near))
        shift = self._checked_symmetry(len(here[0]))
        if not _is_invariant(here[1:], shift, _SYMMETRIC_LINK):
            shift = list(range(len(shift)))
        conserved = foreseeable and _is_invariant(near[1:], shift, _SYMMETRIC_LINK)
        conserved = conserved and _is_invariant(near[:1], shift, _SYMMETRIC_SITE)
        basis, bond = fourier_basis(shift, here[0].device)
        real = not any(w.is_complex() for w in here) and (
            not basis.is_complex()
            or (foreseeable and all(_is_real(_rotated(w, basis)) for w in here + near))
        )

        arms, legs, mirrors, even_ends = [], [], [], []
        for direction in range(self.dim):
            link = _rotated(here[1 + direction], basis)
            link = link.real if real else link
            parts = self._split(link, bond, bond_dim, order)
            self._check_rank(direction, link, parts, bond_dim, shares)
            ahead, back = (half.data for half in parts.halves())
            pair = here[1 + direction], near[1 + direction]
            symmetric = foreseeable and all(_same(w.T, w, _SYMMETRIC_LINK) for w in pair)
            even_ends.append(real and symmetric and _same(ahead, back, 1e-7))
            if even_ends[-1] and not basis.is_complex():
                mirrors.append(direction)
                back = ahead
            arms.append((_product(basis.conj(), back), _product(basis, ahead)))
            legs.append(parts.leg)

        back = _product(links.star([arm for arm, _ in arms]), basis)
        ahead = _product(links.star([arm for _, arm in arms]), _product(here[0], basis.conj()))
        if real:
            back, ahead = back.real, ahead.real
        charged = _is_invariant(here[:1], shift, _SYMMETRIC_SITE)
        log_scale = self.log_offset() + shares.log_scale
        site = links.site(back, ahead, log_scale, legs, bond if charged else None, conserved)
        return replace(site, mirrors=tuple(mirrors), balanced=all(even_ends))

    def _weights(self) -> list[Tensor]:
        """The site weight as a diagonal matrix, then the link weight of each direction."""
        name, device = type(self).__name__, self.anisotropy.device
        weights = [self.link_weight(direction) for direction in range(self.dim)]
        if not all(isinstance(w, Tensor) and w.shape == (len(weights[0]),) * 2 for w in weights):
            raise ValueError(f"{name}.link_weight must return square tensors of one size")
        count, site = len(weights[0]), self.site_weight()
        site = weights[0].new_ones(count) if site is None else site
        if not isinstance(site, Tensor) or site.shape != (count,):
            raise ValueError(f"{name}.site_weight must return a tensor of {count} weights")
        weights = [widened(w).to(device) for w in (torch.diag(site), *weights)]
        if not all(w.detach().isfinite().all() and w.detach().any() for w in weights):
            raise ValueError(
                f"the weights of {name} are not finite, or vanish, at these couplings; take a "
                "constant out of the exponent and return it from log_offset"
            )
        return weights

    def _check_graph(self) -> None:
        """Raise if autograd misses how the weights change with a differentiated coupling."""
        for name, value in self._inputs().items():
            if not is_tracked(value):
                continue
            constant, cause = self._nudged(0.0), None
            try:
                probe = partial(constant._small_lattices, name)
                if graph.follows(probe, value, constant._precision()):
                    continue
            except RuntimeError as error:
                if not graph.comes_from_numpy(error):
                    raise
                cause = error
            raise ValueError(
                f"the weights of {type(self).__name__} change with {name} in a way that autograd "
                f"cannot follow, so derivatives would be wrong; {graph.REMEDY}"
            ) from cause

    def _precision(self) -> float:
        """That of the weights as the subclass gives them, which may be in single precision."""
        self._weights()  # raises unless they are tensors
        given = [*map(self.link_weight, range(self.dim)), self.site_weight(), self.anisotropy]
        kinds = (torch.result_type(weight, 1.0) for weight in given if weight is not None)
        return max(torch.finfo(kind).eps for kind in kinds)

    def _shifted(self, name: str, shift: Tensor | float) -> SpinModel:
        return self._replaced({name: getattr(self, name) + shift})

    def _small_lattices(self, name: str, shift: Tensor) -> Tensor:
        """ln Z of helical lattices of two and three sites, summed, with one coupling shifted.

        Unlike single weights, it does not depend on how the model scales or discretises them.
        """
        model = self._shifted(name, shift)
        weights = model._weights()
        shares = Shares.of(weights)
        site, *steps = shares.applied(weights)
        peaks = [weight.detach().abs().max() for weight in (site, *steps)]
        ring = math.prod((w / peak for w, peak in zip(steps, peaks[1:], strict=True)), start=1)
        ring = site.diagonal()[:, None] / peaks[0] * ring
        traces = (ring * ring.T).sum(), (ring @ ring * ring.T).sum()
        # A lattice that the weights frustrate completely has nothing to tell.
        per_site = torch.stack(peaks).log().sum() + model.log_offset() + shares.log_scale
        logs = [z.abs().log() / n + per_site for n, z in enumerate(traces, start=2) if z != 0]
        return sum(logs, torch.zeros_like(per_site)).real

    def _logarithms(self) -> tuple[Tensor, Tensor] | None:
        """Those of the site weight with the offset, and of the links; None unless all are real."""
        site, *steps = (weight.detach() for weight in self._weights())
        if any(w.is_complex() or w.min() < 0 for w in (site, *steps)):
            return None
        offset = torch.as_tensor(self.log_offset(), dtype=site.dtype, device=site.device)
        return site.diagonal().log() + offset.detach(), torch.stack(steps).log()

    def _ln_z_bounds(self, shape: Sequence[int], bond_dim: int) -> tuple[float, float]:
        if (logs := self._constant()._logarithms()) is None:
            return -math.inf, math.inf
        return bounds.lower_bound(*logs, shape), bounds.upper_bound(*logs, shape)

    def _derivative_range(self, name: str, order: int, volume: int) -> tuple[float, float]:
        model, value = self._constant()._nudged(0.0), self.couplings[name].item()
        step = 1e-2 * min(max(abs(value), 1e-2), 1.0)
        try:
            logs = [model._shifted(name, k * step)._logarithms() for k in (-1, 0, 1)]
        except (ValueError, ArithmeticError):  # the edge of the model's domain
            return -math.inf, math.inf
        return bounds.derivative_range(logs, value.real, step, order, volume)

    def _depends_on(self, name: str) -> bool:
        with torch.inference_mode(False), torch.enable_grad():
            model = self._constant()._nudged(0.0)
            # Another coupling that is zero may hide this one, so all of them move first.
            model = model._mapped(lambda value: value + graph.STEP)
            here, there = model._weights(), (moved := model._shifted(name, 0.1))._weights()
        same = all(a.shape == b.shape and a.equal(b) for a, b in zip(here, there, strict=True))
        return not same or bool(model.log_offset() != moved.log_offset())

    def _nudged(self, distance: float) -> SpinModel:
        """A constant model whose differentiated couplings have moved, each by its own amount."""
        moves = (distance * (1 + math.sin(n) / 2) for n in itertools.count(1))

        def moved(value: Tensor) -> Tensor:
            steps = [next(moves) * is_tracked(value) for _ in range(value.numel())]
            return value.detach() + torch.tensor(
                steps, device=value.device, dtype=value.dtype
            ).view(value.shape)

        return self._mapped(moved)

    def _checked_symmetry(self, count: int) -> list[int]:
        given = self.symmetry()
        shift = list(range(count)) if given is None else [int(state) for state in given]
        if sorted(shift) != list(range(count)):
            raise ValueError(f"symmetry must return a permutation of range({count}), not {shift}")
        return shift

    def _split(self, link: Tensor, bond: Leg, bond_dim: int | None, order: int) -> Split:
        context = Context(order=order, conserved=False)
        operator = Operator([(Charged(link, (bond, bond.dual)), "ij")], "i", "j", context)
        parts = split(operator, self._state_limit(bond_dim) or len(link), power=1)
        if self.states is None:
            links.warn_if_cut_short(parts.cut, "raise the model's `states`")
        return parts

    def _check_rank(
        self, direction: int, link: Tensor, parts: Split, bond_dim: int | None, shares: Shares
    ) -> None:
        """A state of zero weight that gains weight has a derivative that its root cannot hold."""
        rank = parts.cut.rank
        if rank < min(self._state_limit(bond_dim) or len(link), len(link)) and is_tracked(link):
            moved = shares.applied(self._nudged(1e-5)._weights())[1 + direction]
            now, soon = (torch.linalg.svdvals(weight.detach()) for weight in (link, moved))
            if soon[rank] / soon[0] > 100 * max(float(now[rank] / now[0]), 1e-15):
                raise ValueError(
                    "the link weight is singular at these couplings (as at beta = 0), so it has no "
                    "derivative in split form; move them slightly, say to beta = 1e-6"
                )


def _product(a: Tensor, b: Tensor) -> Tensor:
    dtype = torch.promote_types(a.dtype, b.dtype)
    return a.to(dtype) @ b.to(dtype)


def _rotated(weight: Tensor, basis: Tensor) -> Tensor:
    return _product(basis.mH, _product(weight, basis))


def _same(a: Tensor, b: Tensor, tolerance: float) -> bool:
    return bool((a - b).detach().abs().max() <= tolerance * b.detach().abs().max())


def _is_real(matrix: Tensor) -> bool:
    return _same(matrix.real, matrix, _SYMMETRIC_LINK)


def _is_invariant(weights: list[Tensor], shift: list[int], tolerance: float) -> bool:
    return all(_same(weight[shift][:, shift], weight, tolerance) for weight in weights)
