"""`entanglement_entropy`: that of half a periodic slice, in its ground state."""

import math
import numbers

import torch
from torch import Tensor

from torchtrg.diagnostics import report, warn
from torchtrg.linalg import solvers
from torchtrg.measure.slices.blocks import check_size, with_frames
from torchtrg.measure.slices.levels import RESOLVED, Slice
from torchtrg.measure.slices.rings import eigenpairs, states_of
from torchtrg.models.shared.inputs import ModelLike, site_of, tensors_of
from torchtrg.schemes.protocol import BaseScheme
from torchtrg.schemes.protocol.diagnostics import of_cuts
from torchtrg.tensors.autodiff import without_derivatives
from torchtrg.tensors.legs import fuse

# The share of the weight that may be negative or complex. Set by hand.
_MOST_NEGATIVE = 1e-3


def entanglement_entropy(
    model: ModelLike, scheme: BaseScheme, size: int, order: float = 1
) -> Tensor:
    """The entropy of half a periodic slice of a plane, as a 0-d tensor without derivatives.

    The density matrix is |R><L|, with the leading right and left eigenvectors of the transfer
    matrix, traced over the other half. The cut runs through the links in time. At a critical point
    the entropy grows as (c / 6) (1 + 1 / order) ln(size). Where the model's symmetry permutes
    several ground states, it is that of their symmetric sum, which adds the logarithm of their
    number. Fermions are antiperiodic.

    Args:
        model: A model or a site tensor, in two dimensions.
        scheme: A blocking scheme. One whose blocks mix the two halves, as those of `TRG` do, only
            lends its bond dimension to `HOTRG`.
        size: The number of sites around the slice, a power of two.
        order: 1 for von Neumann's entropy. Any other positive number n gives Rényi's,
            ln(tr rho^n) / (1 - n).

    Raises:
        ValueError: `size` or `order` is out of its range, or the model is not in two dimensions.
        ArithmeticError: The ground state is degenerate within one sector of charge.

    Warns:
        AccuracyWarning: The cuts lose too much, or the density matrix is not positive.
    """
    return without_derivatives(
        "an entropy", _entropy(model, scheme, size, order), tensors_of(model)
    )


@torch.no_grad()
def _entropy(model: ModelLike, scheme: BaseScheme, size: int, order: float) -> Tensor:
    check_size(size)
    if isinstance(order, bool) or not (isinstance(order, numbers.Real) and order > 0):
        raise ValueError(f"order must be a positive number, such as 1 or 2, not {order!r}")
    if site_of(model, scheme.bond_dim, scheme.derivative_order).dim != 2:
        raise ValueError("entanglement_entropy needs a model in two dimensions")
    own = Slice.of(model, with_frames(scheme), size)
    report(of_cuts(own.record, own.blocks[-1].traits.tolerated_loss))
    weights = _weights(own)
    if (negative := float((weights - weights.abs()).abs().sum()) / 2) > _MOST_NEGATIVE:
        warn(
            "negative_weights",
            f"the transfer matrix is not Hermitian, and {negative:.1%} of the density matrix's "
            "eigenvalues are negative or complex, so this is only the real part of an entropy",
            "choose a lattice and a direction of time that have a reflection",
        )
    weights = weights[weights.abs() > torch.finfo(own.like.dtype).eps]
    if order == 1:
        entropy = -(weights * weights.log()).sum()
    elif order == math.inf:
        entropy = -weights.abs().max().log()
    else:  # without the largest weight, whose power can underflow
        largest = weights.abs().max()
        entropy = (((weights / largest) ** order).sum().log() + order * largest.log()) / (1 - order)
    return entropy.real.to(own.like) + 0.0


def _weights(own: Slice) -> Tensor:
    """The eigenvalues of the density matrix of one of the ring's two blocks."""
    ring, charge = own.ring, own.vacuum.charge
    matrix = ring.sectors(ring.vacuum_twist)[charge]
    (values, right), (_, left) = eigenpairs(matrix), eigenpairs(matrix.T)
    resolved = 1 - RESOLVED * torch.finfo(own.like.dtype).eps
    if len(values) > 1 and values[1].abs() > resolved * values[0].abs():
        raise ArithmeticError(
            "the ground state is degenerate, and no charge tells which one is meant; declare the "
            "model's symmetry, switch on a small field, or use a smaller size"
        )
    leg = ring.block.legs[2]
    states = right.new_zeros(2, len(leg) ** 2)
    states[:, states_of(fuse((leg, leg)))[charge]] = torch.stack([right[:, 0], left[:, 0]])
    ket, bra = states.view(2, len(leg), len(leg))
    weights = solvers.complex_eigenvalues(ket @ bra.T)
    return weights / weights.sum()
