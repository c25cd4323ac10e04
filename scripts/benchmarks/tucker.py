"""HOSVD and HOOI beside TensorLy's Tucker decomposition."""

from __future__ import annotations

from functools import partial

import torch

from benchmarks.tools import Rows, least_time
from torchtrg import HOOI, HOSVD


def tucker(device: str) -> Rows:
    """Uniform random tensors cut to 10^4, with the same number of sweeps on both sides."""
    from tensorly.decomposition import tucker as theirs  # needed by this section alone

    yield ["tensor", "method", "seconds", "TensorLy: seconds", "ratio"]
    for shape in [(10, 10, 100, 100), (30, 30, 30, 30)]:
        tensor, ranks = torch.rand(shape, dtype=torch.float64), [10] * 4
        for method, sweeps in [(HOSVD(), 0), (HOOI(tolerance=0, max_sweeps=20), 20)]:
            ours = least_time(method, tensor.to(device), ranks)
            other = least_time(partial(theirs, n_iter_max=sweeps, tol=0), tensor.numpy(), ranks)
            name = type(method).__name__
            yield [
                "x".join(map(str, shape)),
                name,
                f"{ours:.3f}",
                f"{other:.3f}",
                f"{ours / other:.2f}",
            ]
