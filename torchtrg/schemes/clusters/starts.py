"""The phases that belief propagation finds, from which the expansion starts.

The constants were set by hand, and are checked by the benchmark `clusters`.
"""

from __future__ import annotations

import cmath
import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchtrg.environments.belief import Messages, propagated, unit
from torchtrg.linalg import solvers
from torchtrg.schemes.clusters.cell import Cell
from torchtrg.schemes.clusters.messages import Linearised
from torchtrg.schemes.clusters.sites import Form, SumOfProducts
from torchtrg.tensors.constants import vector

_SEED = 19770501
# The symmetric start is taken after the first number, before round-off could make it order. The
# others go on to the second; with fewer, an order near its onset is still far from its fixed point.
_SYMMETRIC_ITERATIONS, _MOST_ITERATIONS = 8, 300
# A start that still moves by more has found no phase.
_UNCONVERGED = 1e-3
# Starts whose ln Z differ by less than the first are one phase. The second is round-off, and must
# lie below the effect of the symmetry-breaking field.
_SAME_VALUE, _ROUND_OFF = 1e-7, 2e-14
# The field that aligns a start, in units of the largest value of the spin.
_STRONG_FIELD = 30
# The most states of a spin that are each tried as a start, and the random starts otherwise.
_MOST_STATES, _RANDOM_STARTS = 32, 16
# Each phase costs the first orders of the expansion.
_MOST_PHASES = 3
NEUTRAL = 1e-4
"""A mode that an iteration changes by a smaller share is that of a broken continuous symmetry."""


class Start(NamedTuple):
    cell: Cell
    messages: Tensor


def starts(site: Form, alike: tuple[int, ...], spin: Tensor | None) -> tuple[Start, list[Start]]:
    """The most symmetric messages; and the stable phases, best first.

    `spin` holds (state, component) the values of a spin, if the model has one.
    """
    uniform = Cell(alike, (0,) * len(alike))
    first = _first_messages(site, uniform, spin)
    # A constraint can forbid the likeliest state on all legs at once, as that of dimers does.
    free = torch.cat([first[..., :1], torch.ones_like(first[..., :1])], -1)
    both = _propagated(site, uniform, free, _SYMMETRIC_ITERATIONS)[0]
    symmetric = next((each for each in both.unbind(-1) if each.isfinite().all()), None)
    if symmetric is None:
        raise ValueError("belief propagation finds no weight in this tensor; use ATRG or HOTRG")
    cells, found = cells_to_try(site, Start(uniform, symmetric)), []
    for cell in cells:
        # The second sublattice takes the next start, which is the opposite field or another state.
        senders = [(cell.legs.index(leg), c ^ cell.alternates[leg // 2]) for c, leg in cell.slots]
        both = torch.stack([first[place, :, 1:].roll(c, -1) for place, c in senders])
        messages, values = _propagated(site, cell, both, _MOST_ITERATIONS)
        found += [(value, Start(cell, messages[..., k])) for k, value in values.items()]
    phases: list[Start] = []
    while found and len(phases) < _MOST_PHASES:
        # Of the states that a symmetry relates, always the same one, unless a field chooses.
        best = max(value for value, _ in found)
        start = next(start for value, start in found if value >= best - _ROUND_OFF)
        found = [pair for pair in found if pair[0] < best - _SAME_VALUE]
        start = _on_smallest_cell(start, uniform)
        phases += [start] * is_stable(site, start, cells)
    return Start(uniform, symmetric), phases


def _on_smallest_cell(start: Start, uniform: Cell) -> Start:
    """Two sublattices can reach the same state, which an odd side then does not frustrate."""
    first, *others = start.messages.split(len(uniform.slots))
    is_uniform = all((other - first).abs().max() < _UNCONVERGED for other in others)
    return Start(uniform, first) if is_uniform else start


def cells_to_try(site: Form, symmetric: Start) -> list[Cell]:
    """One site; two that alternate along the repulsive links; and two that do along all."""
    cell, messages = symmetric
    straight_on = Linearised.at(site, cell, messages).straight_on(cell)
    patterns = [cell.alternates, tuple(int(x < 0) for x in straight_on), (1,) * len(cell.alike)]
    return [Cell(cell.alike, pattern) for pattern in dict.fromkeys(patterns)]


def is_stable(site: Form, start: Start, cells: list[Cell]) -> bool:
    """Whether belief propagation returns to these messages, on each cell that can hold them."""
    return _growth(site, start, cells) < 1 + NEUTRAL


def prefers_a_spiral(site: Form, symmetric: Start) -> bool:
    """Whether a wave that no cell holds grows from the symmetric state, and grows fastest."""
    growth = _growth_of_spirals(site, symmetric)
    return growth > 1 and growth > _growth(site, symmetric, cells_to_try(site, symmetric)) + NEUTRAL


def _growth(site: Form, start: Start, cells: list[Cell]) -> float:
    """The largest factor by which one iteration multiplies a change of the messages."""
    rates = []
    for cell in cells if len(start.cell.sublattices) == 1 else [start.cell]:
        messages = start.messages.repeat(len(cell.slots) // len(start.messages), 1)
        rates.append(Linearised.at(site, cell, messages).rates()[0].real)
    return max(rates)


def _growth_of_spirals(site: Form, start: Start) -> float:
    """The same for waves whose phase makes up for that which each link gives its slowest mode."""
    dim, size = len(start.cell.alike), start.messages.shape[1]
    cell = Cell(tuple(range(dim)), start.cell.alternates)
    jacobian = Linearised.at(site, cell, start.cell.around_sites(start.messages)[0]).jacobian
    blocks = jacobian.view(2 * dim, size, 2 * dim, size)
    spectra = (solvers.complex_eigenvalues(blocks[leg, :, leg]) for leg in cell.legs[::2])
    angles = [cmath.phase(max(spectrum.tolist(), key=abs)) for spectrum in spectra]
    choices = [(a, -a) if abs(math.sin(a)) > NEUTRAL else (a,) for a in angles]
    rates = [0.0]
    for wave in itertools.product(*choices) if max(map(len, choices)) > 1 else ():
        phases = tuple(sign * k for k in wave for sign in (1, -1) for _ in range(size))
        factors = torch.exp(1j * vector(phases, torch.float64, jacobian.device))
        rates.append(float(solvers.complex_eigenvalues(factors[:, None] * jacobian).real.max()))
    return max(rates)


def _first_messages(site: Form, cell: Cell, spin: Tensor | None) -> Tensor:
    """(slot, state, start): a free boundary first, and then those that favour some states."""
    random = torch.Generator().manual_seed(_SEED)

    def drawn(count: int, like: Tensor) -> Tensor:
        values = torch.randn(
            count, _RANDOM_STARTS, generator=random, dtype=torch.float64, device="cpu"
        )
        return values.to(like)

    if not isinstance(site, SumOfProducts):
        found = []
        for leg in cell.legs:
            sent = site.unclosed.movedim(leg ^ 1, 0).flatten(1)
            found.append(solvers.eigh(sent @ sent.mH)[1][:, :1])
        noise = drawn(len(found[0]), found[0])
        free = torch.stack([each * solvers.phases(each) for each in found])
        return torch.cat([free, noise.expand(len(found), -1, -1)], 2)
    weights, count = site.weights, len(site.weights)
    odds = [weights[:, None]]
    for values in () if spin is None else spin.T:
        exponents = _STRONG_FIELD * torch.stack([values, -values], 1) / values.abs().max()
        odds.append(weights[:, None] * exponents.exp())
    if count <= _MOST_STATES:
        odds.append(torch.eye(count).to(weights))
    elif spin is None:
        odds.append(drawn(count, weights.real).mul(_STRONG_FIELD).exp())
    ends = torch.stack([site.ends[leg ^ 1] for leg in cell.legs])
    messages = ends.mT @ torch.cat([each.to(ends) for each in odds], 1)
    return messages.real if site.is_real else messages


def _propagated(
    site: Form, cell: Cell, messages: Tensor, iterations: int
) -> tuple[Tensor, dict[int, float]]:
    """The messages (slot, state, start); and Bethe's ln Z of each start that has converged."""

    def sent(messages: Tensor) -> Tensor:
        return torch.cat([site.outgoing(each, cell.legs) for each in cell.around_sites(messages)])

    def update(old: Messages) -> Messages:
        return [cell.opposite(sent(old[0]))]

    (messages,), changes = propagated(update, [unit(messages)], iterations, damped=True)
    sites = cell.around_sites((sent(messages) * messages).sum(1).abs().log())[:, 0]
    links = cell.around_sites((cell.opposite(messages) * messages).sum(1).abs().log()).sum(1)
    values = (sites - links / 2).mean(0)
    pairs = enumerate(
        zip(
            values.tolist(),
            (changes < _UNCONVERGED).logical_and(values.isfinite()).tolist(),
            strict=True,
        )
    )
    return messages, {place: value for place, (value, is_usable) in pairs if is_usable}
