"""Entanglement filtering: splitting the tensors of a loop without what only circles within it.

A loop is a list of tensors with the axes (in, first outer, second outer, out). Read as a periodic
matrix product state, it has a canonical form, in which a correlation that never leaves the loop
loses weight with every turn. A plain singular value decomposition would spend states on it.
"""

from collections.abc import Sequence

import torch

from torchtrg.linalg import solvers
from torchtrg.linalg.operator import Operator
from torchtrg.linalg.rank import Cut
from torchtrg.linalg.svd import split
from torchtrg.schemes.blocking.tools import Tools
from torchtrg.tensors.legs import Charged

# Added to each Gram matrix of trace 1, so that a loop of deficient rank has a root. It lies just
# above round-off; up to 1e-8, it changes nothing at the Ising model's critical point.
_FLOOR = 1e-13


def filtered_halves(loop: Sequence[Charged], tools: Tools) -> tuple[list[Charged], list[Cut]]:
    """Two halves for each tensor, with the axes (in, outer, out), and the cuts between them."""
    backwards = [tensor.permute([3, 2, 1, 0]) for tensor in reversed(loop)]
    halves, cuts = [], []
    sides = zip(loop, _roots(loop, tools), reversed(_roots(backwards, tools)), strict=True)
    for tensor, behind, ahead in sides:
        #                  p  q
        #                  |  |
        # x -- behind -a- tensor -b- ahead -- y
        weighted = tools.contract("xa,apqb,yb->xpqy", behind, tensor, ahead)
        matrix = Operator([(weighted, "xpqy")], "xp", "qy", tools.context)
        parts = split(matrix, tools.limit, tools.tolerance)
        # Oblique projectors, so that neither root has to be inverted.
        u, v = (half.conj() for half in parts.halves(-1 / 2))
        halves.append(tools.contract("apqb,yb,qyn->apn", tensor, ahead, v))
        halves.append(tools.contract("apqb,xa,xpn->nqb", tensor, behind, u))
        cuts.append(parts.cut)
    return halves, cuts


def _roots(loop: Sequence[Charged], tools: Tools) -> list[Charged]:
    """For each tensor, R with R^H R the Gram matrix of the chain that ends on its first axis."""
    leg, like = loop[0].legs[0], loop[0].data
    gram = Charged(torch.eye(len(leg), dtype=like.dtype, device=like.device), (leg, leg.dual))
    grams = []
    # Every chain goes once around the loop. More turns gain nothing that the sweeps do not.
    for tensor in [*loop, *loop[:-1]]:
        gram = tools.contract("Aa,apqb,ApqB->Bb", gram, tensor, tensor.conj())
        grams.append(gram := gram.like(gram.data / gram.data.trace().real))

    def roots() -> list[Charged]:
        last = grams[-len(loop) :]
        return [gram.like(solvers.cholesky(solvers.shifted(gram.data, _FLOOR))) for gram in last]

    return solvers.checked_together(roots, like.device)
