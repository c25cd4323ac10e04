"""Fitting a ring of eight halves to a loop of four tensors, by alternating least squares.

The cost is the squared distance between the two, as states on the eight outer legs, over the
squared norm of the loop. It is quadratic in each half. Every overlap is the trace of a product of
transfer matrices.

Most directions of a half hardly change the cost. Undamped steps along them make ln Z a rough
function of the couplings, with second derivatives that are off by their own size. So each step is
damped in proportion to the cost, as in Levenberg and Marquardt's method. The first half of the
sweeps also penalise the norm of each half, which removes the short-range correlations that
filtering has left. The other sweeps undo the bias of that penalty.
"""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchtrg.contraction import contract
from torchtrg.linalg import solvers
from torchtrg.runtime import deadline
from torchtrg.runtime.context import Context
from torchtrg.tensors.autodiff import bare_list, recomputed
from torchtrg.tensors.legs import Charged, Term

Transfer = list[Term]
"""A network with the open labels of `_ENDS`. An empty one is the identity."""
_ENDS = "aAbB"  # ket in, bra in, ket out, bra out
# The damping over the cost, in traces of the Gram matrix. If smaller, second derivatives have
# outliers; if larger, the fit takes more sweeps. Set on the Ising model from D = 5 to 16.
_DAMPING = 30
# Damping that is left at no cost. It lies far enough above round-off for a Cholesky decomposition.
_LEAST_DAMPING = 1e-12
# The penalty over the damping. If smaller, the spectrum is less exact; if larger, ln Z is. Set on
# the critical Ising model at D = 16, and on O(2) and Gross-Neveu at D = 10 to 12.
_PENALTY = 0.05


def optimised(
    loop: Sequence[Charged], halves: Sequence[Charged], sweeps: int, context: Context
) -> tuple[list[Charged], float]:
    """The halves after these sweeps, and their cost.

    The number of sweeps is fixed, so that the result is a smooth function of the loop.
    """
    norm = _trace([[(tensor, "apqb"), (tensor.conj(), "ApqB")] for tensor in loop], context).real

    def sweep(penalty: float, norm: Tensor, *entries: Tensor) -> list[Tensor]:
        tensors = list(map(Charged.like, [*loop, *halves], entries))
        fit = partial(_swept, tensors[: len(loop)], tensors[len(loop) :], norm, penalty, context)
        return [half.data for half in solvers.checked_together(fit, norm.device)]

    ring = list(halves)
    for number in range(sweeps):
        penalty = _PENALTY if number < sweeps // 2 else 0.0
        entries = recomputed(partial(sweep, penalty), norm, *(t.data for t in [*loop, *ring]))
        ring = list(map(Charged.like, ring, entries))
    own, shared = _trace(_norms(ring), context), _trace(_overlaps(loop, ring), context)
    scale, cost = _best_multiple(own, shared, norm)
    ring[0] = ring[0].like(scale * ring[0].data)
    # The cost is a difference of norms, so it cannot tell a smaller loss from none.
    return ring, max(bare_list(cost.detach()), torch.finfo(cost.dtype).eps)


def _swept(
    loop: Sequence[Charged], ring: Sequence[Charged], norm: Tensor, penalty: float, context: Context
) -> list[Charged]:
    """The ring, once each half in turn has been fitted."""
    ring = list(ring)
    norms_ahead = _tails(_norms(ring), context)
    overlaps_ahead = _tails(_overlaps(loop, ring), context)
    norm_behind: Transfer = []
    overlap_behind: Transfer = []
    for number, tensor in enumerate(loop):
        first, second = 2 * number, 2 * number + 1
        around = _product(overlaps_ahead[number], overlap_behind, context)
        target = contract([(around, "bBaA"), (tensor, "apqb")], "ApqB", context)
        for place, other, labels, output in (
            (first, second, "NqB", "ANp"),
            (second, first, "ApN", "NBq"),
        ):
            deadline.check()
            gram = _product(norms_ahead[place], norm_behind, context, "BAba")
            source = contract([(target, "ApqB"), (ring[other].conj(), labels)], output, context)
            ring[place] = _improved(ring[place], gram, source, norm, penalty)
            if place + 1 < len(ring):
                norm_behind = _joined(norm_behind, _norms([ring[place]])[0], context)
        if number + 1 < len(loop):
            (overlap,) = _overlaps([tensor], [ring[first], ring[second]])
            overlap_behind = _joined(overlap_behind, overlap, context)
    return ring


def _improved(
    half: Charged, gram: Charged, source: Charged, norm: Tensor, penalty: float
) -> Charged:
    """A damped step towards the solution of gram half = source.

    The solve keeps the zeros between charge sectors exactly, and costs less than one product.
    """
    matrix, wanted = gram.fused([2, 2]).data, source.data.flatten(0, 1)
    old = half.data.transpose(1, 2).reshape(wanted.shape)
    image = matrix @ old
    scale, cost = _best_multiple((old.conj() * image).sum(), (old.conj() * wanted).sum(), norm)
    damping = (_DAMPING * cost.abs() + _LEAST_DAMPING) * matrix.trace().real
    residual = wanted - scale * (image + penalty * damping * old)
    new = scale * old + solvers.positive_solve(solvers.shifted(matrix, damping), residual)
    return half.like(new.view(source.data.shape).transpose(1, 2))


def _best_multiple(own: Tensor, shared: Tensor, norm: Tensor) -> tuple[Tensor, Tensor]:
    """The factor that suits a ring best, and its cost, from <ring|ring> and <ring|loop>."""
    scale = shared / own.real
    return scale, 1 - (scale * shared.conj()).real / norm


def _norms(ring: Sequence[Charged]) -> list[Transfer]:
    return [[(half, "apb"), (half.conj(), "ApB")] for half in ring]


def _overlaps(loop: Sequence[Charged], ring: Sequence[Charged]) -> list[Transfer]:
    triples = zip(loop, ring[::2], ring[1::2], strict=True)
    return [[(t, "apqb"), (u.conj(), "ApN"), (v.conj(), "NqB")] for t, u, v in triples]


def _trace(matrices: Sequence[Transfer], context: Context) -> Tensor:
    whole = _product(matrices[0], _tails(matrices, context)[0], context)
    return whole.fused([2, 2]).data.trace()


def _tails(matrices: Sequence[Transfer], context: Context) -> list[Transfer]:
    """For each transfer matrix, the product of all that follow it."""
    tails: list[Transfer] = [[]]
    for matrix in matrices[:0:-1]:
        tails.insert(0, _joined(matrix, tails[0], context))
    return tails


def _joined(first: Transfer, second: Transfer, context: Context) -> Transfer:
    return [(_product(first, second, context), _ENDS)]


def _product(first: Transfer, second: Transfer, context: Context, output: str = _ENDS) -> Charged:
    if not (first and second):
        return contract(first or second, output, context)
    # The two meet on c and C, and keep their inner labels apart.
    ends = dict(zip(_ENDS, "aAcC", strict=True)), dict(zip(_ENDS, "cCbB", strict=True))
    terms: list[Term] = [
        (tensor, [ends[place].get(str(label), (label, place)) for label in labels])
        for place, network in enumerate((first, second))
        for tensor, labels in network
    ]
    return contract(terms, output, context)
