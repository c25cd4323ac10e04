"""Which symmetries a model's weights have, and the basis in which a permutation gives charges.

A symmetry may be used only if the derivatives that are being taken share it. So these tests are
applied to each of the samples that `WeightedModel.sampled_weights` returns.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchtrg.tensors.autodiff import is_tracked
from torchtrg.tensors.legs import Leg

# Tolerances, relative to the largest entry. One that is too tight loses a symmetry to round-off,
# and with it speed; one that is too loose drops a weak breaking of it from the result. All are set
# by hand, and test_declared_symmetries_change_no_observable exercises them.
_TOLERANCE = 1e-13
# Tighter for the weight of a single spin, through which a weak field enters.
_SITE_TOLERANCE = 1e-15
# Looser for the halves of a link, which hold the square roots of values near round-off.
_HALF_TOLERANCE = 1e-7


def is_conclusive(last_sample: Iterable[Tensor]) -> bool:
    """Whether the samples of the weights can tell which symmetries the derivatives have.

    No coupling is differentiated in the last sample. If it is still in a graph, the weights depend
    on some other tensor, which the samples do not vary.
    """
    return not any(map(is_tracked, last_sample))


def is_close(a: Tensor, b: Tensor, tolerance: float = _TOLERANCE) -> bool:
    return bool((a - b).detach().abs().max() <= tolerance * b.detach().abs().max())


def are_real(tensors: Iterable[Tensor]) -> bool:
    return all(is_close(tensor.real, tensor) for tensor in tensors)


def are_equal_halves(ahead: Tensor, back: Tensor) -> bool:
    return is_close(ahead, back, _HALF_TOLERANCE)


def is_invariant(weights: Iterable[Tensor], permutation: list[int]) -> bool:
    """Whether permuting the spin's states leaves these site vectors and link matrices alone."""
    return all(
        is_close(weight[permutation], weight, _SITE_TOLERANCE)
        if weight.ndim == 1
        else is_close(weight[permutation][:, permutation], weight)
        for weight in weights
    )


def fourier_basis(permutation: Sequence[int], device: torch.device) -> tuple[Tensor, Leg]:
    """The eigenvectors of a permutation of order N as columns, and a leg with their Z_N charges.

    They are the plane waves on each cycle of the permutation, and are real for N <= 2.
    """
    cycles: list[list[int]] = []
    for start in range(len(permutation)):
        if not any(start in cycle for cycle in cycles):
            cycles.append([start])
            while (state := permutation[cycles[-1][-1]]) != start:
                cycles[-1].append(state)
    order = math.lcm(*map(len, cycles))
    waves = []
    for cycle in cycles:
        for k in range(size := len(cycle)):
            wave = np.zeros(len(permutation), dtype=complex)
            wave[cycle] = np.exp(2j * np.pi * (k * np.arange(size) % size) / size) / math.sqrt(size)
            waves.append((k * order // size, wave))
    waves.sort(key=lambda wave: wave[0])
    basis = np.stack([wave for _, wave in waves], axis=1)
    basis = basis.real.copy() if order <= 2 else basis
    return torch.from_numpy(basis).to(device), Leg.of((charge for charge, _ in waves), order)
