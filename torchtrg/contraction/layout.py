"""Where the entries of a charged tensor lie once it is packed for a matrix product.

With its axes grouped into rows and columns, a tensor that conserves charge is block diagonal: one
matrix for each total charge of the rows. Those matrices are stored one after another in a flat
buffer, without the zeros. This file does only the index arithmetic, in NumPy, and touches no data.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property, lru_cache
from itertools import product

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
Integers = NDArray[np.int32]


def extent(segments: Segments) -> int:
    return sum(size for _, size in segments)


def outer_sum(vectors: list[Integers]) -> Integers:
    total = np.zeros(1, dtype=np.int32)
    for vector in vectors:
        total = np.add.outer(total, vector).ravel()
    return total


def row_major(shape: list[int]) -> list[int]:
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]


class Fusion:
    """Several axes as the rows (or columns) of matrices: sorted by charge, then cell by cell."""

    def __init__(self, axes: Axes, modulus: int) -> None:
        self.axes = axes
        self.labels = [label for label, _ in axes]
        self.shape = [extent(segments) for _, segments in axes]
        tables = [np.array(segments, dtype=np.int32) for _, segments in axes]
        self._sizes = [table[:, 1] for table in tables]
        charges = outer_sum([table[:, 0] for table in tables])
        charges = charges % modulus if modulus else charges
        volumes = np.ones(1, dtype=np.int32)
        for sizes in self._sizes:
            volumes = np.multiply.outer(volumes, sizes).ravel()
        self._order = np.argsort(charges, kind="stable")
        self._bounds = np.concatenate([[0], np.cumsum(volumes[self._order])])
        distinct, first = np.unique(charges[self._order], return_index=True)
        edges = [*first.tolist(), len(charges)]
        self.cell_ranges = {q: range(*edges[i : i + 2]) for i, q in enumerate(distinct.tolist())}
        self.rows = {
            q: range(self._bounds[cells.start], self._bounds[cells.stop])
            for q, cells in self.cell_ranges.items()
        }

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
        return list(product(*(range(len(sizes)) for sizes in self._sizes)))

    def positions(self) -> Integers:
        """The row, counted through all charges, of each multi-index in row-major order."""
        cell = inner = np.zeros(1, dtype=np.int32)
        for sizes in self._sizes:
            segment = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
            starts = np.cumsum(sizes, dtype=np.int32) - sizes
            within = np.arange(len(segment), dtype=np.int32) - starts[segment]
            cell = np.add.outer(cell * len(sizes), segment).ravel()
            inner = (np.multiply.outer(inner, sizes[segment]) + within).ravel()
        start = np.empty(len(self._order), dtype=np.int32)
        start[self._order] = self._bounds[:-1]
        return start.take(cell) + inner

    def offsets(self, *stride_sets: dict[int, int]) -> list[Integers]:
        """For each set of strides by label, the offset that it gives to each row."""
        positions = self.positions()
        source = np.empty_like(positions)
        source[positions] = np.arange(len(positions), dtype=np.int32)
        return [
            outer_sum(
                [
                    np.arange(size, dtype=np.int32) * strides.get(label, 0)
                    for label, size in zip(self.labels, self.shape, strict=True)
                ]
            ).take(source)
            for strides in stride_sets
        ]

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

    def lookup_tables(self) -> tuple[Integers, Integers]:
        """Two tables over row-major multi-indices whose sum is an entry's place in the buffer."""
        down = np.zeros(math.prod(self.rows.shape), dtype=np.int32)
        across = np.zeros(math.prod(self.columns.shape), dtype=np.int32)
        for charge, (offset, height, width) in self.matrices.items():
            rows, columns = self.rows.rows[charge], self.columns.rows[self.opposite(charge)]
            down[rows.start : rows.stop] = offset + width * np.arange(height)
            across[columns.start : columns.stop] = np.arange(width)
        return down.take(self.rows.positions()), across.take(self.columns.positions())


packed = lru_cache(maxsize=2048)(Packed)
