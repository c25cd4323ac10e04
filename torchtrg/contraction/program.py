"""A contraction as a list of pairwise products, and its derivatives as lists of the same kind.

Because a derivative is again a program over the original inputs, nothing but those inputs is
ever stored for the backward pass, at any order.
"""

from dataclasses import dataclass
from functools import lru_cache

from torchtrg.tensors.legs import cached_hash

Indices = tuple[int, ...]
"""The axes of a value. Index +i carries the charges of label i, and -i their negatives."""


@dataclass(frozen=True)
class Program:
    """Each step (z, x, y) means values[z] += values[x] . values[y], summed over shared labels.

    A value is complete before it is first read, and no output is ever read.
    """

    values: tuple[Indices, ...]
    steps: tuple[tuple[int, int, int], ...]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    __hash__ = cached_hash


def labels_of(indices: Indices) -> frozenset[int]:
    return frozenset(map(abs, indices))


def from_path(operands: tuple[Indices, ...], output: Indices, path: list[Indices]) -> Program:
    """The program of a path in the format of opt_einsum."""
    values, pending, steps = list(operands), list(range(len(operands))), []
    for pair in path:
        y, x = (pending.pop(place) for place in sorted(pair, reverse=True))
        shared = labels_of(values[x]) & labels_of(values[y])
        steps.append((len(values), x, y))
        pending.append(len(values))
        values.append(tuple(i for i in values[x] + values[y] if abs(i) not in shared))
    values[-1] = output
    return Program(tuple(values), tuple(steps), tuple(range(len(operands))), (len(values) - 1,))


@lru_cache(maxsize=1024)
def reverse(program: Program, given: tuple[bool, ...], wanted: tuple[bool, ...]) -> Program:
    """From the inputs and the `given` outputs' cotangents to the `wanted` inputs' cotangents."""
    shift = len(program.values)
    steps = list(program.steps)
    for z, x, y in reversed(program.steps):
        steps += [(x + shift, z + shift, y), (y + shift, x, z + shift)]
    duals = tuple(tuple(-index for index in value) for value in program.values)
    inputs = program.inputs + _shifted(program.outputs, given, shift)
    return _pruned(program.values + duals, steps, inputs, _shifted(program.inputs, wanted, shift))


@lru_cache(maxsize=1024)
def forward(program: Program, given: tuple[bool, ...]) -> Program:
    """From the inputs and the `given` inputs' tangents to the outputs' tangents."""
    shift = len(program.values)
    steps = []
    for z, x, y in program.steps:
        steps += [(z, x, y), (z + shift, x + shift, y), (z + shift, x, y + shift)]
    inputs = program.inputs + _shifted(program.inputs, given, shift)
    return _pruned(program.values * 2, steps, inputs, tuple(z + shift for z in program.outputs))


def _shifted(values: tuple[int, ...], chosen: tuple[bool, ...], shift: int) -> tuple[int, ...]:
    return tuple(value + shift for value, keep in zip(values, chosen, strict=True) if keep)


def _pruned(
    values: tuple[Indices, ...],
    steps: list[tuple[int, int, int]],
    inputs: tuple[int, ...],
    outputs: tuple[int, ...],
) -> Program:
    """Drop the products with a zero factor and those that no output needs."""
    nonzero, possible = set(inputs), []
    for z, x, y in steps:
        if x in nonzero and y in nonzero:
            nonzero.add(z)
            possible.append((z, x, y))
    needed, kept = set(outputs), []
    for z, x, y in reversed(possible):
        if z in needed:
            needed |= {x, y}
            kept.append((z, x, y))
    return Program(values, tuple(reversed(kept)), inputs, outputs)
