"""Fitting a ring of eight halves to a loop of four tensors, by alternating least squares.

The cost is the squared distance between the two, as states on the eight outer legs. It is
quadratic in each half. All overlaps are traces of products of transfer matrices, whose axes are
(ket in, bra in, ket out, bra out).
"""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchtrg.contraction import contract
from torchtrg.linalg import solvers
from torchtrg.runtime import deadline
from torchtrg.runtime.context import Context
from torchtrg.tensors.autodiff import bare_list
from torchtrg.tensors.legs import Charged, Term

_DAMPING = 1e-7
_OVER_RELAXATION = 1.5


def optimised(
    loop: Sequence[Charged], halves: Sequence[Charged], sweeps: int, context: Context
) -> tuple[list[Charged], float]:
    """The halves after these sweeps, and their cost over the squared norm of the loop.

    The number of sweeps is fixed, so that the result is a smooth function of the loop.
    """

    def fitted() -> tuple[list[Charged], list[Tensor]]:
        ring = list(halves)
        for _ in range(sweeps):
            ring = _swept(loop, ring, context)
        return ring, [_cost([t.detach() for t in loop], [t.detach() for t in ring], context)]

    ring, (cost,) = solvers.fetched(fitted, loop[0].data.device)
    # The cost is a difference of norms, so that it cannot tell a smaller loss from none.
    return ring, max(bare_list(cost), torch.finfo(cost.dtype).eps)


def _swept(loop: Sequence[Charged], ring: Sequence[Charged], context: Context) -> list[Charged]:
    """The ring, once each half in turn has been fitted."""
    ring, product = list(ring), partial(_product, context=context)
    norms_ahead = _tails([_norm(half) for half in ring], context)
    overlaps_ahead = _tails(_overlaps(loop, ring), context)
    norm_behind: list[Term] = []
    overlap_behind: list[Term] = []
    for number, tensor in enumerate(loop):
        first, second = 2 * number, 2 * number + 1
        around = product(overlaps_ahead[number], overlap_behind)
        target = contract([(around, "bBaA"), (tensor, "apqb")], "ApqB", context)
        for place, other, labels, output in (
            (first, second, "NqB", "ANp"),
            (second, first, "ApN", "NBq"),
        ):
            deadline.check()
            source = contract([(target, "ApqB"), (ring[other].conj(), labels)], output, context)
            gram = product(norms_ahead[place], norm_behind).permute([3, 1, 2, 0])
            ring[place] = _improved(ring[place], gram, source)
            if place + 1 < len(ring):
                norm_behind = [(product(norm_behind, _norm(ring[place])), _ENDS)]
        if number + 1 < len(loop):
            overlap = _overlap(tensor, ring[first], ring[second])
            overlap_behind = [(product(overlap_behind, overlap), _ENDS)]
    return ring


_ENDS = "aAbB"


def _improved(half: Charged, gram: Charged, source: Charged) -> Charged:
    """A damped step towards the solution of gram half = source."""
    matrix, old = gram.fused([2, 2]).data, half.data.transpose(1, 2)
    residual = source.data.flatten(0, 1) - matrix @ old.flatten(0, 1)
    step = solvers.positive_solve(solvers.shifted(matrix, _DAMPING), residual)
    return half.like((old + _OVER_RELAXATION * step.reshape(old.shape)).transpose(1, 2))


def _cost(loop: Sequence[Charged], ring: Sequence[Charged], context: Context) -> Tensor:
    def trace(matrices: list[list[Term]]) -> Tensor:
        whole = _product(matrices[0], _tails(matrices, context)[0], context)
        return whole.fused([2, 2]).data.trace().real

    norm = trace([[(tensor, "apqb"), (tensor.conj(), "ApqB")] for tensor in loop])
    return 1 + (trace(list(map(_norm, ring))) - 2 * trace(_overlaps(loop, ring))) / norm


def _norm(half: Charged) -> list[Term]:
    return [(half, "apb"), (half.conj(), "ApB")]


def _overlap(tensor: Charged, first: Charged, second: Charged) -> list[Term]:
    return [(tensor, "apqb"), (first.conj(), "ApN"), (second.conj(), "NqB")]


def _overlaps(loop: Sequence[Charged], ring: Sequence[Charged]) -> list[list[Term]]:
    return list(map(_overlap, loop, ring[::2], ring[1::2]))


def _tails(matrices: Sequence[list[Term]], context: Context) -> list[list[Term]]:
    """For each transfer matrix, the product of all that follow it."""
    tails: list[list[Term]] = [[]]
    for matrix in matrices[:0:-1]:
        tails.insert(0, [(_product(matrix, tails[0], context), _ENDS)])
    return tails


def _product(first: list[Term], second: list[Term], context: Context) -> Charged:
    """Of two transfer matrices, each given as a network. An empty one is the identity."""
    if not (first and second):
        return contract(first or second, _ENDS, context)
    # Each network's own labels are kept apart, and the two meet on c and C.
    out, into = {"a": "a", "A": "A", "b": "c", "B": "C"}, {"a": "c", "A": "C", "b": "b", "B": "B"}
    terms: list[Term] = [
        (tensor, [ends.get(str(label), (label, place)) for label in labels])
        for place, (network, ends) in enumerate([(first, out), (second, into)])
        for tensor, labels in network
    ]
    return contract(terms, _ENDS, context)
