"""The boundaries that environments grow from: one for each phase that might be the stable one.

An environment settles in whichever phase its boundary favours, metastable or not, and on too small
a cell it cannot hold an order that doubles it. So belief propagation, which is an environment of
one state, first lists the phases. It runs from many random boundaries, on cells of growing size.
"""

from __future__ import annotations

import cmath
from typing import NamedTuple

import torch
from torch import Tensor

from torchtrg.environments.cell import Cell
from torchtrg.environments.corners import Environment
from torchtrg.environments.planes import in_views

_SEED = 19350703
_FIRST_ITERATIONS, _MOST_ITERATIONS = 12, 150
_COSTLY, _ALIKE = 5e7, 0.999
_NEARLY, _EXACT = 1e-3, 1e-9
_ORTHOGONAL = 1e-6
_UNDAMPED = 3
_SAME_VALUE = 1e-8
_MOST_PHASES = 3
_NUDGE = 1e-3
_LEAN = 0.1


class _Value(NamedTuple):
    """ln Z per four sites, and how far the messages still moved, which bounds its error."""

    log: complex
    change: float

    def equals(self, other: _Value, tolerance: float) -> bool:
        gap, blur = self.log - other.log, 4 * (self.change + other.change)
        return abs(gap.real) < 1 and abs(cmath.exp(gap) - 1) < tolerance + blur


def first_environments(tensor: Tensor) -> list[Environment]:
    """The likeliest phases of a whole tensor, best first, and then its most symmetric boundary."""
    random = torch.Generator().manual_seed(_SEED)

    def noise(*shape: int) -> Tensor:
        drawn = torch.randn(shape, generator=random, dtype=tensor.dtype, device="cpu")
        return drawn.to(tensor.device)

    cells, size = _cells(tensor), len(tensor)
    found: list[tuple[_Value, Cell, Tensor]] = []
    for cell in cells:
        # On the smallest cell, enough to find the one among equal states that a field prefers.
        count = 12 * size if cell == cells[0] else 8
        messages = noise(len(cell), size, count)
        if count * size**4 > _COSTLY:
            messages = _distinct(_propagated(tensor, cell, messages, _FIRST_ITERATIONS)[0])
        messages, values = _propagated(tensor, cell, messages)
        for place in sorted(values, key=lambda place: -values[place].log.real):
            if not any(values[place].equals(other, _SAME_VALUE) for other, _, _ in found):
                found.append((values[place], cell, messages[..., place]))
    found.sort(key=lambda phase: -phase[0].log.real)
    phases = []
    if found:  # one that stands only because its cell forbids the order is no phase
        spread = torch.stack([messages[cells[-1].among(cell)] for _, cell, messages in found], 2)
        _, values = _propagated(tensor, cells[-1], spread + _NUDGE * noise(*spread.shape))
        stable = [n for n, value in values.items() if value.equals(found[n][0], _NUDGE**2)]
        phases = [found[place][1:] for place in stable[:_MOST_PHASES]]

    # Belief propagation orders too early. This boundary leans so little that it orders if it must.
    cell, lean = phases[0] if phases else (cells[-1], _unit(noise(1, size)))
    legs = in_views(tensor, cell).movedim(2, 1).flatten(2)
    leading = torch.linalg.eigh(legs @ legs.mH).eigenvectors[..., -1].conj()
    phases.append((cell, _in_phase(leading, lean) + _LEAN * lean))
    return [Environment.of_boundary(cell, boundary[:, None]) for cell, boundary in phases]


def free_environment(tensor: Tensor, start: Tensor) -> Environment:
    """That of a boundary which favours no state, for a tensor whose entries are its weights."""
    cell = _cells(tensor)[0]
    messages, _ = _propagated(tensor, cell, start.expand(len(cell), -1)[..., None])
    return Environment.of_boundary(cell, messages.mT)


def _cells(tensor: Tensor) -> list[Cell]:
    """From the most symmetric that the tensor allows to the most general."""
    turned = in_views(tensor, Cell(1, 4))
    turns = next(
        (k for k in (1, 2) if torch.dist(turned[k], tensor) <= 1e-13 * tensor.norm()),
        4,
    )
    return list(dict.fromkeys([Cell(1, turns), Cell(1, 4), Cell(2, turns), Cell(2, 4), Cell(4, 4)]))


def _propagated(
    tensor: Tensor, cell: Cell, messages: Tensor, iterations: int = _MOST_ITERATIONS
) -> tuple[Tensor, dict[int, _Value]]:
    """messages: (view, state, start), from above. With the values of those that converge."""
    size = len(tensor)
    sites = in_views(tensor, cell).reshape(len(cell), size**2, size**2).mT

    def passed_down(messages: Tensor) -> Tensor:
        pairs = (messages[cell.unturned][:, :, None] * messages[:, None]).flatten(1, 2)
        rest = (sites @ pairs).unflatten(1, (size, size))
        return (rest * messages[cell.turned][:, :, None]).sum(1)

    for iteration in range(iterations):
        new = _in_phase(_unit(passed_down(messages)[cell.above]), messages)
        changes = (new - messages).abs().amax((0, 1))
        # The first steps sharpen a random boundary. Then damping ends its swings.
        messages = new if iteration < _UNDAMPED else _unit(3 * new + messages)
        if changes.nan_to_num(0).max() < _EXACT:
            break
    whole = (passed_down(messages) * messages[cell.opposite]).sum(1)
    links = (messages * messages[cell.facing]).sum(1)
    ratios = whole / (links * links[cell.turned])
    values = (ratios[:: cell.turns].prod(0) ** (4 // cell.sites)).to(torch.complex128).log()
    usable = (changes < _NEARLY) & values.isfinite() & (links.abs().amin(0) > _ORTHOGONAL)
    every = list(map(_Value, values.tolist(), changes.tolist()))
    return messages, {place: every[place] for place in usable.nonzero()[:, 0].tolist()}


def _distinct(messages: Tensor) -> Tensor:
    """Without the starts that have come close to an earlier one."""
    overlaps = (messages.mH @ messages).abs().amin(0)
    return messages[..., ~(overlaps > _ALIKE).triu(1).any(0)]


def _in_phase(messages: Tensor, others: Tensor) -> Tensor:
    phase = (messages.conj() * others).sum(1, keepdim=True).sgn()
    return messages * torch.where(phase == 0, 1, phase)


def _unit(messages: Tensor) -> Tensor:
    return messages / torch.linalg.vector_norm(messages, dim=1, keepdim=True)
