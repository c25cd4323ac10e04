"""Checking that autograd sees how a user's weights depend on the couplings.

`math.exp`, NumPy and `float()` cut a weight out of the graph. Its derivative is then silently zero.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchtrg.algebra.autodiff import is_transformed

STEP = 1e-3
REMEDY = (
    "compute the weights from the attributes of the couplings, such as self.beta, each time they "
    "are asked for, and with torch functions alone: math, NumPy, float(), .item() and "
    "torch.tensor([...]) all cut the graph"
)


def follows(probe: Callable[[Tensor], Tensor], coupling: Tensor, eps: float) -> bool:
    """Whether the change of probe(shift) over a small step lies between its slopes at both ends.

    coupling: the tensor that is shifted. eps: the precision of the weights.
    """
    transformed = is_transformed(coupling)
    with torch.inference_mode(False), torch.enable_grad():
        shifts = torch.tensor([0, STEP], dtype=torch.float64, device=coupling.device)
        (first, start), (second, end) = (_slope(probe, shift, transformed) for shift in shifts)
    secant = (end - start) / STEP
    noise = 8 * eps * max(abs(start), 1) / STEP
    slack = abs(second - first) + 1e-3 * abs(secant) + noise
    # A probe that is not finite tells nothing, and makes this comparison false.
    return not abs(secant - (first + second) / 2) > slack


def comes_from_numpy(error: RuntimeError) -> bool:
    """Whether torch refused to hand NumPy a tensor that is being differentiated."""
    return "numpy" in str(error).lower() or "data pointer" in str(error)


def _slope(
    probe: Callable[[Tensor], Tensor], shift: Tensor, transformed: bool
) -> tuple[float, float]:
    if transformed:  # inside torch.func, no tensor may be told to require a gradient
        slope, value = torch.func.grad_and_value(probe)(shift)
        return float(slope.detach()), float(value.detach())
    value = probe(shift := shift.clone().requires_grad_())
    if not value.requires_grad:
        return 0.0, float(value)
    (slope,) = torch.autograd.grad(value, shift, materialize_grads=True)
    return float(slope), float(value.detach())
