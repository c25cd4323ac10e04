"""The indices of a gather between two layouts, built on the device.

The host works out tables for all but the last axis of the rows and of the columns, which are small.
Axes of one state only shift the charges of U(1), so slices that differ in these share their tables.
"""

from __future__ import annotations

from threading import Lock

import numpy as np
import torch
from cachetools import LRUCache, cached
from numpy.typing import NDArray
from torch import Tensor

from torchtrg.contraction.layout import Fusion, Packed, outer_sum
from torchtrg.tensors.constants import uploaded

Source = Packed | tuple[int, ...]
"""A packed layout, or the strides of a dense tensor in the order of the target's labels."""
_INDEX_BYTES, _TABLE_BYTES = 256 << 20, 64 << 20


def _kept(size: int):  # type: ignore[no-untyped-def]
    return cached(LRUCache(size, getsizeof=lambda table: table.nbytes), lock=Lock())


@_kept(_INDEX_BYTES)
def gather_index(source: Source, target: Packed, device: torch.device) -> Tensor:
    """For each entry of the target, its place in the source."""
    if not isinstance(source, Packed):
        shape = target.rows.shape + target.columns.shape
        span = sum((size - 1) * stride for size, stride in zip(shape, source, strict=True))
        return _places(
            target, dict(zip(target.labels, source, strict=True)), _integer(span), device
        )
    sides = source.rows, source.columns
    dtype = _integer(max(source.size, *(side.size for side in sides)))
    down, across = (
        table.index_select(0, _places(target, side.strides, dtype, device))
        for side, table in zip(sides, _lookup_tables(source, dtype, device), strict=True)
    )
    return down.add_(across)


def _integer(largest: int) -> torch.dtype:
    return torch.int32 if largest <= torch.iinfo(torch.int32).max else torch.int64


def _places(
    target: Packed, strides: dict[int, int], dtype: torch.dtype, device: torch.device
) -> Tensor:
    """The offset that these strides give each entry of the target."""
    down, across = (
        _offsets(
            side.essence, tuple(strides.get(n, 0) for n in side.essential_labels), dtype, device
        )
        for side in (target.rows, target.columns)
    )
    places = down.new_empty(target.size)
    for charge, (offset, height, width) in target.matrices.items():
        rows, columns = target.rows.rows[charge], target.columns.rows[target.opposite(charge)]
        torch.add(
            down.as_strided((height, 1), (1, 1), rows.start),
            across.as_strided((width,), (1,), columns.start),
            out=places.as_strided((height, width), (width, 1), offset),
        )
    return places


def _lookup_tables(source: Packed, dtype: torch.dtype, device: torch.device) -> list[Tensor]:
    """Two tables over row-major multi-indices whose sum is an entry's place in the buffer."""
    rows, columns = source.rows, source.columns
    widths, shifts = np.zeros((2, len(rows.rows)), dtype=np.int64)
    for number, (charge, span) in enumerate(rows.rows.items()):
        offset, _, across = source.matrices.get(charge, (0, 0, 0))
        widths[number], shifts[number] = across, offset - across * span.start
    starts = np.array([span.start for span in columns.rows.values()])
    width, shift, start = uploaded([widths, shifts, starts], torch.int64, device)
    (row, sector), (column, other) = (_positions(side.essence, device) for side in (rows, columns))
    return [
        torch.addcmul(shift[sector], width[sector], row).to(dtype),
        (column - start[other]).to(dtype),
    ]


@_kept(_TABLE_BYTES)
def _offsets(
    side: Fusion, strides: tuple[int, ...], dtype: torch.dtype, device: torch.device
) -> Tensor:
    """The offset that the strides give each row."""
    *leading, last = (np.arange(n) * stride for n, stride in zip(side.shape, strides, strict=True))
    head, tail = uploaded([outer_sum(leading), last], dtype, device)
    offsets = (head[:, None] + tail).view(-1)
    return torch.empty_like(offsets).scatter_(0, _positions(side, device)[0], offsets)


@_kept(_TABLE_BYTES)
def _positions(side: Fusion, device: torch.device) -> Tensor:
    """For each multi-index in row-major order: its row, through all charges; and which charge."""
    *leading, (segment, within, length) = map(_states, side.segment_sizes)
    cell = inner = np.zeros(1, dtype=np.int64)
    for sizes, (own, place, size) in zip(side.segment_sizes, leading, strict=False):
        cell = np.add.outer(cell * len(sizes), own).ravel()
        inner = (np.multiply.outer(inner, size) + place).ravel()
    tables = [cell * len(side.segment_sizes[-1]), inner, segment, within, length, side.cell_table()]
    heads, depth, *last, cells = uploaded(tables, torch.int64, device)
    found = cells.index_select(1, (heads[:, None] + last[0]).view(-1))
    found[0] += torch.addcmul(last[1], depth[:, None], last[2]).view(-1)
    return found


def _states(sizes: NDArray[np.int64]) -> tuple[NDArray[np.int64], ...]:
    """For each state of an axis: its segment, its place in that, and the size of that."""
    segment = np.repeat(np.arange(len(sizes)), sizes)
    return segment, np.arange(len(segment)) - (np.cumsum(sizes) - sizes)[segment], sizes[segment]
