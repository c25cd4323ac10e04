"""The levels of a slice in each sector of charge, and what other runs say of them."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchtrg.diagnostics import collected
from torchtrg.measure.problem import RUN_FAILURES
from torchtrg.measure.slices import momenta
from torchtrg.measure.slices.blocks import (
    blocks,
    gu_wen_ratio,
    site_tensor,
    transfer_matrix,
    with_fewer_states,
    with_frames,
)
from torchtrg.measure.slices.rings import Ring, Sectors, Vacuum, by_modulus, in_sectors
from torchtrg.models import Model
from torchtrg.models.shared.inputs import ModelLike, on_lattice, site_of
from torchtrg.schemes.protocol import BaseScheme, Record, Snapshot
from torchtrg.schemes.protocol.twists import checked_twist
from torchtrg.tensors.legs import reduced
from torchtrg.tensors.site import Boundary, Site

RESOLVED = 1e4
"""An eigenvalue must exceed round-off by this factor, and so have four digits."""
# A level below this scaling dimension counts as one more ground state: its drift is taken beside
# this, and it gives no velocity. Set by hand, below the 1/8 of Ising's spin.
_GROUND_STATE = 0.05
# The lowest level with a spin lies below this dimension: it is a current, or the derivative of the
# lowest field. Higher levels have phases that only the truncation gave them.
_FIRST_WITH_A_SPIN = 1.5

# A central charge below this is no noise of the truncation: a twist of Z_3 gives -0.8.
_FRUSTRATED = -0.1


@dataclass(frozen=True)
class Slice:
    """A periodic slice, as one scheme has blocked it.

    Attributes:
        twist: An angle for each direction, or None.
        blocks: The cubic blocks of side 1, 2, 4, ... In a plane the slice is two of the last side
            by side, which costs less than a step and spares a truncation. Otherwise it is one.
    """

    site: Site
    scheme: BaseScheme
    twist: Tensor | None
    blocks: Sequence[Snapshot]

    @staticmethod
    @torch.no_grad()
    def of(model: ModelLike, scheme: BaseScheme, size: int, twist: Any = None) -> Slice:
        model = on_lattice(model, (size,) * model.dim) if isinstance(model, Model) else model
        site = site_of(model, scheme.bond_dim, scheme.derivative_order)
        if site.boundary is Boundary.NO_FLUX:
            raise ValueError(
                "spectrum needs a plain periodic slice, which gauge fields in three dimensions do "
                "not have; take a gap from how ln Z depends on the length of time"
            )
        twist, scheme = _in_space(twist, site), scheme.with_options(symmetry=True)
        flow = blocks(site, site.dim, scheme, size // 2 if site.dim == 2 else size)
        return Slice(site, scheme, twist, list(flow))

    @property
    def duration(self) -> int:
        return 2 ** (len(self.blocks) - 1)

    @property
    def size(self) -> int:
        return self.duration * (2 if self.site.dim == 2 else 1)

    @property
    def record(self) -> Record:
        return self.blocks[-1].record

    @property
    def like(self) -> Tensor:
        """A real number of the model's precision, on its device."""
        return self.site.log_scale.detach().real

    @cached_property
    def ring(self) -> Ring:
        return Ring(site_tensor(self.blocks[-1]), self.site.boundary is Boundary.FERMIONIC)

    @cached_property
    def narrower(self) -> Slice | None:
        return replace(self, blocks=self.blocks[:-1]) if self.size > 2 else None

    # The levels

    @cached_property
    def vacuum(self) -> Vacuum:
        return Vacuum.of(self._untwisted)

    @cached_property
    def levels(self) -> Sectors:
        """The eigenvalues that are resolved, over that of the vacuum."""
        every = self._untwisted
        if self.site.dim == 2 and self._angle != self.ring.vacuum_twist:
            every = self.ring.eigenvalues(self._angle)
        elif self.site.dim != 2 and self.twist is not None:
            every = self._of_one_block(self.twist)
        floor = max(
            RESOLVED * torch.finfo(self.like.dtype).eps, min(self.record.discarded, 0.1) ** 2
        )
        floor *= abs(self.vacuum.eigenvalue.item())
        return {q: x[x.abs() >= floor] / self.vacuum.eigenvalue for q, x in every.items()}

    def in_order(self, by_sector: Sectors) -> Tensor:
        """A value for each of the `levels`, from the lowest level up."""
        charges = sorted(
            self.levels, key=lambda charge: (charge != self.vacuum.charge, abs(charge))
        )
        moduli = torch.cat([self.levels[charge].abs() for charge in charges]).clamp(
            max=1 if self.twist is None and not self._is_fermionic else math.inf
        )
        order = moduli.argsort(descending=True, stable=True)
        return torch.cat([by_sector[charge] for charge in charges])[order]

    @cached_property
    def gu_wen(self) -> Tensor:
        if not self._is_fermionic:
            return gu_wen_ratio(transfer_matrix(self.blocks[-1]).data)
        sectors = replace(self.ring, count=1).sectors(self.ring.vacuum_twist)
        return gu_wen_ratio(torch.block_diag(*sectors.values())).to(self.like)

    @cached_property
    def casimir(self) -> Tensor:
        """The central charge times the velocity."""
        return self.ring.casimir().to(self.like)

    @cached_property
    def is_frustrated(self) -> bool:
        """Whether a ring along space or time holds a wall, or a twist, that the order forces in."""
        return self.size > 2 and any(r.casimir() < _FRUSTRATED for r in (self.ring, self._turned))

    @cached_property
    def _turned(self) -> Ring:
        return self.ring.turned()

    @cached_property
    def velocity(self) -> float:
        """Im tau, where a step in time is tau times a step in space, as complex numbers.

        A level's energy along time over that along space is |tau|^2. Re tau is not 0 on a sheared
        lattice, such as the triangular one, where it turns the eigenvalues of levels with a spin.
        """
        turned = self._turned.eigenvalues(self.ring.vacuum_twist)
        both, floor = (self._untwisted, turned), RESOLVED * torch.finfo(self.like.dtype).eps
        modulus = self.ring.block.legs[0].modulus
        for ratios in zip(*(_balanced(levels, modulus) for levels in both), strict=False):
            if min(ratios) < floor:
                break
            first, second = (-math.log(ratio) / math.pi for ratio in ratios)
            if first * second > _GROUND_STATE**2:  # the lowest level is the most exact
                stretch = math.sqrt(first / second)
                shear = _shear(both[stretch > 1], min(stretch, 1 / stretch))
                return stretch * math.sqrt(1 - shear**2)
        return 1.0  # far from a critical point

    # What other runs say

    def of_labels(self, name: str) -> Tensor:
        """One of the attributes of `momenta.Label`, from the lowest level up."""
        labels, new = self._labels.items(), self.like.new_tensor
        return self.in_order({q: new([getattr(one, name) for one in own]) for q, own in labels})

    @cached_property
    def drift(self) -> Tensor:
        others = self.coarser, self.narrower
        coarser, narrower = ({} if other is None else other.energies for other in others)
        velocities = [other.velocity for other in others if other and self.site.dim == 2]
        of_velocity = sum(abs(other / self.velocity - 1) for other in velocities)
        of_velocity += 1.0 if self.site.dim == 2 and self.is_frustrated else 0.0
        least, found = _GROUND_STATE * 2 * math.pi / self.size, {}
        for charge, own in self.energies.items():
            # The charge of the vacuum can grow with the size.
            there = charge + (self.narrower or self).vacuum.charge - self.vacuum.charge
            other, half = _padded(coarser.get(charge), own), _padded(narrower.get(there), own)
            as_dimension = (own - half / 2).abs() + of_velocity * own.abs()
            with_size = torch.minimum((own - half).abs(), as_dimension)
            found[charge] = ((own - other).abs() + with_size) / own.abs().clamp(min=least)
        return self.in_order(found)

    @cached_property
    @torch.no_grad()
    def _labels(self) -> dict[int, list[momenta.Label]]:
        with collected():
            *_, last = blocks(self.site, 2, with_frames(self.scheme), self.duration, True)
        assert last.traits.time_frames is not None
        ring = replace(self.ring, block=site_tensor(last))
        return momenta.labelled(ring, last.traits.time_frames(last.state), self._angle, self.levels)

    @cached_property
    def coarser(self) -> Slice | None:
        """The slice at the next smaller bond dimension, if that gives one."""
        if not self.record.discarded:
            return self
        with suppress(*RUN_FAILURES), collected():
            for smaller, _ in with_fewer_states(self.scheme, self.site.dim):
                return Slice.of(self.site, smaller, self.size, self.twist)
        return None

    @property
    def energies(self) -> Sectors:
        return {q: -values.abs().log() / self.duration for q, values in self.levels.items()}

    @property
    def _is_fermionic(self) -> bool:
        return self.site.boundary is Boundary.FERMIONIC

    @cached_property
    def _angle(self) -> float:
        """The twist of a ring, to double precision if it is a multiple of pi or one of Z_N."""
        angle = 0.0 if self.twist is None else self.twist[0].item()
        unit = 2 * math.pi / (self.site.factors[0].legs[0].modulus or 2)
        return nearest if abs((nearest := unit * round(angle / unit)) - angle) < 1e-6 else angle

    @cached_property
    def _untwisted(self) -> Sectors:
        if self.site.dim == 2:
            return self.ring.eigenvalues(self.ring.vacuum_twist)
        return self._of_one_block(None)

    def _of_one_block(self, twist: Tensor | None) -> Sectors:
        sectors = in_sectors(transfer_matrix(self.blocks[-1], twist))
        return {charge: by_modulus(matrix) for charge, matrix in sectors.items()}


def _balanced(eigenvalues: Sectors, modulus: int) -> list[float]:
    """The moduli over the vacuum's, falling. Each is averaged with that of the opposite charge.

    That cancels a chemical potential.
    """
    vacuum, found = Vacuum.of(eigenvalues), []
    for charge, values in eigenvalues.items():
        opposite = eigenvalues.get(reduced(2 * vacuum.charge - charge, modulus), values[:0])
        pairs = zip(values.tolist(), opposite.tolist(), strict=False)
        found += [math.sqrt(abs(one * other)) for one, other in pairs]
    return sorted((each / abs(vacuum.eigenvalue.item()) for each in found), reverse=True)


def _shear(eigenvalues: Sectors, stretch: float) -> float:
    """|Re tau| / |tau|, from a ring whose |tau| is `stretch`, and at most 1.

    The lowest level with a spin has the spin 1, and so the phase pi Re tau.
    """
    vacuum = Vacuum.of(eigenvalues).eigenvalue
    levels = torch.cat([values / vacuum for values in eigenvalues.values()])
    low = levels[levels.abs() > math.exp(-math.pi * _FIRST_WITH_A_SPIN * stretch)]
    turns = low[low.abs().argsort(descending=True)].angle().abs() / (math.pi * stretch)
    return next((turn for turn in turns.tolist() if _GROUND_STATE < turn < 1 - _GROUND_STATE), 0.0)


def _padded(values: Tensor | None, like: Tensor) -> Tensor:
    """As many of the values as `like` has; infinite where there are too few."""
    missing = torch.full_like(like, math.inf)
    return missing if values is None else torch.cat([values, missing])[: len(like)]


def _in_space(twist: Any, site: Site) -> Tensor | None:
    """An angle for each direction, from one for each direction of space."""
    if twist is None:
        return None
    is_number = isinstance(twist, numbers.Real) or getattr(twist, "ndim", 1) == 0
    angles = [twist] if is_number else list(twist)
    if len(angles) == site.dim and angles[-1] == 0:  # as a scheme takes it
        angles.pop()
    if len(angles) != site.dim - 1:
        raise ValueError(f"twist needs {site.dim - 1} angles here, one for each direction of space")
    return checked_twist([*angles, 0.0], site, ()) if any(angles) else None
