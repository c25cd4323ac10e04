"""The gauge in which a site tensor has the least norm, which is unique up to rotations."""

from __future__ import annotations

import warnings
from dataclasses import replace

import torch
from torch import Tensor

from torchtrg.algebra import solvers
from torchtrg.algebra.autodiff import is_tracked, widened
from torchtrg.algebra.legs import Charged, allowed
from torchtrg.algebra.site import Site
from torchtrg.checks import AccuracyWarning

_DAMPING = 0.75
_MOST_SWEEPS = 2000
_IMBALANCE = 1e-13
# Derivatives converge at the same rate as the value, but from their own start.
_SWEEPS_FOR_DERIVATIVES = 30


def balanced(site: Site) -> Site:
    """Regauge the links until the Gram matrices of each backward and forward leg agree."""
    if len(site.mirrors) == site.dim:
        return site
    whole = site.whole()
    data, left = widened(whole.data), _SWEEPS_FOR_DERIVATIVES if is_tracked(whole.data) else 0
    for _ in range(_MOST_SWEEPS):
        imbalances = []
        for direction in range(site.dim):
            data, imbalance = _step(whole.like(data), 2 * direction)
            imbalances.append(imbalance)
        left -= float(torch.stack(imbalances).max()) < _IMBALANCE
        if left < 0:
            break
    else:
        message = "no gauge of least norm was found, so the result depends on the input's gauge"
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return replace(site, factors=(whole.like(data.to(whole.data.dtype)),), mirrors=())


def _step(tensor: Charged, axis: int) -> tuple[Tensor, Tensor]:
    """A damped Newton step exp(-+Y) on one link: S Y + Y S = Q_b - Q_f, with S = Q_b + Q_f."""
    data = tensor.data
    back, ahead = (data.movedim(a, 0).flatten(1) for a in (axis, axis + 1))
    gram_b, gram_f = back @ back.mH, ahead.conj() @ ahead.T
    values, basis = solvers.eigh((gram_b + gram_f).detach())
    sums = (values + values[:, None]).clamp_min(0) + 1e-14 * values[0]
    generator = basis @ (basis.mH @ (gram_b - gram_f) @ basis / sums) @ basis.mH * _DAMPING
    generator = generator - generator.detach() * ~allowed(tensor.legs[axis : axis + 2], data.device)
    shrink, grow = (torch.linalg.matrix_exp(sign * generator) for sign in (-1, 1))
    data = torch.tensordot(shrink, data, dims=([1], [axis])).movedim(0, axis)
    data = torch.tensordot(grow, data, dims=([0], [axis + 1])).movedim(0, axis + 1)
    return data, (gram_b - gram_f).detach().abs().max() / values[0]
