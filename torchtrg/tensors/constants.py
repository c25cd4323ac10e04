"""Small tables that are worked out on the host, and used on the device.

Each upload stalls a GPU, so a table goes up in one piece, and stays there for the next step.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchtrg.tensors.autodiff import is_transformed, off_graph

_NOTHING = torch.zeros((), device="cpu")


def uploaded(
    arrays: Sequence[NDArray[Any]], dtype: torch.dtype, device: torch.device
) -> list[Tensor]:
    """The arrays as tensors on a device, by one transfer.

    They are made outside the caller's inference mode and `torch.func` transforms, and so are safe
    to cache. Whatever is computed from them, even a view, is not.
    """

    def upload(_: Tensor) -> list[Tensor]:
        flat = torch.from_numpy(np.concatenate([array.ravel() for array in arrays]))
        parts = flat.to(dtype).to(device).split([array.size for array in arrays])
        return [part.view(array.shape) for part, array in zip(parts, arrays, strict=True)]

    has_mode = torch.is_inference_mode_enabled() or is_transformed(_NOTHING.clone())
    return off_graph(upload, _NOTHING) if has_mode else upload(_NOTHING)


@lru_cache(maxsize=1024)
def vector(entries: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    return uploaded([np.array(entries)], dtype, device)[0]


def moved(tensors: Sequence[Tensor], device: torch.device) -> list[Tensor]:
    """Floating-point tensors of one device on another, by one transfer."""
    if all(tensor.device == device for tensor in tensors):
        return list(tensors)
    flat = torch.cat([tensor.flatten() for tensor in tensors]).to(device)
    parts = zip(flat.split([tensor.numel() for tensor in tensors]), tensors, strict=True)
    return [
        (x if like.is_complex() else x.real).to(like.dtype).view(like.shape) for x, like in parts
    ]
