"""Completing a symmetric tensor from the part of it that was computed.

If reversing a direction leaves a tensor alone, the entries with that direction's two indices
exchanged are equal up to a sign. Contractions compute only one of each such pair.

The mirrors of O(2) and Z_N also reverse the charge. Together they make a plain exchange again:
the inversion, of all directions at once.
"""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchtrg.tensors.constants import uploaded
from torchtrg.tensors.legs import Charged, Leg

INVERSION = 16
"""Stands among the directions of the mirrors, for a tensor that has no other."""


def completed(tensor: Charged, mirrors: dict[int, int]) -> Charged:
    """Fill in the entries with i > j on axes (axis, axis + 1), for each axis: mirror given.

    A mirror exchanges its own two legs and multiplies every other state by its parity.
    """
    data = tensor.data
    for axis, mirror in mirrors.items():
        triangle, signs = _factors(tensor.legs[::2], axis, mirror, data.dtype, data.device)
        half = data.mul_(triangle) if data is not tensor.data else data * triangle
        data = torch.addcmul(half, half.transpose(axis, axis + 1), signs)
    return tensor.like(data)


@lru_cache(maxsize=64)
def inversion_signs(
    links: tuple[Leg, ...], mirrors: int, dtype: torch.dtype, device: torch.device
) -> list[Tensor]:
    """The parity under `mirrors` of each entry of a tensor with two axes for each of the links.

    It comes as two factors, of the first link and of all others, which broadcast to its shape.
    """
    first, *others = _pair_signs(links, mirrors)
    return uploaded([first, np.asarray(_product(others))], dtype, device)


@lru_cache(maxsize=64)
def _factors(
    links: tuple[Leg, ...], axis: int, mirror: int, dtype: torch.dtype, device: torch.device
) -> list[Tensor]:
    """What `completed` multiplies by, for the mirror that exchanges `axis` and the next one.

    The first factor is 1 for i < j, 1/2 for i = j and 0 for i > j. The second is each entry's
    parity.
    """
    ones = np.ones((len(links[axis // 2]),) * 2)
    triangle = _along((np.triu(ones) + np.triu(ones, 1)) / 2, axis, 2 * len(links))
    signs = _product([pair for pair in _pair_signs(links, 1 << mirror) if pair.min() < 0])
    return uploaded([triangle, signs], dtype, device)


def _pair_signs(links: tuple[Leg, ...], mirrors: int) -> list[np.ndarray]:
    vectors = (np.array(leg.signs(mirrors), dtype=np.int8) for leg in links)
    return [_along(np.outer(v, v), 2 * place, 2 * len(links)) for place, v in enumerate(vectors)]


def _along(matrix: np.ndarray, axis: int, axes: int) -> np.ndarray:
    return matrix.reshape(*matrix.shape, *[1] * (axes - axis - 2))


def _product(factors: list[np.ndarray]) -> np.ndarray:
    return math.prod(factors, start=np.ones(1, dtype=np.int8))
