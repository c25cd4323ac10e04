"""Turning a program into copies and matrix products, with as few copies as may be.

A product of tensors is a matrix product only once the summed axes lie together. Each rearrangement
is a pass through memory, so this file picks rows and columns that let one product's result be the
next one's factor as it is. Results live in numbered registers, which `execute` fills.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal

from torchtrg.contraction.program import Indices, Program, labels_of

Form = tuple[Indices, Indices]
"""The axes that make the rows and the columns of a packed tensor."""


@dataclass
class Operation:
    """What fills one register, which has the operation's own number.

    load: pack input `place`. move, add: repack or sum `sources`. multiply: their product, which
    is a term of output `place` if there is one.

    depends: the labels of all inputs that went into it; it changes when their chunks do.
    last_reads: the registers that no later operation reads.
    """

    kind: Literal["load", "move", "add", "multiply"]
    form: Form
    depends: frozenset[int]
    sources: tuple[int, ...] = ()
    transposed: tuple[bool, ...] = ()
    place: int | None = None
    last_reads: list[int] = field(default_factory=list)


@lru_cache(maxsize=1024)
def schedule(program: Program) -> list[Operation]:
    builder = _Builder(program)
    for step in program.steps:
        builder.multiply(*step)
    operations = builder.operations
    last_reader = {source: op for op in operations for source in op.sources}
    for register, operation in last_reader.items():
        operation.last_reads.append(register)
    return operations


class _Builder:
    """Appends the operations of one product after another, reusing registers where it can.

    `terms[value]` has the registers whose sum is a value, and `copies[value]` those that hold the
    whole value, each in another form. `summed_at[label]` is the step that sums over a label.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        self.operations: list[Operation] = []
        self.terms: dict[int, list[int]] = {}
        self.copies: dict[int, list[int]] = {}
        self.is_last_step = False
        self.summed_at = {
            label: number
            for number, (_, x, y) in enumerate(program.steps)
            for label in labels_of(program.values[x]) & labels_of(program.values[y])
        }

    def emit(self, operation: Operation) -> int:
        self.operations.append(operation)
        return len(self.operations) - 1

    def multiply(self, z: int, x: int, y: int) -> None:
        values, self.is_last_step = self.program.values, z in self.program.outputs
        shared = labels_of(values[x]) & labels_of(values[y])
        # Sum in the order that spares a copy, or else in that of the larger factor.
        ordering = max((x, y), key=lambda v: (bool(self.find_split(v, shared)), len(values[v])))
        order = [abs(i) for i in self.axes(ordering, shared) if abs(i) in shared]
        (left, rows, x_flipped), (right, columns, y_flipped) = (
            self.matrix(value, order) for value in (x, y)
        )
        operation = Operation(
            "multiply",
            (rows, columns),
            self.operations[left].depends | self.operations[right].depends,
            (left, right),
            (x_flipped, not y_flipped),
            self.program.outputs.index(z) if self.is_last_step else None,
        )
        self.terms.setdefault(z, []).append(self.emit(operation))

    def registers(self, value: int) -> list[int]:
        """The registers that hold a value, once its terms are summed."""
        if value not in self.copies:
            terms = self.terms.get(value, [])
            if len(terms) > 1:
                form = self.operations[terms[0]].form
                alike = tuple(self.moved(term, form) for term in terms)
                depends = frozenset().union(*(self.operations[term].depends for term in terms))
                terms = [self.emit(Operation("add", form, depends, alike))]
            self.copies[value] = list(terms)
        return self.copies[value]

    def moved(self, register: int, form: Form) -> int:
        source = self.operations[register]
        if source.form == form:
            return register
        return self.emit(Operation("move", form, source.depends, (register,)))

    def find(self, value: int, fits: Callable[[Indices], bool]) -> tuple[int, int] | None:
        """A register of the value that has a side that `fits`; and that side, 0 or 1."""
        for register in self.registers(value):
            for side, indices in enumerate(self.operations[register].form):
                if fits(indices):
                    return register, side
        return None

    def find_split(self, value: int, shared: frozenset[int]) -> tuple[int, int] | None:
        """A register that has just the `shared` labels on one side, in any order; and that side."""
        return self.find(value, lambda side: labels_of(side) == shared)

    def axes(self, value: int, shared: frozenset[int]) -> Indices:
        """The axes of a value, in the order of its most suitable register."""
        found = self.find_split(value, shared)
        registers = [found[0]] if found else self.registers(value)
        if not registers:
            return self.program.values[value]
        rows, columns = self.operations[registers[0]].form
        return rows + columns

    def matrix(self, value: int, order: list[int]) -> tuple[int, Indices, bool]:
        """The value as a matrix that has the summed labels on one side, in this `order`.

        Returns its register, its other axes, and whether those are the columns.
        """
        found = self.find(value, lambda side: list(map(abs, side)) == order)
        if found is None:
            axes = self.axes(value, frozenset(order))
            free = tuple(i for i in axes if abs(i) not in order)
            side = int(axes[-1:] != free[-1:])  # a copy is fastest if the last axis stays last
            if not self.is_last_step:  # what stays open longest goes last, for the next copies
                free = tuple(sorted(free, key=lambda i: self.summed_at.get(abs(i), math.inf)))
            summed = tuple(label if label in axes else -label for label in order)
            form = (free, summed) if side else (summed, free)
            if value in self.program.inputs:
                place = self.program.inputs.index(value)
                register = self.emit(Operation("load", form, labels_of(axes), place=place))
            else:
                register = self.moved(self.registers(value)[0], form)
            self.registers(value).append(register)
            found = register, side
        register, side = found
        return register, self.operations[register].form[1 - side], side == 0
