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

_TURNS = 1
_FLOOR = 1e-13


def filtered_halves(loop: Sequence[Charged], tools: Tools) -> tuple[list[Charged], list[Cut]]:
    """Two halves for each tensor, with the axes (in, outer, out), and the cuts between them."""
    backwards = [tensor.permute([3, 2, 1, 0]) for tensor in reversed(loop)]
    halves, cuts = [], []
    sides = zip(loop, _roots(loop, tools), reversed(_roots(backwards, tools)), strict=True)
    for tensor, behind, ahead in sides:
        #          p   q
        #          |   |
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
    for tensor in [*loop] * (_TURNS + 1):
        grams.append(gram)
        gram = tools.contract("Aa,apqb,ApqB->Bb", gram, tensor, tensor.conj())
        gram = gram.like(gram.data / gram.data.trace().real)
    grams = grams[-len(loop) :]

    def roots() -> tuple[list[Charged], list[torch.Tensor]]:
        return [g.like(solvers.cholesky(solvers.shifted(g.data, _FLOOR))) for g in grams], []

    return solvers.fetched(roots, like.device)[0]
