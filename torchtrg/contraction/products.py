"""The product of two packed tensors: one matrix product for each total charge.

This is where the arithmetic is done. Where a mirror symmetry makes half of the result redundant,
each matrix is covered by rectangles that leave most of that half out. Each is one call of `addmm_`:

           j ->
       i   a a a a a a
       |   a a a a a a        Three strips, which form a staircase,
       v   . . b b b b        cover all entries with i <= j.
           . . b b b b
           . . . . c c
           . . . . c c
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from torch import Tensor

from torchtrg.contraction.layout import Packed, View
from torchtrg.runtime.buffers import scratch
from torchtrg.tensors.legs import reduced

# About how many rows a tile of a triangle has. Larger tiles cover more of the redundant half, and
# smaller matrix products run well below full speed. Set by hand; see the benchmark `steps`.
TILE_ROWS = 128
# The same for the strips of a staircase, which are wide and so can do with fewer rows. Set by hand.
STAIR_ROWS = 72

Triangles = tuple[tuple[int, int], ...]
"""Pairs of open labels (i, j) for which only the entries with index i <= index j matter."""
Part = tuple[range | None, range | None, range | None]
"""The rows, the summed states and the columns of one call; None for all of them."""
_WHOLE: Sequence[Part] = [(None, None, None)]


class Factor(NamedTuple):
    """A packed tensor as one factor of a product, which may read its matrices transposed."""

    layout: Packed
    transposed: bool

    def view(self, charge: int, rows: range | None, columns: range | None) -> View:
        """Part of the matrix of one charge, as `as_strided` takes it."""
        offset, height, width = self.layout.matrices[self.name(charge)]
        down, across = width, 1
        if self.transposed:
            height, width, down, across = width, height, across, down
        rows, columns = rows or range(height), columns or range(width)
        start = offset + rows.start * down + columns.start * across
        return (len(rows), len(columns)), (down, across), start

    def name(self, charge: int) -> int:
        """The layout's key for the matrix whose rows, as read here, have `charge`."""
        return self.layout.partner(charge) if self.transposed else charge

    def tiles(self, charge: int, triangles: Triangles, opposite: bool) -> list[tuple[range, range]]:
        """The rows and columns of rectangles that cover the entries with i <= j in all triangles.

        With `opposite` they also cover those with i >= j in all of them. The list is empty if this
        factor has both labels of no triangle.
        """
        rows, columns, labels = self.layout.rows, self.layout.columns, self.layout.labels
        pairs = [(labels.index(i), labels.index(j)) for i, j in triangles if {i, j} <= set(labels)]
        if not pairs:
            return []
        # The rows' slowest axis can be cut into a staircase within a block, at no cost in copies.
        stairs = (0, len(rows.axes)) in pairs
        tiles: list[tuple[range, range]] = []
        across = columns.blocks[self.layout.partner(self.name(charge))]
        for head, [size, *_], down in rows.blocks[self.name(charge)]:
            parts = min(max(len(down) // STAIR_ROWS, 1), size) if stairs else 1
            for start, stop in pairwise(size * part // parts for part in range(parts + 1)):
                strip = down[len(down) // size * start : len(down) // size * stop]
                for tail, _, span in across:
                    above = all((head + tail)[i] <= (head + tail)[j] for i, j in pairs)
                    below = opposite and all((head + tail)[i] >= (head + tail)[j] for i, j in pairs)
                    if not (above or below):
                        continue
                    if stairs and head[0] == tail[0]:
                        width = len(span) // size
                        span = span[0 if below else width * start : None if above else width * stop]
                    if tiles and tiles[-1][0] == strip and tiles[-1][1].stop == span.start:
                        span = range(tiles.pop()[1].start, span.stop)
                    tiles.append((strip, span))
        return [(b, a) for a, b in tiles] if self.transposed else tiles


class Product(NamedTuple):
    """z = x . y as views of the three buffers.

    Each call has the views of x, y and z, and whether it writes a whole matrix of z. The other
    matrices of z lie in `blanks`, which a new buffer must first set to zero.
    """

    calls: list[tuple[View, View, View, bool]]
    blanks: list[slice]
    size: int

    def __call__(self, x: Tensor, y: Tensor, onto: Tensor | None = None, times: int = 1) -> Tensor:
        is_new = onto is None
        if onto is None:
            onto = scratch(x, self.size)
            for blank in self.blanks:
                onto[blank].zero_()
        x_start, y_start = x.storage_offset(), y.storage_offset()
        for (x_shape, x_steps, x_offset), (y_shape, y_steps, y_offset), z, is_whole in self.calls:
            onto.as_strided(*z).addmm_(
                x.as_strided(x_shape, x_steps, x_start + x_offset),
                y.as_strided(y_shape, y_steps, y_start + y_offset),
                beta=0 if is_new and is_whole else 1,
                alpha=times,
            )
        return onto


@lru_cache(maxsize=2048)
def product(x: Factor, y: Factor, result: Packed, triangles: Triangles, opposite: bool) -> Product:
    """The calls that multiply tensors of these layouts. They are worked out once, and cached."""
    z = Factor(result, transposed=False)
    calls: list[tuple[View, View, View, bool]] = []
    blanks: list[slice] = []
    for q, (offset, height, width) in result.matrices.items():
        p = reduced(q + x.layout.flux, result.modulus)  # that of the rows of y
        parts: Sequence[Part] = []
        if x.name(q) in x.layout.matrices and y.name(p) in y.layout.matrices:
            # Outside the triangles a result is never read and a cotangent is zero.
            parts = (
                [(rows, inner, None) for rows, inner in x.tiles(q, triangles, opposite)]
                or [(None, inner, columns) for inner, columns in y.tiles(p, triangles, opposite)]
                or [(rows, None, columns) for rows, columns in z.tiles(q, triangles, opposite)]
                or _WHOLE
            )
        is_whole = parts is _WHOLE
        calls += [
            (x.view(q, rows, inner), y.view(p, inner, columns), z.view(q, rows, columns), is_whole)
            for rows, inner, columns in parts
        ]
        if not is_whole:
            start = blanks.pop().start if blanks and blanks[-1].stop == offset else offset
            blanks.append(slice(start, offset + height * width))
    return Product(calls, blanks, result.size)
