"""ln Z per site up to some order, with the messages at which that sum is stationary.

If the boxes were infinite, their boundary would not matter. So the best messages are those that
the sum depends on least.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchtrg.diagnostics import TruncationError
from torchtrg.linalg import solvers
from torchtrg.runtime.context import Context
from torchtrg.schemes.clusters import blocks
from torchtrg.schemes.clusters.blocks import Sizes
from torchtrg.schemes.clusters.cell import Cell
from torchtrg.schemes.clusters.link_states import kept_states, links_of
from torchtrg.schemes.clusters.messages import Family
from torchtrg.schemes.clusters.sites import Closings, Form, form_of
from torchtrg.schemes.protocol import Shape
from torchtrg.tensors.autodiff import off_graph, variation

# The constants were set by hand, and are checked by the benchmark `clusters`.
# The messages have converged once their step is this short. The last step leaves far less.
_STATIONARY = 1e-6
# A longer step could pass a phase by, and more steps are a sign that there is none.
_LONGEST_STEP, _MOST_STEPS = 0.05, 40
# A direction in which the sum bends less is flat, as along a broken continuous symmetry.
_FLAT = 1e-6


class Stationary(NamedTuple):
    """What `Expansion.stationary` finds.

    Attributes:
        stride: The last step of the messages over the force on them, for the next search.
        evaluations: How often the sum was computed.
        residual: The length of the last step.
    """

    messages: Tensor
    ln_z: complex
    stride: float
    evaluations: int
    residual: float


@dataclass(frozen=True)
class Expansion:
    """The sum over the boxes of the first orders, for one phase.

    Attributes:
        tensors: Those of the site, and `is_real` whether the site is real although they are not.
        modes: How many slow modes the messages can move along.
        sizes: For each order from 1, the states on the links; None for all.
    """

    tensors: Mapping[str, Tensor]
    is_real: bool
    shape: Shape
    cell: Cell
    modes: int
    sizes: Sequence[Sizes | None]
    context: Context

    @property
    def site(self) -> Form:
        return form_of(self.tensors, self.is_real)

    def family(self, messages: Tensor) -> Family:
        return Family.near(self.site, self.cell, messages, self.modes)

    def stationary(self, messages: Tensor, stride: float) -> Stationary:
        """From nearby messages, by secants, which go where belief propagation would.

        So they end in a stable phase, unless they start in a symmetric one.

        Raises:
            TruncationError: They do not converge.
        """
        family, last = self.family(messages), None
        if not self.modes:
            return Stationary(family.messages, _checked(self.at(family.messages, 0)), stride, 1, 0)
        for count in range(1, _MOST_STEPS + 1):
            with torch.enable_grad():
                place = _origin(family).requires_grad_()
                ln_z = self.at(family.member(self.site, place, 1), 1)
                (slope,) = torch.autograd.grad(ln_z.real, place)
            value = _checked(ln_z)
            force = (
                family.slow @ solvers.least_squares(family.metric(), slope.conj()[:, None])[:, 0]
            )
            if last is not None:
                fall = torch.vdot(last[0], last[1] - force).item()
                stride = float(last[0].norm()) ** 2 / fall if fall.real > 0 else 2 * stride
            length = abs(stride) * float(force.norm())
            step = force * stride * min(1, _LONGEST_STEP / (length or 1))
            moved = self.family(family.messages + step.view_as(family.messages))
            if length < _STATIONARY:
                return Stationary(moved.messages, value, abs(stride), count, length)
            family, last = moved, (step, force)
        raise TruncationError("no messages make the sum over the boxes stationary")

    def ln_z(self, messages: Tensor, derivatives: int) -> Tensor:
        """The sum at its stationary messages, with so many derivatives in the `tensors`."""

        def constants(*values: Tensor) -> tuple[Family, list[Tensor]]:
            bare = replace(self, tensors=dict(zip(self.tensors, values, strict=True)))
            family = Family.at(bare.site, self.cell, messages, self.modes)
            # The first derivative does not feel the messages move. A phase of Z does, slightly.
            moves = self.modes and derivatives > (not messages.is_complex())
            return family, bare.response(family) if moves else []

        family, response = off_graph(constants, *self.tensors.values())
        place = _origin(family)
        if response:
            changes = map(_as_real, map(variation, self.tensors.values()))
            moved = sum(map(torch.matmul, response, changes), _as_real(place))
            place = torch.complex(*moved.chunk(2)) if place.is_complex() else moved
        return self.at(family.member(self.site, place, derivatives), derivatives)

    def response(self, family: Family) -> list[Tensor]:
        """How the stationary coordinates move with each of the tensors, all as real numbers."""
        with torch.enable_grad():
            leaves = {name: x.clone().requires_grad_() for name, x in self.tensors.items()}
            own, place = replace(self, tensors=leaves), _origin(family).requires_grad_()
            ln_z = own.at(family.member(own.site, place, 2), 2)
            (slopes,) = torch.autograd.grad(ln_z.real, place, create_graph=True)
            inputs = [place, *leaves.values()]
            rows = [
                torch.autograd.grad(s, inputs, retain_graph=True, materialize_grads=True)
                for s in _as_real(slopes)
            ]
        hessian, *mixed = (
            torch.stack(list(map(_as_real, each))) for each in zip(*rows, strict=True)
        )
        values, vectors = solvers.eigh((hessian + hessian.T) / 2)
        inverse = torch.where(values.abs() > _FLAT, -1 / values, 0)
        return [(vectors * inverse) @ vectors.T @ each for each in mixed]

    def at(self, messages: Tensor, derivatives: int) -> Tensor:
        """The sum at any messages. So many derivatives pass through the cuts of the links."""
        cell, site, whole = self.cell, self.site, (messages.shape[1],) * len(self.shape)
        by_order = [sizes or whole for sizes in self.sizes]
        links = links_of(site, cell, self.shape, messages) if set(by_order) - {whole} else {}
        # With an overlap of 1 on every link and a site of 1, the Z of a box is near 1 too.
        overlaps = (messages * cell.opposite(messages)).sum(1)
        rows = zip(messages, overlaps, cell.slots, strict=True)
        messages = torch.stack([m if leg % 2 else m / overlap for m, overlap, (_, leg) in rows])
        around = cell.around_sites(messages)

        @cache
        def closings(sizes: Sizes, sublattice: int) -> Closings:
            kept = states(sizes)
            legs = (kept.get(cell.slot(sublattice, leg)) for leg in range(2 * len(sizes)))
            return Closings(site, around[sublattice], list(legs))

        @cache
        def states(sizes: Sizes) -> dict[int, Tensor]:
            return kept_states(links, cell, sizes, derivatives)

        def scaled(sizes: Sizes, sublattice: int, is_open: tuple[bool, ...]) -> Tensor:
            return closings(sizes, sublattice)(is_open) / norms[sublattice]

        norms = [closings(whole, c)((False,) * 2 * len(whole)) for c in cell.sublattices]
        product = reduce(torch.mul, norms)
        ln_z = (product if product.is_complex() else product.abs()).log() / len(norms)
        for number, sizes in enumerate(by_order, start=1):
            plan = blocks.plan(self.shape, number, cell, sizes)
            ln_z = ln_z + plan.ln_z(partial(scaled, sizes), self.context)
        return ln_z


def _origin(family: Family) -> Tensor:
    return family.slow.new_zeros(family.slow.shape[1])


def _as_real(tensor: Tensor) -> Tensor:
    flat = tensor.flatten()
    return torch.cat([flat.real, flat.imag]) if flat.is_complex() else flat


def _checked(ln_z: Tensor) -> complex:
    if not ln_z.isfinite():
        raise TruncationError("the Z of a box is zero or negative")
    return ln_z.item()
