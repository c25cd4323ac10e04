"""Running a program slice by slice, on plain tensors with no graph.

For each slice it packs the inputs, multiplies, and adds the result into the output. What a slice
shares with the one before is not computed again. Slices are independent, so threads and processes
each take a share.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from itertools import takewhile
from threading import Event

from torch import Tensor

from torchtrg.contraction.direct import execute_directly
from torchtrg.contraction.layout import Packed, Segments, extent, opposite, packed
from torchtrg.contraction.load_balancing import Slices, balanced_shares
from torchtrg.contraction.moves import add_to_dense, load
from torchtrg.contraction.plan import Chunk, Plan
from torchtrg.contraction.products import Factor, product
from torchtrg.contraction.program import Indices, Program, labels_of
from torchtrg.contraction.schedule import schedule
from torchtrg.runtime import deadline, oversubscription, processes
from torchtrg.runtime.buffers import allocate
from torchtrg.runtime.precision import full_precision
from torchtrg.runtime.threads import group_count, in_thread_groups
from torchtrg.tensors.legs import reduced


def execute(
    program: Program, plan: Plan, inputs: Sequence[Tensor], distributed: bool
) -> list[Tensor]:
    """The outputs of `program`, summed over all slices of `plan`."""
    oversubscription.check()
    if not (plan.sliced or plan.triangles) and plan.modulus == 1:
        deadline.check()
        with full_precision(inputs[0].dtype):
            return execute_directly(program, plan, inputs)
    shared = distributed and len(plan.slices) > 1
    resolved = [tensor.detach().resolve_conj().resolve_neg() for tensor in inputs]

    def work(slices: Slices, stop: Event) -> _Executor:
        executor = _Executor(program, plan, resolved)
        for chunks in takewhile(lambda _: not stop.is_set(), slices):
            deadline.check()
            executor.run(dict(zip(plan.sliced, chunks, strict=True)))
        return executor

    mine: Slices = plan.slices
    if shared:
        rank, count = processes.place()
        mine = balanced_shares(program, plan, mine, count)[rank]
    with full_precision(inputs[0].dtype):
        shares = balanced_shares(program, plan, mine, group_count(len(mine), inputs[0].is_cpu))
        first, *others = in_thread_groups(work, shares)
    outputs = first.finish(others)
    if shared:
        processes.sum_everywhere(outputs, resolved)
    return outputs


@lru_cache(maxsize=1024)
def _layouts(program: Program, plan: Plan, structure: tuple[Segments, ...]) -> list[Packed]:
    """The layout of each register, in a slice whose sliced labels have these segments.

    The charges of a chunk are counted from its first one, and those first charges enter only by
    their sum, the flux. So all slices of equal flux share their layouts.
    """
    pieces = {label: chunks[0][1] for label, chunks in plan.chunks.items()}
    fluxes: dict[int, int] = {}
    for label, segments in zip(plan.sliced, structure, strict=True):
        first = segments[0][0]
        pieces[label] = tuple((charge - first, size) for charge, size in segments)
        fluxes |= {label: first, -label: -first}
    pieces |= {-label: opposite(own) for label, own in pieces.items()}

    def layout(rows: Indices, columns: Indices) -> Packed:
        flux = reduced(sum(fluxes.get(i, 0) for i in rows + columns), plan.modulus)
        down, across = (tuple((abs(i), pieces[i]) for i in side) for side in (rows, columns))
        return packed(down, across, plan.modulus, flux, plan.fold if plan.inner_fold else None)

    return [layout(*operation.form) for operation in schedule(program)]


class _Executor:
    """Runs the slices of one thread, one after the other.

    `registers` holds the result of each operation of the schedule. A register is computed again
    only if it depends on a label whose chunk has changed. `sums` holds terms of the outputs that
    are still packed, and `outputs` the dense tensors to which they are added in the end.
    """

    def __init__(self, program: Program, plan: Plan, inputs: list[Tensor]) -> None:
        self.program, self.plan, self.inputs = program, plan, inputs
        self.operations = schedule(program)
        self.outputs: dict[int, Tensor] = {}
        self.registers: dict[int, Tensor] = {}
        self.sums: dict[int, Tensor] = {}
        self.chunks: dict[int, Chunk] = {}

    def run(self, chunks: dict[int, Chunk]) -> None:
        """Compute the slice that has these chunks of the sliced labels."""
        changed = {label for label in chunks if chunks[label] != self.chunks.get(label)}
        self.chunks, self.weight = chunks, self.plan.weight(tuple(chunks.values()))
        structure = tuple(segments for _, segments in chunks.values())
        self.layouts = _layouts(self.program, self.plan, structure)
        for number, operation in enumerate(self.operations):
            if number not in self.registers or changed & operation.depends:
                self.perform(number)
            for source in operation.last_reads:
                if self.operations[source].depends.issuperset(chunks):
                    del self.registers[source]
        self.flush(everything=False)

    def perform(self, number: int) -> None:
        operation, layout = self.operations[number], self.layouts[number]
        data = [self.registers[source] for source in operation.sources]
        if operation.kind == "load":
            assert operation.place is not None
            value = self.program.inputs[operation.place]
            window = self.window(self.inputs[operation.place], value, layout)
            self.registers[number] = load(*window, layout)
        elif operation.kind == "move":
            self.registers[number] = load(data[0], self.layouts[operation.sources[0]], layout)
        elif operation.kind == "add":
            self.registers[number] = sum(data[1:], data[0])
        else:
            x, y = map(Factor, (self.layouts[s] for s in operation.sources), operation.transposed)
            multiply = product(x, y, layout, self.plan.triangles, bool(self.plan.fold))
            diagonal = self.diagonal(operation.sources, layout) if self.plan.inner_fold else []
            for rows in diagonal:
                rows.mul_(0.5)
            if operation.place is None:
                self.registers[number] = multiply(data[0], data[1])
            else:
                self.sums[number] = multiply(data[0], data[1], self.sums.get(number), self.weight)
            for rows in diagonal:  # other products may read the register
                rows.mul_(2)

    def diagonal(self, factors: Sequence[int], result: Packed) -> list[Tensor]:
        """Views of the rows with i = j in a factor that has an inner fold.

        The product counts every row twice, for (i, j) and for (j, i), so these rows are halved
        while it runs. That is done only in the product that makes the result, and in its
        derivatives.
        """
        folded = [number for number in factors if self.layouts[number].is_folded]
        layouts = [result, *(self.layouts[number] for number in factors)]
        if not folded or all(set(one.labels) != self.plan.open_labels for one in layouts):
            return []
        buffer = self.registers[folded[0]]
        return [buffer.as_strided(*view) for view in self.layouts[folded[0]].diagonal]

    def flush(self, everything: bool) -> None:
        """Add packed sums to the outputs: all, or those that belong to this slice alone."""
        for number in list(self.sums):
            operation, layout = self.operations[number], self.layouts[number]
            assert operation.place is not None
            value = self.program.outputs[operation.place]
            if everything or labels_of(self.program.values[value]) & self.chunks.keys():
                window = self.window(self.output(operation.place), value, layout)
                add_to_dense(*window, layout, self.sums.pop(number))

    def finish(self, others: Sequence[_Executor]) -> list[Tensor]:
        """The outputs, with the work of the others. Sums are added while they are still packed."""
        for other in others:
            for number, part in other.sums.items():
                self.sums[number] += part
            for place, part in other.outputs.items():
                self.output(place).add_(part)
        self.flush(everything=True)
        return list(map(self.output, range(len(self.program.outputs))))

    def output(self, place: int) -> Tensor:
        if place not in self.outputs:
            axes = self.program.values[self.program.outputs[place]]
            shape = [self.plan.sizes[abs(i)] for i in axes]
            self.outputs[place] = allocate(self.inputs[0], shape, zeroed=True)
        return self.outputs[place]

    def window(self, dense: Tensor, value: int, layout: Packed) -> tuple[Tensor, tuple[int, ...]]:
        """The current slice of a dense tensor, with its strides in the layout's order."""
        labels = [abs(i) for i in self.program.values[value]]
        for label, (start, segments) in self.chunks.items():
            if label in labels:
                dense = dense.narrow(labels.index(label), start, extent(segments))
        strides = dense.stride()
        return dense, tuple(strides[labels.index(label)] for label in layout.labels)
