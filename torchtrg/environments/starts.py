"""The boundaries that environments grow from: one for each phase that might be the stable one.

An environment settles in whichever phase its boundary favours, metastable or not, and on too small
a cell it cannot hold an order that doubles it. So belief propagation, which is an environment of
one state, first lists the phases. It runs from many random boundaries, on cells of growing size.

The constants were set by hand, and are checked by `scripts/check_random_models.py --infinite`.
"""

from __future__ import annotations

import cmath
from typing import NamedTuple

import torch
from torch import Tensor

from torchtrg.environments.belief import in_phase, propagated, unit
from torchtrg.environments.corners import Environment
from torchtrg.environments.planes import in_views, pick
from torchtrg.environments.unit_cell import UnitCell
from torchtrg.linalg import solvers

_SEED = 19350703
# More iterations cost time on every run; with fewer, a phase near its transition is missed.
_MOST_ITERATIONS = 150
# Where an iteration of all starts takes more multiplications than `_COSTLY`, those whose overlap
# exceeds `_ALIKE` after `_FIRST_ITERATIONS` go on as one. That saves time, and may lose a phase.
_COSTLY, _ALIKE, _FIRST_ITERATIONS = 5e7, 0.999, 12
# A start is of no use if it still moves by more, or if the two messages on a link overlap by less.
_UNCONVERGED, _ORTHOGONAL = 1e-3, 1e-6
# Starts whose ln Z differ by less are one phase. Less would count converged starts twice.
_SAME_VALUE = 1e-8
# Each phase costs a run at the smallest size.
_MOST_PHASES = 3
# The noise that a phase must survive. Less would take too long to grow where it is unstable.
_NOISE = 1e-3
# The share of the likeliest order in the symmetric boundary. With less, an ordered phase would be
# slow to leave the symmetric state; with more, this start would only repeat the ordered one.
_SYMMETRY_BREAKING = 0.1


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
    found: list[tuple[_Value, UnitCell, Tensor]] = []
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
        _, values = _propagated(tensor, cells[-1], spread + _NOISE * noise(*spread.shape))
        stable = [n for n, value in values.items() if value.equals(found[n][0], _NOISE**2)]
        phases = [found[place][1:] for place in stable[:_MOST_PHASES]]

    # Belief propagation orders too early. This boundary is so nearly symmetric that it orders only
    # if it must.
    cell, ordered = phases[0] if phases else (cells[-1], unit(noise(1, size, 1))[..., 0])
    legs = in_views(tensor, cell).movedim(2, 1).flatten(2)
    leading = solvers.eigh(legs @ legs.mH)[1][..., :1].conj()
    symmetric = in_phase(leading, ordered[..., None])[..., 0]
    phases.append((cell, symmetric + _SYMMETRY_BREAKING * ordered))
    return [Environment.of_boundary(cell, boundary[:, None]) for cell, boundary in phases]


def free_environment(tensor: Tensor, start: Tensor) -> Environment:
    """That of a boundary which favours no state, for a tensor whose entries are its weights."""
    cell = _cells(tensor)[0]
    messages, _ = _propagated(tensor, cell, start.expand(len(cell), -1)[..., None])
    return Environment.of_boundary(cell, messages.mT)


def _cells(tensor: Tensor) -> list[UnitCell]:
    """From the most symmetric that the tensor allows to the most general."""
    turned = in_views(tensor, UnitCell(1, 4))
    is_same = [torch.dist(turned[k], tensor) <= 1e-13 * tensor.norm() for k in (1, 2)]
    turns = 1 if is_same[0] else 2 if is_same[1] else 4
    sizes = dict.fromkeys([(1, turns), (1, 4), (2, turns), (2, 4), (4, 4)])
    return [UnitCell(*pair) for pair in sizes]


def _propagated(
    tensor: Tensor, cell: UnitCell, messages: Tensor, iterations: int = _MOST_ITERATIONS
) -> tuple[Tensor, dict[int, _Value]]:
    """The converged messages (view, state, start), and the values of the starts that converged.

    ```text
                    message
                       |
    unturned ------- site ------- turned        The message of a view enters its site from above.
                       |
                  passed down
    ```
    """
    size = len(tensor)
    sites = in_views(tensor, cell).reshape(len(cell), size**2, size**2).mT

    def passed_down(messages: Tensor) -> Tensor:
        pairs = (pick(messages, cell.unturned)[:, :, None] * messages[:, None]).flatten(1, 2)
        rest = (sites @ pairs).unflatten(1, (size, size))
        return (rest * pick(messages, cell.turned)[:, :, None]).sum(1)

    (messages,), changes = propagated(
        lambda old: [pick(passed_down(old[0]), cell.above)], [messages], iterations, damped=True
    )
    whole = (passed_down(messages) * messages[cell.opposite]).sum(1)
    links = (messages * messages[cell.facing]).sum(1)
    ratios = whole / (links * links[cell.turned])
    values = (ratios[:: cell.turns].prod(0) ** (4 // cell.sites)).to(torch.complex128).log()
    usable = (changes < _UNCONVERGED) & values.isfinite() & (links.abs().amin(0) > _ORTHOGONAL)
    every = list(map(_Value, values.tolist(), changes.tolist()))
    return messages, {place: every[place] for place in usable.nonzero()[:, 0].tolist()}


def _distinct(messages: Tensor) -> Tensor:
    """Without the starts that have come close to an earlier one."""
    overlaps = (messages.mH @ messages).abs().amin(0)
    return messages[..., ~(overlaps > _ALIKE).triu(1).any(0)]
