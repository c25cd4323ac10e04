"""Modified Bessel functions of integer order, differentiable to any order."""

from __future__ import annotations

import math

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.special import ive
from torch import Tensor

from torchtrg.tensors.autodiff import analytic


def scaled_bessel(orders: ArrayLike, x: Tensor) -> tuple[Tensor, float]:
    """I_n(x) exp(-scale) for each order n, and the constant scale = |Re x|."""
    orders, point = np.asarray(orders), x.item()

    def derivative(at: Tensor, k: int) -> Tensor:
        # k times I_n' = (I_(n-1) + I_(n+1)) / 2: all terms have one sign, so none cancel.
        terms = (math.comb(k, j) * ive(abs(orders - k + 2 * j), point) for j in range(k + 1))
        return torch.from_numpy(np.asarray(sum(terms)) / 2**k).to(at)

    return analytic(derivative, x), abs(point.real)


def scaled_spherical_bessel(orders: ArrayLike, x: Tensor) -> tuple[Tensor, float]:
    """The same for i_l(x), the mean of exp(x cos t) P_l(cos t) over the sphere."""
    orders, point = np.asarray(orders), x.item()
    sign = -1 if point.real < 0 else 1

    def derivative(at: Tensor, k: int) -> Tensor:
        n, z = np.arange(orders.max() + k + 1), sign * point
        values = sign**n * ive(n + 0.5, z) * np.sqrt(np.pi / (2 * z)) if z else 1.0 * (n == 0)
        for _ in range(k):  # the last entry goes wrong, and is never reached
            values = (n * np.roll(values, 1) + (n + 1) * np.roll(values, -1)) / (2 * n + 1)
        return torch.from_numpy(values[orders]).to(at)

    return analytic(derivative, x), abs(point.real)
