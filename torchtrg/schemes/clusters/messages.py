"""The messages that close the boxes: a fixed point of belief propagation, but for its slow modes.

Near a transition, belief propagation overrates the order parameter. So the messages may move
along its slow modes, as they would in a field, while its equation still holds for all other modes.
That leaves a family of messages with one coordinate for each slow mode. It runs from an ordered
phase to the symmetric one, and is smooth even where belief propagation itself is critical.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchtrg.diagnostics import TruncationError
from torchtrg.linalg import solvers
from torchtrg.runtime import deadline
from torchtrg.schemes.clusters.cell import Cell
from torchtrg.schemes.clusters.sites import Form
from torchtrg.tensors.constants import vector

# The constants were set by hand, and are checked by the benchmark `clusters`.
# A mode is slow if one iteration leaves more of it than the first share. Boxes forget the others
# within a few orders anyway. Modes that lie closer than the second stay together.
_SLOW, _GAP = 0.3, 0.03
# Newton's method has converged once its step is this short, and has failed after so many.
_SETTLED, _MOST_STEPS = 1e-12, 40


class Linearised(NamedTuple):
    """One iteration of belief propagation near some messages. Each is flattened over the slots.

    Attributes:
        residual: By how much it changes the messages.
        jacobian: How it passes on a change of them.
        unscaled: Projects out of a change the part that only rescales a message.
    """

    residual: Tensor
    jacobian: Tensor
    unscaled: Tensor

    @staticmethod
    def at(site: Form, cell: Cell, messages: Tensor) -> Linearised:
        (count, size), facing = messages.shape, cell.opposite(messages)
        around, overlaps = cell.around_sites(messages), (messages * facing).sum(1)
        # What enters through a slot has left the neighbour through the one facing it.
        pairs = torch.stack([site.pairs(each, cell.legs) for each in around])
        sent = (pairs @ around[:, None, :, :, None]).sum(2)[..., 0] / (around.shape[1] - 1)
        sent = cell.opposite(sent.flatten(0, 1))
        scales = overlaps / (sent * facing).sum(1)
        sources = cell.around_sites(torch.eye(count, dtype=pairs.dtype, device=pairs.device))
        passed = cell.opposite(torch.einsum("cijab,cjs->ciasb", pairs, sources).flatten(0, 1))
        passed = (passed * scales[:, None, None, None]).reshape(count * size, -1)
        along = messages[:, :, None] * (facing / overlaps[:, None])[:, None]
        unscaled = _identity(passed) - torch.block_diag(*along)
        residual = (sent * scales[:, None] - messages).flatten()
        return Linearised(residual, unscaled @ passed @ unscaled, unscaled)

    def straight_on(self, cell: Cell) -> list[float]:
        """For each direction, about how much of a change its links pass on along it."""
        count, size = len(cell.slots), len(self.jacobian) // len(cell.slots)
        rows = torch.einsum("sata->st", self.jacobian.view(count, size, count, size)).real.tolist()
        found = []
        for nu, kind in enumerate(cell.alike):  # a slot stands for all directions of its kind
            entering, leaving = cell.slot(0, 2 * nu), cell.slot(cell.alternates[nu], 2 * nu)
            found.append(rows[leaving][entering] / cell.alike.count(kind))
        return found

    def rates(self) -> list[complex]:
        """The share of each mode that one iteration leaves, by falling real part."""
        if not self.jacobian.isfinite().all():
            raise TruncationError("the messages on a link have become orthogonal")
        rates = solvers.complex_eigenvalues(self.jacobian).tolist()
        return sorted(rates, key=lambda rate: -rate.real)


def count_slow(rates: list[complex]) -> int:
    count = sum(rate.real > _SLOW for rate in rates)
    while count and rates[count - 1].real - rates[count].real < _GAP < rates[count].real:
        count += 1
    return count


@dataclass(frozen=True)
class Family:
    """The family near one member. All its tensors are constants.

    Attributes:
        messages: (slot, state), each of unit length.
        slow: (slot * state, mode), a basis of the slow modes.
        newton: Takes a residual to the step that removes its fast part.
        divide: What `_slow_projector` needs to tell the slow modes from the others.
        step: That which the messages would still have to take.
    """

    cell: Cell
    messages: Tensor
    slow: Tensor
    newton: Tensor
    divide: tuple[float, float, int] | None
    step: Tensor

    @staticmethod
    def near(site: Form, cell: Cell, messages: Tensor, modes: int) -> Family:
        """The member that differs from these messages in the fast modes alone.

        Raises:
            TruncationError: There is none.
        """
        for _ in range(_MOST_STEPS):
            deadline.check()
            family = Family.at(site, cell, messages, modes)
            if (length := float(family.step.norm())) < _SETTLED:
                return family
            messages = family.messages + family.step / max(1, 3 * length)
        raise TruncationError("the messages have no fixed point")

    @staticmethod
    def at(site: Form, cell: Cell, messages: Tensor, modes: int) -> Family:
        messages = messages / torch.linalg.vector_norm(messages, dim=1, keepdim=True)
        near = Linearised.at(site, cell, messages)
        one, divide = _identity(near.jacobian), _divide(near.rates(), modes) if modes else None
        fast = one - _slow_projector(near.jacobian, divide) if divide else one
        slow = solvers.svd(one - fast)[0][:, :modes] if modes else one[:, :0]
        newton = near.unscaled @ fast @ solvers.inverse(one - near.jacobian @ fast)
        step = (newton @ near.residual).view_as(messages)
        return Family(cell, messages, slow, newton, divide, step)

    def member(self, site: Form, coordinates: Tensor, derivatives: int) -> Tensor:
        """These same messages, with so many derivatives in the site and in the coordinates."""
        messages = self.messages + (self.slow @ coordinates).view_as(self.messages)
        # Each pass of Newton's method gives one derivative. It leaves out that the slow modes
        # turn, which is weak, and is made up for by the further passes.
        for _ in range(derivatives and derivatives + 2 * bool(self.divide)):
            residual, jacobian, _ = Linearised.at(site, self.cell, messages)
            if self.divide:
                residual = residual - _slow_projector(jacobian, self.divide) @ residual
            messages = messages + (self.newton @ residual).view_as(messages)
        return messages

    def metric(self) -> Tensor:
        """How the overlaps on the links bend along the slow modes.

        The gradient of ln Z, divided by this, points the way that belief propagation would go.
        """
        cell, modes = self.cell, self.slow.unflatten(0, self.messages.shape)
        links = tuple(cell.alike.count(leg // 2) / len(cell.sublattices) for _, leg in cell.slots)
        overlaps = (self.messages * cell.opposite(self.messages)).sum(1)
        weights = vector(links, torch.float64, overlaps.device) / overlaps
        return torch.einsum("s,sai,saj->ij", weights, modes, cell.opposite(modes))


def _divide(rates: list[complex], modes: int) -> tuple[float, float, int]:
    """A rate between the slow and the fast modes, a scale, and the iterations that these need."""
    if rates[modes - 1].real - rates[modes].real < _GAP / 10:
        raise TruncationError("a slow mode of the messages has met a fast one")
    middle = (rates[modes - 1] + rates[modes]).real / 2
    sizes = [abs(rate - middle) for rate in rates]
    scale = math.sqrt(min(sizes) * max(sizes))
    shifted = (complex(abs(rate.real - middle), rate.imag) / scale for rate in rates)
    error = max(0.1, *(abs((x - 1) / (x + 1)) for x in shifted))  # each iteration squares it
    return middle, scale, math.ceil(math.log2(math.log(1e-17) / math.log(error)))


def _slow_projector(jacobian: Tensor, divide: tuple[float, float, int]) -> Tensor:
    """By Newton's iteration for the sign of a matrix, which has derivatives at equal rates too."""
    (middle, scale, iterations), one = divide, _identity(jacobian)
    sign = (jacobian - middle * one) / scale
    for _ in range(iterations):
        sign = (sign + solvers.inverse(sign)) / 2
    return (one + sign) / 2


def _identity(like: Tensor) -> Tensor:
    return torch.eye(len(like), dtype=like.dtype, device=like.device)
