"""Completing a mirror-symmetric tensor from the triangle that was computed.

If reversing a direction leaves a tensor alone, the entries with that direction's two indices
exchanged are equal up to a sign. Contractions compute only one of each such pair.
"""

from __future__ import annotations

import torch

from torchtrg.tensors.legs import Charged


def completed(tensor: Charged, mirrors: dict[int, int]) -> Charged:
    """Fill in the entries with i > j on axes (axis, axis + 1), for each axis: mirror given.

    A mirror exchanges its own two legs and multiplies every other state by its parity.
    The argument is overwritten.
    """
    data = tensor.data

    def along(values: torch.Tensor, axis: int) -> torch.Tensor:
        return values.view(*values.shape, *[1] * (data.ndim - axis - values.ndim))

    for axis, mirror in mirrors.items():
        ones = data.new_ones(data.shape[axis : axis + 2])
        half = data.mul_(along((ones.triu() + ones.triu(1)) / 2, axis))
        signs = data.new_ones(())
        for other in range(0, data.ndim, 2):
            if -1 in (leg_signs := tensor.legs[other].signs(mirror)):
                vector = torch.tensor(leg_signs, dtype=data.dtype, device=data.device)
                signs = signs * along(torch.outer(vector, vector), other)
        data = torch.addcmul(half, half.transpose(axis, axis + 1), signs)
    return tensor.like(data)
