"""The biorthogonal projectors of boundary TRG (Iino et al., Phys. Rev. B 100, 035449)."""

from __future__ import annotations

from torchtrg.algebra.eigen import Frame, diagonalized
from torchtrg.algebra.legs import Charged
from torchtrg.algebra.operator import Operator
from torchtrg.algebra.svd import split
from torchtrg.truncators.base import Truncator
from torchtrg.truncators.modes import Frames, Modes, Pair


class Oblique(Truncator):
    """The projector P W^H on a link that best keeps the product of the tensors at its ends.

    With Q = R R^H on either end and R_f^H R_b ~ u s v^H: P = R_b v s^(-1/2), W = R_f u s^(-1/2).
    """

    keeps_mirrors = True

    def frames(self, tensor: Modes) -> Frames:
        frames = {}
        for b, f in tensor.pairs:
            untruncated = len(tensor.space(b)) <= tensor.limits[b] and tensor.tolerance is None
            if b in tensor.mirrors or untruncated:  # then P = W
                frames[b] = frames[f] = tensor.leading(b, tensor.super_gram((b, f)))
            else:
                frames[b], frames[f] = biorthogonal(tensor, (b, f))
        return frames


def biorthogonal(tensor: Modes, pair: Pair) -> tuple[Frame, Frame]:
    """The frames W and P of a link's backward and forward mode."""
    space, dtype = tensor.space(pair[0]), tensor.terms[0][0].data.dtype
    roots = []
    for mode in pair:
        basis, middle, leg = diagonalized(tensor.gram(mode), space, tensor.context)
        roots.append(basis @ middle.power(0.5, basis.dtype))
    root_b, root_f = roots
    overlap = Charged((root_f.mH @ root_b).to(dtype), (leg, leg.dual))
    operator = Operator([(overlap, "fb")], "f", "b", tensor.context)
    # These singular values stand where a Gram matrix's eigenvalues do, so they are the weights.
    parts = split(operator, tensor.limits[pair[0]], tensor.tolerance, power=1)
    weight = parts.middle.power(-0.5, parts.u.dtype)
    w, p = (root_f @ parts.u @ weight).to(dtype), (root_b @ parts.v @ weight).to(dtype)
    return Frame(w, parts.leg, parts.cut, dual=p), Frame(p, parts.leg, parts.cut, dual=w)
