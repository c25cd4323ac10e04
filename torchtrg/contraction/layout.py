"""Where the entries of a charged tensor lie once it is packed for a matrix product.

With its axes grouped into rows and columns, a tensor that conserves charge is block diagonal: one
matrix for each total charge of the rows. Those matrices are stored one after another in a flat
buffer, without the zeros. This file does only the index arithmetic, and touches no data.

Each axis is cut into segments of one charge, and a block is one segment of each axis. For two axes
with the charges 0 and 1 under Z_2, fused into rows, and two more fused into columns:

                 columns
               00 11 01 10
            00 a  b  .  .       The matrix of charge 0 has the blocks a to d,
      rows  11 c  d  .  .       and that of charge 1 has e to h.
            01 .  .  e  f       The buffer holds the first matrix row by row,
            10 .  .  g  h       and then the second.
"""

import math
from collections import Counter
from collections.abc import Iterator
from functools import cached_property, lru_cache
from itertools import accumulate, pairwise

import numpy as np

from torchtrg.tensors.legs import reduced

Segments = tuple[tuple[int, int], ...]
"""An axis as consecutive (charge, size) pieces."""
Axes = tuple[tuple[int, Segments], ...]
"""Labelled axes."""
Block = tuple[int, ...]
"""One segment of each axis, by its number."""
Window = tuple[list[int], int]
"""Strides and offset, as `as_strided` takes them."""
View = tuple[tuple[int, int], tuple[int, int], int]
"""The shape, strides and offset of a matrix within a flat buffer."""
Fold = tuple[int, int] | None
"""Two summed labels whose exchange takes a contraction's result to its mirror image."""


def extent(segments: Segments) -> int:
    return sum(size for _, size in segments)


def opposite(segments: Segments) -> Segments:
    return tuple((-charge, size) for charge, size in segments)


def row_major(shape: list[int]) -> list[int]:
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]


class Fusion:
    """Several axes as the rows (or columns) of matrices: sorted by charge, then block by block."""

    def __init__(self, axes: tuple[Segments, ...], modulus: int) -> None:
        self.axes, self.modulus = axes, modulus
        self.shape = list(map(extent, axes))
        self.size = math.prod(self.shape)
        states, self.block_counts = _counts(axes, modulus)
        self.rows = _consecutive({q: states[q] for q in sorted(states)})
        self.above: Counter[int] = Counter()  # none but in a fold

    @cached_property
    def blocks(self) -> dict[int, list[tuple[Block, list[int], range]]]:
        """The blocks of each charge, with their shapes and their rows in that charge's matrix."""
        every: list[tuple[int, Block, list[int]]] = [(0, (), [])]
        for segments in self.axes:
            every = [
                (total + charge, (*block, number), [*shape, size])
                for total, block, shape in every
                for number, (charge, size) in enumerate(segments)
            ]
        found: dict[int, list[tuple[Block, list[int], range]]] = {q: [] for q in self.rows}
        for total, block, shape in every:
            own = found[reduced(total, self.modulus)]
            start = own[-1][2].stop if own else 0
            own.append((block, shape, range(start, start + math.prod(shape))))
        return found


fusion = lru_cache(maxsize=2048)(Fusion)


class FoldedFusion(Fusion):
    """A side that keeps only the rows whose states on a `pair` of axes have i <= j.

    Among the rows of a charge, the first `above[charge]` have i < j, and stand for (j, i) too. The
    rest have i = j. These rows do not form blocks, so they can only be moved by a gather.
    """

    def __init__(self, axes: tuple[Segments, ...], modulus: int, pair: tuple[int, int]) -> None:
        super().__init__(axes, modulus)
        self.pair = pair
        others = tuple(segments for axis, segments in enumerate(axes) if axis not in pair)
        sums = np.add.outer(*(np.repeat(*np.array(axes[axis]).T) for axis in pair))

        def rows_from(diagonal: int) -> Counter[int]:
            pairs = Counter(sums[np.triu_indices(len(sums), diagonal)].tolist())
            return Counter(_counts((*others, tuple(pairs.items())), modulus)[0])

        self.above, held = rows_from(1), rows_from(0)
        self.rows = _consecutive({q: held[q] for q in self.rows})


_folded_fusion = lru_cache(maxsize=256)(FoldedFusion)


def _fused(side: Axes, modulus: int, fold: Fold) -> Fusion:
    labels, axes = [label for label, _ in side], tuple(segments for _, segments in side)
    if fold and set(fold) <= set(labels):
        return _folded_fusion(axes, modulus, (labels.index(fold[0]), labels.index(fold[1])))
    return fusion(axes, modulus)


def _consecutive(counts: dict[int, int]) -> dict[int, range]:
    ends = pairwise(accumulate(counts.values(), initial=0))
    return {q: range(*pair) for q, pair in zip(counts, ends, strict=True)}


def allowed_entries(axes: tuple[Segments, ...], modulus: int) -> int:
    """How many entries of a tensor with these axes conserve charge."""
    return _counts(axes, modulus)[0].get(0, 0)


@lru_cache(maxsize=4096)
def _counts(axes: tuple[Segments, ...], modulus: int) -> tuple[dict[int, int], dict[int, int]]:
    """For each total charge of these axes: the number of states, and the number of blocks."""
    if not axes:
        return {0: 1}, {0: 1}
    states: dict[int, int] = {}
    blocks: dict[int, int] = {}
    earlier_states, earlier_blocks = _counts(axes[:-1], modulus)
    for earlier, count in earlier_states.items():
        for charge, size in axes[-1]:
            total = reduced(earlier + charge, modulus)
            states[total] = states.get(total, 0) + count * size
            blocks[total] = blocks.get(total, 0) + earlier_blocks[earlier]
    return states, blocks


class Packed:
    """Where each matrix lies in the buffer. A matrix is named by the charge of its rows.

    The charges of the rows and of the columns, and `flux`, add up to zero. The flux is the charge
    that the slice itself carries.
    A side that has both labels of the `fold` is folded.
    """

    def __init__(
        self, rows: Axes, columns: Axes, modulus: int, flux: int = 0, fold: Fold = None
    ) -> None:
        self.rows, self.columns = (_fused(side, modulus, fold) for side in (rows, columns))
        self.is_folded = any(isinstance(side, FoldedFusion) for side in (self.rows, self.columns))
        self.modulus, self.flux = modulus, flux
        self.labels = [label for label, _ in rows + columns]
        self.matrices: dict[int, tuple[int, int, int]] = {}  # offset, height, width
        self.size = self.block_count = 0
        for charge, down in self.rows.rows.items():
            if down and (across := self.columns.rows.get(partner := self.partner(charge))):
                self.matrices[charge] = self.size, len(down), len(across)
                self.size += len(down) * len(across)
                down_blocks = self.rows.block_counts[charge]
                self.block_count += down_blocks * self.columns.block_counts[partner]

    def partner(self, charge: int) -> int:
        """The charge of the columns that go with these rows, or the other way round."""
        return reduced(-charge - self.flux, self.modulus)

    @property
    def sides(self) -> list[tuple[Fusion, list[int]]]:
        """The rows and the columns, each with its labels."""
        count = len(self.rows.axes)
        return [(self.rows, self.labels[:count]), (self.columns, self.labels[count:])]

    @cached_property
    def diagonal(self) -> list[View]:
        """The shape, strides and offset of the part of each folded matrix that has i = j."""
        found = []
        for charge, (offset, height, width) in self.matrices.items():
            top, left = self.rows.above[charge], self.columns.above[self.partner(charge)]
            found.append(((height - top, width - left), (width, 1), offset + top * width + left))
        return found

    def blocks(self) -> Iterator[tuple[Block, list[int], Window]]:
        """Every block that conserves charge, with its shape and its place in the buffer."""
        for charge, (offset, _, width) in self.matrices.items():
            columns = [
                (block, shape, row_major(shape), span.start)
                for block, shape, span in self.columns.blocks[self.partner(charge)]
            ]
            for block, shape, span in self.rows.blocks[charge]:
                strides = [stride * width for stride in row_major(shape)]
                for other, tail, steps, start in columns:
                    window = strides + steps, offset + span.start * width + start
                    yield block + other, shape + tail, window


packed = lru_cache(maxsize=2048)(Packed)
