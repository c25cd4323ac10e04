"""Choosing the path of a contraction, and cutting it into slices that fit a budget.

The order of the pairwise products sets the cost. Even the best order has intermediates larger than
memory, so some labels are cut into pieces, and the products run once for each combination of
pieces: a slice. Plans depend on sizes and charges alone, so the steps of a run share them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import groupby, product

import numpy as np
import opt_einsum

from torchtrg.contraction.layout import Fold, Segments, extent
from torchtrg.contraction.products import TILE_ROWS, Triangles
from torchtrg.contraction.program import Indices, Program, from_path, labels_of

# Below this many multiplications, a contraction ignores its charges. If larger, it multiplies many
# zeros; if smaller, planning blocks takes longer than that would. Set by hand; the benchmarks
# `small` and `steps` lie on either side.
SMALLEST_BLOCKED = 2e7
# On a GPU that threshold is this many times higher, since the planning stays on the host. Set by
# hand, without a GPU; the benchmark `host` times the planning.
_GPU_SPEEDUP = 2500
# The cost of moving one entry through memory, in choosing which label to slice. If larger, products
# are repeated to save copies; if smaller, the reverse. Set by hand, like those below; the benchmark
# `steps` exercises them.
_FLOPS_PER_MOVE = 48
# Tiles read a slice many times over, so on a CPU a fold's slices are then this many times smaller.
# If larger, there are more slices for Python to run; if smaller, they leave the nearer cache.
_TILED_DIVISOR = 4
# Slices of single states must have more entries than this. If larger, wide slices each build their
# own gather indices; if smaller, Python takes longer than a slice's arithmetic.
_SMALLEST_THIN_SLICE = 1 << 16
# They may also take this much more work, as a logarithm, for the indices that they share. If
# larger, they repeat more products than that saves; if smaller, they are passed over.
_THIN_SLICE_SAVING = 0.15
# The entries of a slice from which a fold may be an inner one. If larger, wide slices compute the
# terms near i = j twice; if smaller, Python costs more than that. Set by hand, when the inner fold
# was added for 2D O(2) at D = 48.
SMALLEST_INNER_FOLD = 1 << 17

Chunk = tuple[int, Segments]
"""Where a piece of an axis starts, and what it holds."""


@dataclass(frozen=True, eq=False)
class Plan:
    """What a contraction and all its derivatives share.

    chunks: the pieces of each label. A label with more than one is sliced.
    triangles: pairs of open labels (i, j) whose entries with i > j need not be computed.
    fold: two summed labels (i, j) whose terms with i > j are left out, and those with i < j
        counted twice. Usually both are sliced, and whole slices are left out.
    inner_fold: the fold's labels are not sliced, and rows within each slice are left out instead.
    open_labels: the labels of the contraction's result.
    """

    chunks: dict[int, list[Chunk]]
    modulus: int
    triangles: Triangles
    fold: Fold
    inner_fold: bool
    open_labels: frozenset[int]

    @cached_property
    def sizes(self) -> dict[int, int]:
        return {label: last + extent(rest) for label, [*_, (last, rest)] in self.chunks.items()}

    @cached_property
    def sliced(self) -> tuple[int, ...]:
        return tuple(label for label, chunks in self.chunks.items() if len(chunks) > 1)

    @cached_property
    def slices(self) -> list[tuple[Chunk, ...]]:
        """A chunk of each sliced label; slices of equal structure follow each other."""
        every = filter(self.weight, product(*(self.chunks[label] for label in self.sliced)))
        return sorted(every, key=lambda chunks: [segments for _, segments in chunks])

    def weight(self, chunks: tuple[Chunk, ...]) -> int:
        """How often a slice counts: under a fold twice if i < j, once if i = j, and else never."""
        if self.fold is None or self.fold[0] not in self.sliced:
            return 2 if self.inner_fold else 1
        i, j = (chunks[self.sliced.index(label)][0] for label in self.fold)
        return 2 if i < j else int(i == j)


@lru_cache(maxsize=1024)
def find_program(
    operands: tuple[Indices, ...], output: Indices, sizes: tuple[int, ...], halves: int | None
) -> Program:
    """The cheapest path; but of equally cheap ones, that which joins two given halves last."""
    symbols = ["".join(opt_einsum.get_symbol(abs(i)) for i in axes) for axes in (*operands, output)]
    path, _ = opt_einsum.contract_path(
        ",".join(symbols[:-1]) + "->" + symbols[-1],
        *([sizes[abs(i) - 1] for i in axes] for axes in operands),
        shapes=True,
        optimize=opt_einsum.DynamicProgramming(minimize="combo"),
    )
    best = from_path(operands, output, list(path))
    if halves is None:
        return best
    hinted = from_path(operands, output, _path_by_halves(len(operands), halves))
    by_label = dict(enumerate(sizes, start=1))
    return hinted if _flops(hinted, by_label) <= 1.5 * _flops(best, by_label) else best


def _path_by_halves(count: int, halves: int) -> list[Indices]:
    """The path that contracts each half from its first term to its last, and then joins them."""
    path: list[Indices] = []
    for length in (halves, count - halves):
        for joined in range(length - 1):
            path.append((0, count - len(path) - 1 if joined else 1))
    return [*path, (0, 1)]


def _volume(indices: Indices | frozenset[int], sizes: dict[int, int]) -> int:
    return math.prod(sizes[abs(i)] for i in indices)


def _flops(program: Program, sizes: dict[int, int]) -> int:
    values = program.values
    return sum(_volume(labels_of(values[x] + values[y]), sizes) for _, x, y in program.steps)


@lru_cache(maxsize=1024)
def make_plan(
    program: Program,
    charges: tuple[tuple[int, ...], ...],
    modulus: int,
    triangles: Triangles,
    fold: Fold,
    budget: int,
    is_host: bool,
) -> Plan:
    """Plan `program` on labels with these charges, for slices of at most `budget` entries."""
    sizes = {label: len(states) for label, states in enumerate(charges, start=1)}
    if _flops(program, sizes) < SMALLEST_BLOCKED * (1 if is_host else _GPU_SPEEDUP):
        modulus, triangles = 1, ()
    if modulus == 1:
        charges = tuple((0,) * len(states) for states in charges)
    tiled = {label for pair in triangles for label in pair}
    fill = _fill(program, charges, modulus)
    room, shrink = budget / fill, _TILED_DIVISOR if tiled and is_host else 1
    folded = _fold_widths(program, sizes, fold, room / shrink)
    inner = False
    # A slice on a fold's diagonal is computed whole, and wide slices share no gather index. So
    # rather than cut the fold's labels into a few wide chunks, leave them whole and fold within.
    if modulus != 1 and any(1 < width < sizes[i] for i, width in folded.items()):
        entries = _thinnest_with(program, sizes, set(folded)) * fill
        if SMALLEST_INNER_FOLD <= entries <= budget / shrink:
            inner, folded = True, {i: sizes[i] for i in folded}
    widths = _slice_widths(program, sizes, folded, room, tiled)
    if is_host and modulus != 1:
        widths = _thinned(program, sizes, widths, fill)
    triangles = tuple(pair for pair in triangles if all(widths[i] == sizes[i] for i in pair))
    tile = math.ceil(TILE_ROWS ** (2 / max(len(program.values[-1]), 2)))
    chunks = {}
    for label, states in enumerate(charges, start=1):
        if any(label in pair for pair in triangles):
            chunks[label] = [(0, _segments(states, tile, round))]
        else:
            chunks[label] = _chunks(_segments(states, widths[label], math.ceil), widths[label])
    return Plan(chunks, modulus, triangles, fold, inner, labels_of(program.values[-1]))


def _fill(program: Program, charges: tuple[tuple[int, ...], ...], modulus: int) -> float:
    """About what share of the entries of the largest value conserve charge."""
    if modulus == 1:
        return 1.0
    variance = sum(float(np.var(charges[abs(i) - 1])) for i in max(program.values, key=len))
    return 1 / min(max(math.sqrt(2 * math.pi * variance), 1), modulus or math.inf)


def _large_values(program: Program, sizes: dict[int, int]) -> list[Indices]:
    """The intermediate values that are larger than every input and output."""
    given = max(_volume(program.values[v], sizes) for v in program.inputs + program.outputs)
    return [value for value in program.values if _volume(value, sizes) > given]


def _thinnest_with(program: Program, sizes: dict[int, int], whole: set[int]) -> float:
    """The entries of the last product's larger factor, if it is sliced as finely as can be.

    Of the labels that it sums, those in `whole` stay whole, and the others are cut into single
    states. The result is infinite if it does not sum all of `whole`.
    """
    x, y = (program.values[value] for value in program.steps[-1][1:])
    summed = labels_of(x) & labels_of(y)
    thin = sizes | dict.fromkeys(summed - whole, 1)
    return max(_volume(x, thin), _volume(y, thin)) if whole <= summed else math.inf


def _fold_widths(
    program: Program, sizes: dict[int, int], fold: Fold, budget: float
) -> dict[int, int]:
    """One width for the chunks of both labels of a fold, such that the values fit the budget."""
    if not (fold and (large := _large_values(program, sizes))):
        return {}
    excess = max(_volume(value, sizes) for value in large) / max(budget, 1)
    return dict.fromkeys(fold, max(int(sizes[fold[0]] / max(excess, 1) ** 0.5), 1))


def _slice_widths(
    program: Program, sizes: dict[int, int], fixed: dict[int, int], budget: float, avoided: set[int]
) -> dict[int, int]:
    """Narrow one label after another, the cheapest first, until the intermediate values fit.

    A label is cut as finely as is of use before the next is touched, since slices of few labels
    share their structure, and so their layouts. The `fixed` widths stay, and the `avoided` labels
    are cut last.
    """
    widths, large = sizes | fixed, _large_values(program, sizes)
    while large:
        largest = max(large, key=lambda value: _volume(value, widths))
        excess = _volume(largest, widths) / max(budget, 1)
        if excess <= 1:
            break
        trials = {
            i: widths | {i: max(int(widths[i] / excess), 1)}
            for i in map(abs, largest)
            if widths[i] > 1 and i not in fixed
        }
        if not trials:
            break
        widths = trials[min(trials, key=lambda i: (i in avoided, _cost(program, sizes, trials[i])))]
    return widths


def _thinned(
    program: Program, sizes: dict[int, int], widths: dict[int, int], fill: float
) -> dict[int, int]:
    """The widths with each sliced label cut into single states, if that pays; or else as given.

    Such thin slices share their gather indices, but they must not be too small or repeat much work.
    """
    thin = {label: 1 if widths[label] < size else size for label, size in sizes.items()}
    is_large = max(_volume(value, thin) for value in program.values) * fill > _SMALLEST_THIN_SLICE
    extra = _cost(program, sizes, thin) - _cost(program, sizes, widths)
    return thin if is_large and extra < _THIN_SLICE_SAVING else widths


def _cost(program: Program, sizes: dict[int, int], widths: dict[int, int]) -> float:
    """The logarithm of the work of all slices, in flops."""
    count = math.prod(sizes[i] / widths[i] for i in sizes)
    traffic = sum(_volume(value, widths) for value in program.values[len(program.inputs) :])
    return round(math.log(count * (_flops(program, widths) + _FLOPS_PER_MOVE * traffic)), 6)


def _segments(charges: tuple[int, ...], width: int, rounded: Callable[[float], int]) -> Segments:
    """The runs of equal charge, each cut into even parts of about `width`."""
    segments = []
    for charge, run in groupby(charges):
        length = len(list(run))
        parts = max(rounded(length / width), 1)
        segments += [(charge, (length + part) // parts) for part in range(parts)]
    return tuple(segments)


def _chunks(segments: Segments, width: int) -> list[Chunk]:
    """Consecutive segments, gathered into chunks of at most `width` states."""
    chunks: list[Chunk] = [(0, ())]
    for segment in segments:
        start, held = chunks[-1]
        if extent(held) + segment[1] <= width:
            chunks[-1] = start, (*held, segment)
        else:
            chunks.append((start + extent(held), (segment,)))
    return chunks
