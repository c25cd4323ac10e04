"""Contracting many boxes at once, by halving them into blocks that they share.

A block is a box of which some faces are open. Each is the product of two smaller ones, down to
single sites. Which cut is cheapest follows by recursion, once for each kind of block. Blocks that
differ by a translation, or by an exchange of alike directions, are computed once.

```text
    +-----+-------+        A link is labelled by its direction, and by the site at its forward
    |     =       |        end, counted from the block's first corner.
    |first= second|
    |     =       |
    +-----+-------+
```
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache, lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchtrg.contraction import contract
from torchtrg.runtime import deadline
from torchtrg.runtime.context import Context
from torchtrg.schemes.clusters.boxes import RING, Box, coefficients
from torchtrg.schemes.clusters.cell import Cell
from torchtrg.schemes.protocol import Shape
from torchtrg.tensors.legs import Charged

Label = tuple[int, tuple[int, ...]]
Sizes = tuple[int, ...]
"""The states on the links of each direction."""
SiteWith = Callable[[int, tuple[bool, ...]], Tensor]
"""Gives the site of a sublattice, with those legs open that are marked."""
# Moving an entry, and calling torch, take about as long as this many multiplications. Set by hand,
# and checked by the benchmark `clusters`.
_PER_ENTRY, _PER_CALL = 40, 300_000
# Larger products go through `contract`, which slices them and heeds a deadline. For smaller ones it
# would take longer to plan than to multiply.
_LARGE = 3e8


class Span(NamedTuple):
    """A block along one direction: its sites, the states of a link, and which faces are open."""

    extent: int
    size: int
    back: bool = False
    ahead: bool = False
    is_ring: bool = False


Spans = tuple[Span, ...]


class Join(NamedTuple):
    """The product of two earlier blocks, which are given by their places in a `Plan`."""

    places: tuple[int, int]
    labels: tuple[tuple[Label, ...], tuple[Label, ...]]
    axes: tuple[list[int], list[int]]
    products: int


@dataclass
class Plan:
    """How to compute what one order adds to ln Z.

    Attributes:
        steps: Each block after its parts: a `Join`, or a site as `SiteWith` takes it.
        factors: For the place of each box among the steps, its coefficient.
        entries: The numbers in all blocks.
    """

    cell: Cell
    steps: list[Join | tuple[int, tuple[bool, ...]]] = field(default_factory=list)
    factors: dict[int, float] = field(default_factory=lambda: defaultdict(float))
    entries: int = 0
    _known: dict[tuple[Spans, int], tuple[int, list[Label]]] = field(default_factory=dict)

    @property
    def cost(self) -> int:
        """About how many multiplications take as long."""
        products = sum(step.products for step in self.steps if isinstance(step, Join))
        return products + _PER_ENTRY * self.entries + _PER_CALL * len(self.steps)

    def ln_z(self, site_with: SiteWith, context: Context) -> Tensor:
        blocks: list[Tensor] = []
        for step in self.steps:
            deadline.check()
            blocks.append(
                _joined(step, blocks, context) if isinstance(step, Join) else site_with(*step)
            )
        logs = torch.stack([blocks[place] for place in self.factors]).log()
        return logs @ logs.new_tensor(list(self.factors.values()))

    def add(self, spans: Spans, sublattice: int) -> tuple[int, list[Label]]:
        """The place of the block whose first corner is on this sublattice, and its axes' labels."""
        # The block is stored with the directions of each kind in rising order.
        by_kind = sorted(range(len(spans)), key=self.cell.alike.__getitem__)
        rising = sorted(range(len(spans)), key=lambda nu: (self.cell.alike[nu], spans[nu]))
        stored_as = [to for _, to in sorted(zip(rising, by_kind, strict=True))]
        own = [stored_as.index(nu) for nu in range(len(spans))]
        key = tuple(spans[nu] for nu in own), sublattice
        if key not in self._known:
            step, labels = self._step(*key)
            self._known[key] = len(self.steps), labels
            self.steps.append(step)
            self.entries += _entries(spans)
        place, labels = self._known[key]
        return place, [(own[nu], tuple(x[to] for to in stored_as)) for nu, x in labels]

    def _step(
        self, spans: Spans, sublattice: int
    ) -> tuple[Join | tuple[int, tuple[bool, ...]], list[Label]]:
        if not (cuts := list(_cuts(spans))):
            is_open = tuple(face for span in spans for face in (span.back, span.ahead))
            ends = [divmod(leg, 2) for leg, holds in enumerate(is_open) if holds]
            corner = (0,) * len(spans)
            return (sublattice, is_open), [(nu, _moved(corner, nu, end)) for nu, end in ends]
        nu, first, second = min(cuts, key=lambda cut: _cost_of_cut(spans, *cut))
        shift, period = first[nu].extent, spans[nu].extent + (not spans[nu].is_ring)
        a, left = self.add(first, sublattice)
        b, right = self.add(second, (sublattice + shift * self.cell.alternates[nu]) % 2)
        right = [(rho, _moved(x, nu, shift, period)) for rho, x in right]
        shared = [label for label in left if label in right]
        axes = [left.index(label) for label in shared], [right.index(label) for label in shared]
        join = Join((a, b), (tuple(left), tuple(right)), axes, _products(spans, first, second))
        return join, [label for label in left + right if label not in shared]


@lru_cache(maxsize=256)
def plan(shape: Shape, order: int, cell: Cell, sizes: Sizes) -> Plan:
    """For the boxes of one order, averaged over the sublattice that they start on."""
    found = Plan(cell)
    for box, factor in coefficients(shape, order).items():
        for sublattice in cell.sublattices:
            place, _ = found.add(_spans(box, shape, sizes), sublattice)
            found.factors[place] += factor / len(cell.sublattices)
    return found


def largest_cost(shape: Shape, order: int, sizes: Sizes) -> int:
    """The multiplications for the costliest box of an order."""
    return max(_cost(_plainest(_spans(box, shape, sizes))) for box in coefficients(shape, order))


def _joined(join: Join, blocks: list[Tensor], context: Context) -> Tensor:
    first, second = (blocks[place] for place in join.places)
    if join.products < _LARGE:
        return torch.tensordot(first, second, join.axes)
    left, right = join.labels
    rest = [label for label in left + right if (label in left) != (label in right)]
    terms = [(Charged.plain(first), left), (Charged.plain(second), right)]
    return contract(terms, rest, context).data


def _spans(box: Box, shape: Shape, sizes: Sizes) -> Spans:
    along = zip(box, shape, sizes, strict=True)
    return tuple(Span(extent or int(side), n, is_ring=extent == RING) for extent, side, n in along)


def _cuts(spans: Spans) -> Iterator[tuple[int, Spans, Spans]]:
    """Each way to part a block in two: the direction, and the parts."""
    for nu, (extent, size, back, ahead, is_ring) in enumerate(spans):
        before, after = spans[:nu], spans[nu + 1 :]
        for length in range(1, extent):
            first = Span(length, size, back or is_ring, True)
            second = Span(extent - length, size, True, ahead or is_ring)
            yield nu, (*before, first, *after), (*before, second, *after)


@cache
def _cost(spans: Spans) -> int:
    return min((_cost_of_cut(spans, *cut) for cut in _cuts(spans)), default=0)


def _cost_of_cut(spans: Spans, nu: int, first: Spans, second: Spans) -> int:
    own = _products(spans, first, second) + _PER_ENTRY * _entries(spans) + _PER_CALL
    return own + _cost(_plainest(first)) + _cost(_plainest(second))


def _plainest(spans: Spans) -> Spans:
    """The same block for all its turns and mirror images, which cost alike."""
    return tuple(sorted(Span(n, k, a or b, a and b, ring) for n, k, a, b, ring in spans))


@cache
def _entries(spans: Spans) -> int:
    volume = math.prod(span.extent for span in spans)
    return math.prod(s.size ** ((s.back + s.ahead) * volume // s.extent) for s in spans)


def _products(spans: Spans, first: Spans, second: Spans) -> int:
    return math.isqrt(_entries(spans) * _entries(first) * _entries(second))


def _moved(site: tuple[int, ...], nu: int, steps: int, period: int = 2) -> tuple[int, ...]:
    return (*site[:nu], (site[nu] + steps) % period, *site[nu + 1 :])
