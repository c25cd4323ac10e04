"""Twisted boundary conditions, as a user gives them."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchtrg.tensors.autodiff import is_tracked
from torchtrg.tensors.site import Site

Twist = Sequence[float | Tensor] | Tensor | None


def checked_twist(twist: Twist, site: Site, infinite_sides: Sequence[int]) -> Tensor | None:
    if twist is None:
        return None
    like = site.log_scale.real
    is_array = isinstance(twist, Tensor | np.ndarray) and twist.ndim > 0
    parts = twist if is_array or isinstance(twist, Sequence) else []
    constant = partial(torch.tensor, dtype=like.dtype, device=like.device)
    angles = [a.to(like) if isinstance(a, Tensor) else constant(a) for a in parts]
    if len(angles) != site.dim or not all(a.ndim == 0 and a.detach().isfinite() for a in angles):
        raise ValueError(f"twist needs one finite angle for each of the {site.dim} directions")
    twist, modulus = torch.stack(angles), site.factors[0].legs[0].modulus
    if any(angles[nu] != 0 or is_tracked(angles[nu]) for nu in infinite_sides):
        raise ValueError("an infinite side has no boundary to twist; make it finite")
    if modulus == 1:
        raise ValueError("a twist needs conserved charges; switch the field off, or declare them")
    turns = twist.detach() * (modulus / (2 * math.pi))
    if modulus and (is_tracked(twist) or (turns - turns.round()).abs().max() > 1e-6):
        raise ValueError(f"Z_{modulus} allows only fixed twists by multiples of 2 pi / {modulus}")
    return twist
