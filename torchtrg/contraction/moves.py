"""Moving entries between dense tensors and packed layouts.

Large blocks move by one strided copy each. Many small ones, as U(1) makes them, move by a single
gather, so the Python cost does not grow with the number of blocks.
"""

from functools import lru_cache
from itertools import accumulate

import torch
from torch import Tensor

from torchtrg.contraction.indices import Source, gather_index
from torchtrg.contraction.layout import Packed, Window
from torchtrg.runtime.buffers import scratch

# The mean entries of a block from which each gets a copy of its own. If larger, big blocks go
# through a slower gather; if smaller, Python makes many tiny copies. Set by hand; see the benchmark
# `steps`.
_SMALLEST_STRIDED_BLOCK = 1 << 15
# The entries from which all threads share a gather. If larger, threads stand idle; if smaller,
# widening the index to 64 bits costs more than they save. Set by hand; see the benchmark `steps`.
_SMALLEST_SHARED_GATHER = 1 << 17
# Beyond this many entries, blocks an eighth as large are still copied, since an index can double a
# buffer's memory. That cost is absolute, so this does not follow `slice_bytes`; it equals two of a
# CPU's default slices in float64. If larger, a run needs more memory; if smaller, more time in
# Python. Set by hand; see the benchmark `large`.
_LARGE_BUFFER = 1 << 22


def load(data: Tensor, source: Source, target: Packed) -> Tensor:
    """The buffer of `target`, filled from data in another layout. What a fold left out is zero."""
    if isinstance(source, Packed) and source.is_folded and not target.is_folded:
        index = gather_index(target, source, data.device).long()
        return scratch(data, target.size).zero_().scatter_(0, index, data)
    if not _by_blocks(target):
        return _gathered(_flat(data), gather_index(source, target, data.device))
    base, blocks = data.storage_offset(), _blocks(source, target)
    if target.block_count == 1:
        shape, (strides, offset), _ = blocks[0]
        return data.as_strided(shape, strides, base + offset).contiguous().view(-1)
    buffer = scratch(data, target.size)
    for shape, (strides, offset), window in blocks:
        buffer.as_strided(shape, *window).copy_(data.as_strided(shape, strides, base + offset))
    return buffer


def add_to_dense(dense: Tensor, strides: tuple[int, ...], layout: Packed, buffer: Tensor) -> None:
    """The reverse of `load`: add a packed buffer to a dense tensor."""
    if not _by_blocks(layout):
        _flat(dense).index_add_(0, gather_index(strides, layout, dense.device), buffer)
        return
    base = dense.storage_offset()
    for shape, (steps, offset), window in _blocks(strides, layout):
        dense.as_strided(shape, steps, base + offset).add_(buffer.as_strided(shape, *window))


def _gathered(flat: Tensor, index: Tensor) -> Tensor:
    """flat[index].

    On a CPU, `index_select` runs in one thread, while `gather` shares its rows among all. So a
    large index is cut into one row for each thread.
    """
    size, threads = index.numel(), torch.get_num_threads()
    buffer = scratch(flat, size)
    if not flat.is_cpu or threads == 1 or size < _SMALLEST_SHARED_GATHER:
        return torch.index_select(flat, 0, index, out=buffer)
    cut = size - size % threads
    wide = scratch(index.new_empty(0, dtype=torch.int64), size).copy_(index)
    rows, out = (x[:cut].view(threads, -1) for x in (wide, buffer))
    torch.gather(flat.expand(threads, -1), 1, rows, out=out)
    torch.index_select(flat, 0, index[cut:], out=buffer[cut:])
    return buffer


def _by_blocks(layout: Packed) -> bool:
    """Whether to fill this layout by a strided copy for each block, and not by one gather."""
    smallest = _SMALLEST_STRIDED_BLOCK / (8 if layout.size > _LARGE_BUFFER else 1)
    are_large = layout.block_count <= 1 or layout.size >= smallest * layout.block_count
    return are_large and not layout.is_folded


def _flat(data: Tensor) -> Tensor:
    """All the storage that a strided view spans."""
    span = sum((size - 1) * stride for size, stride in zip(data.shape, data.stride(), strict=True))
    return data.as_strided((span + 1,), (1,))


@lru_cache(maxsize=512)
def _blocks(source: Source, target: Packed) -> list[tuple[list[int], Window, Window]]:
    """For each block: its shape, its place in the source, and its place in the target."""
    if isinstance(source, Packed):
        axes = [source.labels.index(label) for label in target.labels]
        windows = {
            tuple(block[axis] for axis in axes): ([strides[axis] for axis in axes], offset)
            for block, _, (strides, offset) in source.blocks()
        }
        return [(shape, windows[block], window) for block, shape, window in target.blocks()]
    starts = [
        [stride * start for start in accumulate((size for _, size in segments), initial=0)]
        for stride, segments in zip(source, target.rows.axes + target.columns.axes, strict=True)
    ]
    return [
        (shape, (list(source), sum(s[i] for s, i in zip(starts, block, strict=True))), window)
        for block, shape, window in target.blocks()
    ]
