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
