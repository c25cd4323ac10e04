"""Exact solutions of the square-lattice Ising model in zero field, differentiable in beta."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtrg.schemes.protocol import checked_shape
from torchtrg.schemes.protocol.lattice import stand_in

BETA_C = math.log(1 + math.sqrt(2)) / 2
"""The critical coupling of the square-lattice Ising model."""
# The widest lattice whose modes are summed one by one. If larger, that takes more memory; if
# smaller, the limit of infinite width is used where it is less exact near BETA_C. Set by hand;
# tests/measure/test_critical.py goes beyond it.
_MOST_MODES = 1 << 20


def onsager(beta: float | Tensor) -> Tensor:
    """ln Z per site of the Ising model on the infinite square lattice, as a 0-d tensor.

    `beta` is a number, or a 0-d tensor that may be differentiated (Onsager, Phys. Rev. 65, 117).

    Raises:
        ValueError: `beta` is not real, or not between 0 and 170.
    """
    beta = _positive(beta)
    # This gathers the nodes at k = 0, where the integrand has a kink at the transition.
    t = (torch.arange(4096, dtype=beta.dtype, device=beta.device) + 0.5) / 4096
    k = math.pi * (t - torch.sin(2 * math.pi * t) / (2 * math.pi))
    weights = (1 - torch.cos(2 * math.pi * t)) / len(t)
    return (_log_prefactor(beta) + (weights * _energies(beta, k)).sum()) / 2


def kaufman(beta: float | Tensor, shape: Sequence[float]) -> Tensor:
    """ln Z per site of the Ising model on a periodic lattice of two sides, as a 0-d tensor.

    `beta` is a number, or a 0-d tensor that may be differentiated (Kaufman, Phys. Rev. 76, 1232).

    Raises:
        ValueError: `beta` is not real or not between 0 and 170, or `shape` is not two sides.
    """
    beta, shape = _positive(beta), stand_in(checked_shape(shape))
    if len(shape) != 2:
        raise ValueError(f"Kaufman's solution is for two dimensions, not for the shape {shape}")
    width, length = sorted(shape)
    if width > _MOST_MODES:  # all that is left of the boundary is the count of ordered states
        return onsager(beta) + math.log(2 if beta > BETA_C else 1) / (width * length)
    k = math.pi / width * torch.arange(1, 2 * width, dtype=beta.dtype, device=beta.device)
    gamma = _energies(beta, k)
    zero_mode = 2 * beta + beta.tanh().log()  # it changes sign at the transition
    sign = 1 if zero_mode >= 0 else -1
    odd, even = gamma[::2], torch.cat([sign * zero_mode[None], gamma[1::2]])

    def products(energies: Tensor, first_sign: int) -> Tensor:
        """prod 2 cosh(x) + prod 2 sinh(x) over prod exp(x), for x = length energies / 2."""
        decay = torch.exp(-float(length) * energies)
        minus = first_sign * (1 - decay[0]) * torch.log1p(-decay[1:]).sum().exp()
        return torch.log1p(decay).sum().exp() + minus

    # The two sums differ by exp(-width / xi), far below their round-off on a wide lattice.
    splitting = (even - odd).sum()
    if width * abs(float(zero_mode.detach())) > 40:
        splitting = torch.zeros_like(splitting)
    rest = products(odd, 1) + torch.exp(float(length) / 2 * splitting) * products(even, sign)
    return (_log_prefactor(beta) + odd.mean()) / 2 + torch.log(rest / 2) / float(width * length)


def _positive(beta: float | Tensor) -> Tensor:
    if not isinstance(beta, Tensor):
        beta = torch.tensor(beta, dtype=torch.float64, device="cpu")
    if beta.is_complex() or not 0 < beta < 170:
        raise ValueError(
            f"the exact solutions need a real beta between 0 and 170, not {beta.item()}"
        )
    return beta


def _log_prefactor(beta: Tensor) -> Tensor:
    return torch.log(2 * torch.sinh(2 * beta))


def _energies(beta: Tensor, k: Tensor) -> Tensor:
    """gamma(k) from cosh(gamma) = cosh(2 beta) coth(2 beta) - cos(k), without cancellation."""
    s = torch.sinh(2 * beta)
    return 2 * torch.asinh(torch.sqrt((1 - s) ** 2 / (2 * s) + torch.sin(k / 2) ** 2))
