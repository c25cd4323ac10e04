"""Running a dense program of one slice, as plain reshapes and matrix products.

Such a contraction takes less time than the executor of slices and blocks needs to set itself up.
"""

import math
from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

from torch import Tensor

from torchtrg.contraction.plan import Plan
from torchtrg.contraction.program import Indices, Program
from torchtrg.contraction.schedule import Operation, schedule

Sizes = tuple[int, ...]


class _Reshape(NamedTuple):
    """View a tensor in `shape`, permute it by `axes`, and reshape it to `target`.

    `shape` and `axes` are empty where their step would change nothing.
    """

    shape: Sizes
    axes: tuple[int, ...]
    target: Sizes

    def __call__(self, tensor: Tensor) -> Tensor:
        if self.axes:
            tensor = (tensor.view(*self.shape) if self.shape else tensor).permute(*self.axes)
        return tensor.reshape(self.target)


def execute_directly(program: Program, plan: Plan, inputs: Sequence[Tensor]) -> list[Tensor]:
    registers: dict[int, Tensor] = {}
    loaded: dict[tuple[int, _Reshape], int] = {}
    terms: list[list[Tensor]] = [[] for _ in program.outputs]
    for number, (operation, reshape) in enumerate(_steps(program, plan)):
        kind, sources, place = operation.kind, operation.sources, operation.place
        if kind == "multiply":
            (x, y), (flip_x, flip_y) = map(registers.__getitem__, sources), operation.transposed
            registers[number] = (x.t() if flip_x else x).mm(y.t() if flip_y else y)
            del x, y  # so that they are freed at their last read
            if place is not None:
                terms[place].append(reshape(registers[number]))
        elif kind == "add":
            registers[number] = reduce(Tensor.add, map(registers.__getitem__, sources))
        elif place is None:
            registers[number] = reshape(registers[sources[0]])
        else:  # a Gram matrix loads each real tensor twice
            twin = loaded.setdefault((id(inputs[place]), reshape), number)
            registers[number] = registers[twin] if twin in registers else reshape(inputs[place])
        for source in operation.last_reads:
            del registers[source]
    return [
        sum(parts[1:], parts[0].contiguous())
        if parts
        else inputs[0].new_zeros([plan.sizes[abs(i)] for i in program.values[value]])
        for parts, value in zip(terms, program.outputs, strict=True)
    ]


@lru_cache(maxsize=1024)
def _steps(program: Program, plan: Plan) -> list[tuple[Operation, _Reshape]]:
    """Each operation of the schedule, with the reshape that gives its result the right form."""
    operations = schedule(program)

    def sizes(indices: Indices) -> Sizes:
        return tuple(plan.sizes[abs(i)] for i in indices)

    def reshape(operation: Operation) -> _Reshape:
        old = new = operation.form[0] + operation.form[1]
        target = tuple(math.prod(sizes(side)) for side in operation.form)
        if operation.kind == "move":
            old = sum(operations[operation.sources[0]].form, ())
        elif operation.kind == "load":
            old = program.values[program.inputs[operation.place or 0]]
        elif operation.place is not None:
            target = sizes(new := program.values[program.outputs[operation.place]])
        labels = list(map(abs, old))
        axes = [labels.index(abs(i)) for i in new]
        shape = () if operation.kind == "load" else sizes(old)
        return _Reshape(shape, () if axes == sorted(axes) else tuple(axes), target)

    return [(operation, reshape(operation)) for operation in operations]
