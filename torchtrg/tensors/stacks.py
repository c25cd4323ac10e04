"""The sectors of a space as a few batches, so that one operation serves many of them.

U(1) gives a leg dozens of small sectors. Neighbouring ones are padded with zeros to one size, as
long as that costs less than a call of their own.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import accumulate, islice, pairwise, starmap

import numpy as np
import torch
from torch import Tensor

from torchtrg.tensors.autodiff import off_graph
from torchtrg.tensors.constants import uploaded
from torchtrg.tensors.legs import Leg, shared_leg
from torchtrg.tensors.space import Sector, Space, shared_sectors

Batches = list[Tensor]
"""For each stack, a tensor whose first axis is the sector, and whose second is its padded basis."""
Counts = Sequence[int]
# Up to this many states, a basis is applied as a matrix. If larger, those products outweigh a
# gather; if smaller, tiny steps make more calls. Set by hand; see the benchmark `small`.
_EXPLICIT_BASIS_UP_TO = 100
# The multiplications that take as long as starting one more operation. If larger, stacks decompose
# more padding; if smaller, there are more stacks. Set by hand, without a GPU; see the benchmarks
# `small` and `launches`.
_CPU_LAUNCH_FLOPS, _GPU_LAUNCH_FLOPS = 2e5, 3e7


@dataclass(frozen=True)
class _Stack:
    """The sectors in `span`, padded to the size of the largest.

    places, weights: (sector, term, state), as in a `Sector`.
    padding: (sector, state); 1 for a state that is only padding, and else 0.
    basis: the same vectors written out, (sector, state, place), if the space is small.
    """

    span: slice
    places: Tensor
    weights: Tensor
    padding: Tensor
    is_padded: bool
    basis: Tensor | None

    def combined(self, terms: Tensor, axis: int) -> Tensor:
        """Sum the one or two terms of each basis vector, on `axis`. The next axis is the state."""
        if terms.shape[axis] == 1 and not self.is_padded:
            return terms.squeeze(axis)
        shape = [len(terms), *[1] * (terms.ndim - 2)]
        shape[axis] = -1
        (first, *others), (weight, *weights) = terms.unbind(axis), self.weights.unbind(1)
        total = first * weight.view(shape)
        return total.addcmul(others[0], weights[0].view(shape)) if others else total


@dataclass(frozen=True, eq=False)
class Stacks:
    """Takes matrices from the basis of a space to batches of its sectors, and back again."""

    space: Space
    sectors: tuple[Sector, ...]
    stacks: tuple[_Stack, ...]

    @cached_property
    def sizes(self) -> list[int]:
        return list(map(len, self.sectors))

    @cached_property
    def is_whole(self) -> bool:
        """Whether there is one sector, whose basis is that of the space."""
        return self.sizes == [len(self.space)] and self.space.swap is None

    def leg(self, counts: Counts) -> Leg:
        """The leg that has counts[i] states of sector i."""
        return _leg(self, tuple(counts))

    def blocks(self, matrix: Tensor, columns: Stacks | None = None) -> Batches:
        """The diagonal blocks of a matrix, as new tensors. By default it is square."""
        columns = columns or self
        if self.is_whole and columns.is_whole:
            return [matrix[None].clone()]
        found = []
        for down, across in zip(self.stacks, columns.stacks, strict=True):
            if down.basis is not None and across.basis is not None:
                left, right = (side.to(matrix.dtype) for side in (down.basis, across.basis))
                found.append(torch.bmm(left @ matrix, right.mT))
                continue
            block = matrix[down.places[..., None, None], across.places[:, None, None]]
            found.append(across.combined(down.combined(block, 1), 2))
        return found

    def restrict(self, matrix: Tensor, counts: Counts | None = None) -> Batches:
        """The columns in each sector's basis: all of them, or the next counts[i] for sector i."""
        if self.is_whole:
            return [matrix[None]]
        found = []
        for number, stack in enumerate(self.stacks):
            if counts is None:
                found.append(stack.combined(matrix[stack.places], 1))
            else:
                columns, is_present = _columns(self, tuple(counts))[number]
                rows = matrix[stack.places[..., None], columns]
                found.append(stack.combined(rows, 1) * is_present[:, 0])
        return found

    def embed(self, vectors: Batches, stops: Counts, starts: Counts | None = None) -> Tensor:
        """Columns starts[i] to stops[i] of each sector i, side by side, in the space's basis."""
        starts = starts or [0] * len(stops)
        if self.is_whole:
            return vectors[0][0, :, starts[0] : stops[0]]
        picks = _picks(self, tuple(starts), tuple(stops))
        whole = vectors[0].new_zeros(sum(stops) - sum(starts), len(self.space))
        for stack, batch, (span, sector, column) in zip(self.stacks, vectors, picks, strict=True):
            if stack.basis is not None:
                whole[span] = torch.bmm(batch.mT, stack.basis.to(batch.dtype))[sector, column]
            elif span.stop > span.start:
                terms = (batch[sector, None, :, column] * stack.weights[sector]).flatten(1)
                whole[span].scatter_add_(1, stack.places[sector].flatten(1), terms)
        return whole.T

    def pick(self, values: Batches, stops: Counts, starts: Counts | None = None) -> Tensor:
        """The values that go with the columns of `embed`."""
        ends = zip(self.each(values), starts or [0] * len(stops), stops, strict=True)
        return torch.cat([part[start:stop] for part, start, stop in ends])

    def each(self, batches: Batches) -> Iterator[Tensor]:
        """A padded view for each sector."""
        return (part for batch in batches for part in batch.unbind())

    def with_padding_last(self, blocks: Batches) -> Batches:
        """The Hermitian blocks, with a very negative diagonal written into their padding.

        The padding then has the lowest eigenvalues, and so comes last in a descending spectrum.
        """
        for stack, block in zip(self.stacks, blocks, strict=True):
            if stack.is_padded:
                size = torch.linalg.vector_norm(block, dim=(1, 2))[:, None] + 1e-150
                block.diagonal(0, 1, 2).addcmul_(stack.padding, size, value=-2)
        return blocks


@lru_cache(maxsize=256)
def stacked(space: Space, device: torch.device) -> Stacks:
    """The stacks of a space, for square matrices on it."""
    sectors = space.sectors()
    return _built(space, sectors, _runs(list(map(len, sectors)), device), device)


@lru_cache(maxsize=256)
def stacked_alike(
    rows: Space, columns: Space, device: torch.device, in_one: bool = False
) -> tuple[Stacks, Stacks]:
    """The stacks of the sectors that two spaces share, grouped alike, for matrices between them.

    `in_one` puts all into one stack, which is best if each sector gets only a few vectors.
    """
    pairs = shared_sectors(rows, columns)
    runs = [len(pairs)] if in_one else _runs([max(map(len, pair)) for pair in pairs], device)
    down, over = ([pair[side] for pair in pairs] for side in (0, 1))
    return _built(rows, down, runs, device), _built(columns, over, runs, device)


def _runs(sizes: list[int], device: torch.device) -> list[int]:
    """How many sectors each stack takes."""
    runs: list[list[int]] = [[]]
    for size in sizes:
        run = [*runs[-1], size]
        waste = len(run) * max(run) ** 3 - sum(n**3 for n in run)
        # A decomposition takes about ten times n^3, and a stack about as many operations.
        if waste <= (_CPU_LAUNCH_FLOPS if device.type == "cpu" else _GPU_LAUNCH_FLOPS):
            runs[-1] = run
        else:
            runs.append([size])
    return list(map(len, runs))


def _tables(sectors: list[Sector], written: int) -> list[np.ndarray]:
    """The places, weights, padding and basis of a `_Stack`. The basis has `written` places."""
    shape = len(sectors), len(sectors[0].places), max(map(len, sectors))
    places, weights = np.zeros(shape), np.zeros(shape)
    for number, sector in enumerate(sectors):
        places[number, :, : len(sector)] = sector.places
        weights[number, :, : len(sector)] = sector.weights
    basis = np.zeros((shape[0], shape[2], written))
    if written:
        owner, _, state = np.indices(shape)
        np.add.at(basis, (owner, state, places.astype(int)), weights)
    return [places, weights, weights[:, 0] == 0, basis]


def _built(space: Space, sectors: list[Sector], runs: list[int], device: torch.device) -> Stacks:
    """Stacks of runs[0], runs[1], ... sectors. All their tables go to the device at once."""
    spans = list(starmap(slice, pairwise(accumulate(runs, initial=0))))
    written = len(space) if len(space) <= _EXPLICIT_BASIS_UP_TO else 0
    tables = [table for span in spans for table in _tables(sectors[span], written)]
    parts, stacks = iter(uploaded(tables, torch.float64, device)), []
    for span in spans:
        places, weights, padding, basis = islice(parts, 4)
        places, is_padded = off_graph(Tensor.long, places), len(set(map(len, sectors[span]))) > 1
        stacks.append(_Stack(span, places, weights, padding, is_padded, basis if written else None))
    return Stacks(space, tuple(sectors), tuple(stacks))


@lru_cache(maxsize=512)
def _leg(of: Stacks, counts: tuple[int, ...]) -> Leg:
    states = [s for s, count in zip(of.sectors, counts, strict=True) for _ in range(count)]
    charges, parities = tuple(s.charge for s in states), tuple(s.parity for s in states)
    return shared_leg(charges, of.space.legs[0].modulus, parities)


@lru_cache(maxsize=512)
def _picks(
    of: Stacks, starts: tuple[int, ...], stops: tuple[int, ...]
) -> list[tuple[slice, Tensor, Tensor]]:
    """For each stack: its part of all columns, and the sector and number of each of its own."""
    tables = []
    for stack in of.stacks:
        ranges = list(map(np.arange, starts[stack.span], stops[stack.span]))
        sectors = np.repeat(np.arange(len(ranges)), list(map(len, ranges)))
        tables += [sectors, np.concatenate(ranges)]
    spans = starmap(slice, pairwise(accumulate(map(len, tables[::2]), initial=0)))
    parts = uploaded(tables, torch.int64, of.stacks[0].places.device)
    return list(zip(spans, parts[::2], parts[1::2], strict=True))


@lru_cache(maxsize=512)
def _columns(of: Stacks, counts: tuple[int, ...]) -> list[tuple[Tensor, Tensor]]:
    """For each stack, two tables of the shape (sector, 1, 1, column).

    The first has the place of a sector's column among the columns of all sectors. The second is 0
    where the sector has fewer columns than that, and else 1.
    """
    tables, firsts = [], np.cumsum(counts) - counts
    for stack in of.stacks:
        own = np.arange(max(counts[stack.span]))
        is_present = own < np.array(counts[stack.span])[:, None, None, None]
        tables += [(firsts[stack.span, None, None, None] + own) * is_present, is_present]
    parts = uploaded(tables, torch.int64, of.stacks[0].places.device)
    return list(zip(parts[::2], parts[1::2], strict=True))
