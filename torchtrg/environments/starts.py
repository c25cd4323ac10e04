"""The boundaries that environments grow from: one for each phase that might be the stable one.

An environment settles in whichever phase its boundary favours, metastable or not, and on too small
a cell it cannot hold an order that enlarges it. So belief propagation, which is an environment of
one state, first lists the phases. It runs from many random boundaries, on cells of growing size.

The constants were set by hand, and are checked by `scripts/check_random_models.py --infinite`.
"""

from __future__ import annotations

import cmath
import math
from dataclasses import replace
from itertools import repeat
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
# Where an iteration of all starts takes more multiplications than `_COSTLY`, they are thinned after
# `_FIRST_ITERATIONS`. Those whose overlap exceeds `_ALIKE` go on as one. That saves time, and may
# lose a phase.
_COSTLY, _ALIKE, _FIRST_ITERATIONS = 5e7, 0.999, 12
# A start is of no use if it still moves by more, or if the two messages on a link overlap by less.
_UNCONVERGED, _ORTHOGONAL = 1e-3, 1e-6
# Starts whose ln Z differ by less are one phase. Less would count converged starts twice.
_SAME_VALUE = 1e-8
# The random starts on a cell of period two, and on a longer one, which has more ways to go wrong.
_STARTS, _STARTS_ON_LONG_CELLS = 8, 32
# Each phase costs a run at the smallest size.
_MOST_PHASES = 3
# The noise that a phase must survive. Less would take too long to grow where it is unstable.
_NOISE = 1e-3
# The share of the likeliest order in the symmetric boundary. With less, an ordered phase would be
# slow to leave the symmetric state; with more, this start would only repeat the ordered one.
_SYMMETRY_BREAKING = 0.1
# The iterations that leave the slowest wave of a noise. With more, it would sink into round-off.
_WAVE_ITERATIONS = 30


class _Value(NamedTuple):
    """ln Z per site, and how far the messages still moved, which bounds its error."""

    log: complex
    sites: int
    change: float

    def equals(self, other: _Value, tolerance: float) -> bool:
        gap, blur = self.log - other.log, 4 * (self.change + other.change)
        # Per four sites; but only whole cells have a definite complex phase.
        gap = complex(4 * gap.real, math.lcm(4, self.sites, other.sites) * gap.imag)
        return abs(gap.real) < 1 and abs(cmath.exp(gap) - 1) < tolerance + blur


def first_environments(tensor: Tensor, given: UnitCell) -> list[Environment]:
    """The likeliest phases of a whole tensor, best first, and then its most symmetric boundary.

    They have a period of two at most, or repeat with the given cell. Each comes on the smallest
    cell that it was found on, and stands for all its translations, which have the same ln Z. If the
    best has a shorter period than the given cell, a wave on that cell comes last.
    """
    random = torch.Generator().manual_seed(_SEED)

    def noise(*shape: int) -> Tensor:
        drawn = torch.randn(shape, generator=random, dtype=tensor.dtype, device="cpu")
        return drawn.to(tensor.device)

    short, size = _short_cells(tensor), len(tensor)
    long = [cell for cell in given.divisors() if cell.has_long_period]
    found: list[tuple[_Value, UnitCell, Tensor]] = []
    counts = dict.fromkeys(short, _STARTS) | dict.fromkeys(long, _STARTS_ON_LONG_CELLS)
    # On the smallest cell, enough to find the one among equal states that a field prefers.
    counts[short[0]] = 12 * size
    for cell, count in counts.items():
        messages = noise(len(cell), size, count)
        if count * size**4 > _COSTLY:
            messages = _thinned(tensor, cell, messages)
        messages, values = _propagated(tensor, cell, messages)
        for place in sorted(values, key=lambda place: -values[place].log.real):
            if not any(values[place].equals(other, _SAME_VALUE) for other, _, _ in found):
                found.append((values[place], cell, messages[..., place]))
    found.sort(key=lambda phase: -phase[0].log.real)
    phases = []
    if found:  # one that stands only because its cell forbids the order is no phase
        common = UnitCell(math.lcm(2, given.width), math.lcm(2, given.height))
        spread = torch.stack([messages[common.indices_in(cell)] for _, cell, messages in found], 2)
        _, values = _propagated(tensor, common, spread + _NOISE * noise(*spread.shape))
        stable = [n for n, value in values.items() if value.equals(found[n][0], _NOISE**2)]
        phases = [found[place][1:] for place in stable[:_MOST_PHASES]]

    # Belief propagation orders too early. This boundary is so nearly symmetric that it orders only
    # if it must.
    cell, ordered = phases[0] if phases else (short[-1], unit(noise(1, size, 1))[..., 0])
    symmetric = in_phase(_symmetric(tensor, cell), ordered[..., None])[..., 0]
    phases.append((cell, symmetric + _SYMMETRY_BREAKING * ordered))
    # Under frustration it can also order too late, or not at all.
    if long and not cell.has_long_period:
        phases.append((given, _modulated(tensor, given, noise(len(given), size, 1))))
    return [Environment.of_boundary(cell, boundary[:, None]) for cell, boundary in phases]


def free_environment(tensor: Tensor, start: Tensor) -> Environment:
    """That of a boundary which favours no state, for a tensor whose entries are its weights."""
    cell = _short_cells(tensor)[0]
    messages, _ = _propagated(tensor, cell, start.expand(len(cell), -1)[..., None])
    return Environment.of_boundary(cell, messages.mT)


def _symmetric(tensor: Tensor, cell: UnitCell) -> Tensor:
    """The leading singular vector of each view's upper leg, as a start (view, state, 1)."""
    legs = in_views(tensor, cell).movedim(2, 1).flatten(2)
    return solvers.eigh(legs @ legs.mH)[1][..., :1].conj()


def _modulated(tensor: Tensor, cell: UnitCell, noise: Tensor) -> Tensor:
    """A boundary with the wave that belief propagation is slowest to forget.

    Noise itself would favour another translation of the order on each side of the plane.
    """
    start = _symmetric(tensor, cell) + _NOISE * noise
    messages = _propagated(tensor, cell, start, _WAVE_ITERATIONS)[0]
    by_site = messages.unflatten(0, (cell.sites, -1))
    by_site = in_phase(by_site, by_site[:1])
    wave = by_site - (mean := by_site.mean(0))
    height = torch.linalg.vector_norm(wave, dim=2).max() + torch.finfo(wave.dtype).eps
    return (mean + _SYMMETRY_BREAKING * wave / height).flatten(0, 1)[..., 0]


def _short_cells(tensor: Tensor) -> list[UnitCell]:
    """Those of period two, from the most symmetric that the tensor allows to the most general."""
    turned = in_views(tensor, UnitCell())
    is_same = [torch.dist(turned[k], tensor) <= 1e-13 * tensor.norm() for k in (1, 2)]
    turns = 1 if is_same[0] else 2 if is_same[1] else 4
    uniform, checkerboard = UnitCell(), UnitCell(2, 1, shift=1)
    cells = [replace(cell, turns=count) for cell in (uniform, checkerboard) for count in (turns, 4)]
    return [*dict.fromkeys(cells), UnitCell(2, 2)]


def _propagated(
    tensor: Tensor,
    cell: UnitCell,
    messages: Tensor,
    iterations: int = _MOST_ITERATIONS,
    largest_change: float = _UNCONVERGED,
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
    turns = in_views(tensor, UnitCell(turns=cell.turns)).reshape(cell.turns, size**2, size**2)

    def passed_down(messages: Tensor) -> Tensor:
        pairs = pick(messages, cell.unturned)[:, :, None] * messages[:, None]
        # All sites have the same tensor, so one product for each turn serves them all.
        rows = pairs.reshape(cell.sites, cell.turns, size**2, -1).permute(1, 0, 3, 2).flatten(1, 2)
        rest = (rows @ turns).unflatten(1, (cell.sites, -1)).permute(1, 0, 3, 2).reshape_as(pairs)
        return (rest * pick(messages, cell.turned)[:, :, None]).sum(1)

    (messages,), changes = propagated(
        lambda old: [pick(passed_down(old[0]), cell.above)], [messages], iterations, damped=True
    )
    whole = (passed_down(messages) * messages[cell.opposite]).sum(1)
    links = (messages * messages[cell.facing]).sum(1)
    ratios = whole / (links * links[cell.turned])
    values = ratios[:: cell.turns].to(torch.complex128).log().mean(0)
    usable = (changes < largest_change) & values.isfinite() & (links.abs().amin(0) > _ORTHOGONAL)
    every = list(map(_Value, values.tolist(), repeat(cell.sites), changes.tolist()))
    return messages, {place: every[place] for place in usable.nonzero()[:, 0].tolist()}


def _thinned(tensor: Tensor, cell: UnitCell, messages: Tensor) -> Tensor:
    """The distinct starts after a few iterations. Of those that still move, only the best go on."""
    messages, values = _propagated(tensor, cell, messages, _FIRST_ITERATIONS, math.inf)
    overlaps = (messages.mH @ messages).abs().amin(0)
    is_kept = (~(overlaps > _ALIKE).triu(1).any(0)).tolist()
    moving = [n for n, value in values.items() if is_kept[n] and value.change > _UNCONVERGED]
    moving.sort(key=lambda place: -values[place].log.real)
    for place in moving[max(int(_COSTLY / len(tensor) ** 4), _STARTS) :]:
        is_kept[place] = False
    return messages[..., [place for place, holds in enumerate(is_kept) if holds]]
