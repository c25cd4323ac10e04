"""The indices of a gather between two layouts, built on the device.

An index has an entry for each entry of a tensor, which is too many to work out on the host. So the
axes of each side (the rows, or the columns) are split into a head and a tail. The host works out
small tables for these, and the device combines them.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import count
from threading import Lock
from typing import NamedTuple

import numpy as np
import torch
from cachetools import LRUCache, cached
from numpy.typing import NDArray
from torch import Tensor

from torchtrg.contraction.layout import FoldedFusion, Fusion, Packed, Segments, fusion, row_major
from torchtrg.runtime.buffers import compacted, scratch
from torchtrg.tensors.constants import uploaded
from torchtrg.tensors.legs import reduced

Source = Packed | tuple[int, ...]
"""A packed layout, or the strides of a dense tensor in the order of the target's labels."""
Strides = dict[int, int]
Integers = NDArray[np.int64]
# The caches of whole indices, and of the tables of one side. Larger ones hold on to memory, and
# smaller ones build the same indices again at each step. Set by hand; the benchmark `steps`
# exercises this file's constants in its rows for O(2).
_INDEX_BYTES, _TABLE_BYTES = 256 << 20, 64 << 20
# Copying a row costs as much as looking up this many entries. If larger, equal rows are looked up
# entry by entry; if smaller, short rows are copied one by one. Set by hand.
_ROW_COST = 8
# An index of up to this many entries is cached when first built. If larger, indices that serve once
# take fresh memory; if smaller, more of them are built twice. Set by hand.
_ALWAYS_KEPT = 1 << 18


def _kept(size: int):  # type: ignore[no-untyped-def]
    """A decorator that caches tensors, up to `size` bytes in all."""
    return cached(LRUCache(size, getsizeof=lambda table: table.nbytes), lock=Lock())


def gather_index(source: Source, target: Packed, device: torch.device) -> Tensor:
    """For each entry of the target, its place in the source.

    A large index is kept only once it is asked for again: fresh memory costs more than building it.
    """
    is_first_request = target.size > _ALWAYS_KEPT and next(_requests(source, target)) == 0
    return (_index if is_first_request else _kept_index)(source, target, device)


@lru_cache(maxsize=1024)
def _requests(source: Source, target: Packed) -> Iterator[int]:
    """A counter of how often this index has been asked for."""
    return count()


def _index(source: Source, target: Packed, device: torch.device) -> Tensor:
    if not isinstance(source, Packed):
        shape = target.rows.shape + target.columns.shape
        span = sum((size - 1) * stride for size, stride in zip(shape, source, strict=True))
        strides = dict(zip(target.labels, source, strict=True))
        return _places(target, strides, _integer(span), device)
    dtype = _integer(max(source.size, source.rows.size, source.columns.size))
    down, across = (
        _looked_up(table, dict(zip(labels, row_major(side.shape), strict=True)), target)
        for (side, labels), table in zip(source.sides, _tables(source, dtype, device), strict=True)
    )
    return down.add_(across)


@_kept(_INDEX_BYTES)
def _kept_index(source: Source, target: Packed, device: torch.device) -> Tensor:
    """Compacted, since a scratch buffer can take several times the bytes that the cache counts."""
    return compacted(_index(source, target, device))


def _integer(largest: int) -> torch.dtype:
    return torch.int32 if largest <= torch.iinfo(torch.int32).max else torch.int64


def _matrices(target: Packed, buffer: Tensor) -> Iterator[tuple[range, range, Tensor]]:
    """Each matrix of a buffer in the target's layout, with the ranges of its rows and columns."""
    for charge, (offset, height, width) in target.matrices.items():
        rows, columns = target.rows.rows[charge], target.columns.rows[target.partner(charge)]
        yield rows, columns, buffer.as_strided((height, width), (width, 1), offset)


def _places(target: Packed, strides: Strides, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The offset that these strides give each entry of the target."""
    down, across = _sides(target, strides, strides, dtype, device)
    places = scratch(down, target.size)
    for rows, columns, matrix in _matrices(target, places):
        torch.add(
            down.as_strided((len(rows), 1), (1, 1), rows.start),
            across.as_strided((len(columns),), (1,), columns.start),
            out=matrix,
        )
    return places


def _looked_up(table: Tensor, strides: Strides, target: Packed) -> Tensor:
    """table[_places(target, strides)].

    Rows that differ only in labels without a stride come out equal. Where that saves time, each
    distinct row is looked up once, and then copied.
    """
    (rows, labels), (columns, _) = target.sides
    varying = {n: size for n, size in zip(labels, rows.shape, strict=True) if n in strides}
    shape, found = list(varying.values()), scratch(table, target.size)
    if math.prod(shape) * columns.size + _ROW_COST * rows.size > target.size:
        places = _places(target, strides, table.dtype, table.device)
        return torch.index_select(table, 0, places, out=found)
    numbering = dict(zip(varying, row_major(shape), strict=True))
    numbers, across = _sides(target, numbering, strides, torch.int64, table.device)
    reach = len(table) - sum((size - 1) * strides[label] for label, size in varying.items())
    starts = table.as_strided([*shape, reach], [*map(strides.__getitem__, varying), 1])
    distinct = starts.gather(-1, across.expand(*shape, -1))
    for down, over, matrix in _matrices(target, found):
        block = distinct.as_strided((math.prod(shape), len(over)), (columns.size, 1), over.start)
        torch.index_select(block, 0, numbers.as_strided((len(down),), (1,), down.start), out=matrix)
    return found


def _sides(
    target: Packed, down: Strides, across: Strides, dtype: torch.dtype, device: torch.device
) -> list[Tensor]:
    """The offset that `down` gives each row of the target, and that `across` gives each column."""
    return [
        _offsets(side, tuple(strides.get(label, 0) for label in labels), dtype, device)
        for (side, labels), strides in zip(target.sides, (down, across), strict=True)
    ]


def _tables(source: Packed, dtype: torch.dtype, device: torch.device) -> list[Tensor]:
    """Two tables over row-major multi-indices whose sum is an entry's place in the buffer."""
    rows, columns = source.rows, source.columns
    matrices = [source.matrices.get(charge, (0, 0, 0)) for charge in rows.rows]
    offsets, _, widths = np.array(matrices).T
    firsts, starts = (np.array([r.start for r in side.rows.values()]) for side in (rows, columns))
    width, shift, start = uploaded([widths, offsets - widths * firsts, starts], torch.int64, device)
    (row, sector), (column, other) = (_positions(side, device) for side in (rows, columns))
    return [
        shift.index_select(0, sector).addcmul_(width.index_select(0, sector), row).to(dtype),
        (column - start.index_select(0, other)).to(dtype),
    ]


@_kept(_TABLE_BYTES)
def _offsets(
    side: Fusion, strides: tuple[int, ...], dtype: torch.dtype, device: torch.device
) -> Tensor:
    """The offset that the strides give each row."""
    axes, middle = tuple(zip(side.shape, strides, strict=True)), _middle(side)
    head, tail = uploaded([_strided(axes[:middle]), _strided(axes[middle:])], dtype, device)
    offsets = (head[:, None] + tail).view(-1)
    return torch.empty_like(offsets).scatter_(0, _positions(side, device)[0], offsets)


@_kept(_TABLE_BYTES)
def _positions(side: Fusion, device: torch.device) -> Tensor:
    """For each multi-index of a side, in row-major order: its row, and its sector.

    Rows are numbered through all sectors, and sectors in the order of their charges. Within a
    sector the rows are sorted by the block of the head, then by the block of the tail, and then by
    their place within these blocks.
    """
    if isinstance(side, FoldedFusion):
        return _folded_positions(side, device)
    head, tail = _half(side.axes[: _middle(side)]), _half(side.axes[_middle(side) :])
    charges, kind, totals, earlier = _by_charge(side.axes[_middle(side) :], side.modulus)
    sums = np.add.outer(head.charges, charges)
    sectors = np.searchsorted(list(side.rows), reduced(sums, side.modulus))
    counts = np.zeros((len(side.rows), len(sums)), dtype=np.int64)
    places = sectors, np.arange(len(sums))[:, None]
    counts[places] = np.multiply.outer(head.volumes, totals)
    firsts = (counts.cumsum().reshape(counts.shape) - counts)[places]
    by_head = np.stack([firsts, sectors])[:, head.block], head.volumes[head.block, None]
    by_tail = kind[tail.block], earlier[tail.block], tail.volumes[tail.block], tail.within
    table, volume, within, kinds, before, size, inside = uploaded(
        [*by_head, head.within[:, None], *by_tail], torch.int64, device
    )
    found = table.gather(2, kinds.expand(*table.shape[:2], -1))
    found[0].addcmul_(volume, before).addcmul_(within, size).add_(inside)
    return found.view(2, -1)


def _folded_positions(side: FoldedFusion, device: torch.device) -> Tensor:
    """`_positions` for a folded side. The states that it leaves out come after the last row."""
    sectors = _positions(fusion(side.axes, side.modulus), device)[1]
    numbers = torch.arange(side.size, device=device)
    i, j = (numbers // row_major(side.shape)[axis] % side.shape[axis] for axis in side.pair)
    order = torch.where(i > j, 2 * len(side.rows), 2 * sectors + (i == j)).argsort(stable=True)
    return torch.stack([torch.empty_like(order).scatter_(0, order, numbers), sectors])


def _middle(side: Fusion) -> int:
    """The number of axes in the head, which is no larger than the tail."""
    return sum(math.prod(side.shape[:n]) ** 2 <= side.size for n in range(1, len(side.shape)))


class _Half(NamedTuple):
    """Tables for the head or the tail of a side's axes.

    For each state: its `block`, and its place `within` that block. For each block: its total
    charge, and its number of states (`volumes`).
    """

    block: Integers
    within: Integers
    charges: Integers
    volumes: Integers


@lru_cache(maxsize=1024)
def _half(axes: tuple[Segments, ...]) -> _Half:
    if not axes:
        return _Half(*np.array([[0], [0], [0], [1]]))
    before, (charges, sizes) = _half(axes[:-1]), np.array(axes[-1]).T
    segment = np.repeat(np.arange(len(sizes)), sizes)
    within = np.arange(len(segment)) - (sizes.cumsum() - sizes)[segment]
    return _Half(
        np.add.outer(before.block * len(sizes), segment).ravel(),
        (np.multiply.outer(before.within, sizes[segment]) + within).ravel(),
        np.add.outer(before.charges, charges).ravel(),
        np.multiply.outer(before.volumes, sizes).ravel(),
    )


@lru_cache(maxsize=1024)
def _by_charge(axes: tuple[Segments, ...], modulus: int) -> tuple[Integers, ...]:
    """The blocks of these axes, grouped by their total charge.

    Returns the distinct charges; for each block, the number of its charge; for each charge, its
    number of states; and for each block, the number of states in earlier blocks of its charge.
    """
    half = _half(axes)
    charges, kind = np.unique(reduced(half.charges, modulus), False, True)
    counts = ((kind == np.arange(len(charges))[:, None]) * half.volumes).cumsum(1)
    return charges, kind, counts[:, -1].copy(), counts[kind, np.arange(len(kind))] - half.volumes


@lru_cache(maxsize=1024)
def _strided(axes: tuple[tuple[int, int], ...]) -> Integers:
    """The offsets of a view with these sizes and strides, in row-major order."""
    if not axes:
        return np.zeros(1, dtype=np.int64)
    size, stride = axes[-1]
    return np.add.outer(_strided(axes[:-1]), np.arange(size) * stride).ravel()
