"""The basis in which a permutation of the spin's states is diagonal."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchtrg.tensors.legs import Leg


def fourier_basis(permutation: Sequence[int], device: torch.device) -> tuple[Tensor, Leg]:
    """Plane waves on each cycle as columns, and their Z_N charges. Real for N <= 2."""
    cycles: list[list[int]] = []
    for start in range(len(permutation)):
        if not any(start in cycle for cycle in cycles):
            cycles.append([start])
            while (state := permutation[cycles[-1][-1]]) != start:
                cycles[-1].append(state)
    order = math.lcm(*map(len, cycles))
    waves = []
    for cycle in cycles:
        for k in range(size := len(cycle)):
            wave = np.zeros(len(permutation), dtype=complex)
            wave[cycle] = np.exp(2j * np.pi * (k * np.arange(size) % size) / size) / math.sqrt(size)
            waves.append((k * order // size, wave))
    waves.sort(key=lambda wave: wave[0])
    basis = np.stack([wave for _, wave in waves], axis=1)
    basis = basis.real.copy() if order <= 2 else basis
    return torch.from_numpy(basis).to(device), Leg.of((charge for charge, _ in waves), order)
