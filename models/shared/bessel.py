"""Modified Bessel functions of integer order, differentiable to any order."""

import math

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.special import ive
from torch import Tensor

from torchtrg.tensors.autodiff import analytic

# Nodes of a quadrature for each square root of the exponent x in `extra_nodes`. They trade time for
# accuracy. Set by hand; see test_the_pure_gauge_theory.
_NODES_PER_ROOT = 6


def extra_nodes(x: complex) -> int:
    """How many more nodes a quadrature needs if its integrand gets a factor exp(x cos t).

    The terms I_n(x) of that factor's expansion die out beyond a few sqrt |x|, plus |Im x|.
    """
    return int(_NODES_PER_ROOT * abs(x) ** 0.5 + abs(x.imag))


def scaled_bessel(orders: ArrayLike, x: Tensor) -> tuple[Tensor, float]:
    """I_n(x) exp(-scale) for each order n, and the constant scale = |Re x|."""
    orders, point = np.asarray(orders), x.item()

    def derivative(at: Tensor, k: int) -> Tensor:
        # I_n' = (I_(n-1) + I_(n+1)) / 2, applied k times. All terms have one sign, so none cancel.
        terms = (math.comb(k, j) * ive(abs(orders - k + 2 * j), point) for j in range(k + 1))
        return torch.from_numpy(np.asarray(sum(terms)) / 2**k).to(at)

    return analytic(derivative, x), abs(point.real)


def scaled_spherical_bessel(orders: ArrayLike, x: Tensor) -> tuple[Tensor, float]:
    """i_l(x) exp(-scale) for each order l, and the constant scale = |Re x|.

    i_l(x) is the mean of exp(x cos t) P_l(cos t) over the sphere.
    """
    orders, point = np.asarray(orders), x.item()
    sign = -1 if point.real < 0 else 1

    def derivative(at: Tensor, k: int) -> Tensor:
        n, z = np.arange(orders.max() + k + 1), sign * point
        values = sign**n * ive(n + 0.5, z) * np.sqrt(np.pi / (2 * z)) if z else 1.0 * (n == 0)
        for _ in range(k):  # the last entry goes wrong, and is never reached
            values = (n * np.roll(values, 1) + (n + 1) * np.roll(values, -1)) / (2 * n + 1)
        return torch.from_numpy(values[orders]).to(at)

    return analytic(derivative, x), abs(point.real)
