"""Where the entries of a charged tensor lie once it is packed for a matrix product.

With its axes grouped into rows and columns, a tensor that conserves charge is block diagonal: one
matrix for each total charge of the rows. Those matrices are stored one after another in a flat
buffer, without the zeros. This file does only the index arithmetic, in NumPy, and touches no data.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property, lru_cache
from itertools import pairwise, product

import numpy as np
from numpy.typing import NDArray

Segments = tuple[tuple[int, int], ...]
"""An axis as consecutive (charge, size) pieces."""
Axes = tuple[tuple[int, Segments], ...]
"""Labelled axes."""
Cell = tuple[int, ...]
"""One segment of each axis, by its number."""
Window = tuple[list[int], int]
"""Strides and offset, as `as_strided` takes them."""
Integers = NDArray[np.int64]


def extent(segments: Segments) -> int:
    return sum(size for _, size in segments)


def outer_sum(vectors: list[Integers]) -> Integers:
    total = np.zeros(1, dtype=np.int64)
    for vector in vectors:
        total = np.add.outer(total, vector).ravel()
    return total


def row_major(shape: list[int]) -> list[int]:
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]


class Fusion:
    """Several axes as the rows (or columns) of matrices: sorted by charge, then cell by cell."""

    def __init__(self, axes: Axes, modulus: int) -> None:
        self.axes, self.modulus = axes, modulus
        self.labels = [label for label, _ in axes]
        self.shape = [extent(segments) for _, segments in axes]
        self.size = math.prod(self.shape)
        tables = [np.array(segments, dtype=np.int64) for _, segments in axes]
        self.segment_sizes = [table[:, 1] for table in tables]
        charges = outer_sum([table[:, 0] for table in tables])
        charges = charges % modulus if modulus else charges
        volumes = np.ones(1, dtype=np.int64)
        for sizes in self.segment_sizes:
            volumes = np.multiply.outer(volumes, sizes).ravel()
        # NumPy sorts the narrowest integers by radix, which is several times faster.
        charges = charges.astype(np.min_scalar_type(-int(abs(charges).max()) - 1))
        self._order = np.argsort(charges, kind="stable")
        self._bounds = np.concatenate([[0], np.cumsum(volumes[self._order])])
        charges = charges[self._order]
        first = np.flatnonzero(np.append(True, charges[1:] != charges[:-1]))
        distinct = charges[first]
        edges = [*first.tolist(), len(charges)]
        self.cell_ranges = {q: range(*edges[i : i + 2]) for i, q in enumerate(distinct.tolist())}
        ends = pairwise(self._bounds[edges].tolist())
        self.rows = {q: range(*pair) for q, pair in zip(self.cell_ranges, ends, strict=True)}

    def cells(self, charge: int) -> list[tuple[Cell, range]]:
        """The cells of one charge, each with its rows in that charge's matrix."""
        bounds = (self._bounds - self.rows[charge].start).tolist()
        return [
            (self._cells[self._order[i]], range(bounds[i], bounds[i + 1]))
            for i in self.cell_ranges[charge]
        ]

    def cell_shape(self, cell: Cell) -> list[int]:
        return [segments[i][1] for (_, segments), i in zip(self.axes, cell, strict=True)]

    @cached_property
    def _cells(self) -> list[Cell]:
        return list(product(*(range(len(sizes)) for sizes in self.segment_sizes)))

    def cell_table(self) -> Integers:
        """For each cell in row-major order: its first row, and the number of its charge."""
        table = np.empty((2, len(self._order)), dtype=np.int64)
        counts = list(map(len, self.cell_ranges.values()))
        table[:, self._order] = self._bounds[:-1], np.repeat(np.arange(len(counts)), counts)
        return table

    @cached_property
    def essential_labels(self) -> list[int]:
        """Those of the axes that bear on the order of the rows, and at least one."""
        pairs = zip(self.labels, self.shape, strict=True)
        return [label for label, size in pairs if size > 1 or self.modulus] or [0]

    @cached_property
    def essence(self) -> Fusion:
        """The same order of rows, without the labels and the other axes."""
        segments = dict(self.axes) | {0: ((0, 1),)}
        return fusion(tuple((0, segments[n]) for n in self.essential_labels), self.modulus)

    @property
    def strides(self) -> dict[int, int]:
        return dict(zip(self.labels, row_major(self.shape), strict=True))


fusion = lru_cache(maxsize=2048)(Fusion)


class Packed:
    """Where each matrix lies in the buffer. A matrix is named by the charge of its rows."""

    def __init__(self, rows: Axes, columns: Axes, modulus: int) -> None:
        self.rows, self.columns = fusion(rows, modulus), fusion(columns, modulus)
        self.modulus = modulus
        self.labels = self.rows.labels + self.columns.labels
        self.matrices: dict[int, tuple[int, int, int]] = {}  # offset, height, width
        self.size = self.cell_count = 0
        for charge, span in self.rows.rows.items():
            opposite = self.opposite(charge)
            if opposite in self.columns.rows:
                self.matrices[charge] = self.size, len(span), len(self.columns.rows[opposite])
                self.size += len(span) * len(self.columns.rows[opposite])
                across = len(self.columns.cell_ranges[opposite])
                self.cell_count += len(self.rows.cell_ranges[charge]) * across

    def opposite(self, charge: int) -> int:
        return -charge % self.modulus if self.modulus else -charge

    def cells(self) -> Iterator[tuple[Cell, list[int], Window]]:
        """Every cell that conserves charge, with its shape and its place in the buffer."""
        for charge, (offset, _, width) in self.matrices.items():
            columns = [
                (cell, self.columns.cell_shape(cell), span.start)
                for cell, span in self.columns.cells(self.opposite(charge))
            ]
            for cell, span in self.rows.cells(charge):
                shape = self.rows.cell_shape(cell)
                strides = [stride * width for stride in row_major(shape)]
                for other, tail, start in columns:
                    window = strides + row_major(tail), offset + span.start * width + start
                    yield cell + other, shape + tail, window


packed = lru_cache(maxsize=2048)(Packed)
