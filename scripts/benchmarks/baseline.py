"""A plain dense HOTRG, of the kind that users write themselves: three einsums and an eigh."""

from __future__ import annotations

import math

import torch
from opt_einsum import contract
from torch import Tensor


def step(tensor: Tensor, direction: int, bond_dim: int) -> Tensor:
    dim = tensor.ndim // 2

    def legs(copy: int, ends: tuple[str, str]) -> list[str]:
        across = [[f"b{nu}.{copy}", f"f{nu}.{copy}"] for nu in range(dim)]
        return [leg for nu in range(dim) for leg in (ends if nu == direction else across[nu])]

    pair = [legs(0, ("a", "m")), legs(1, ("m", "b"))]
    operands, output = [tensor, pair[0], tensor, pair[1]], []
    for nu in range(dim):
        if nu == direction:
            output += ["a", "b"]
            continue
        fat = [f"b{nu}.0", f"b{nu}.1"]
        bra = [[f"{leg}*" if leg in (*fat, "m") else leg for leg in labels] for labels in pair]
        open_legs = [*fat, *(f"{leg}*" for leg in fat)]
        gram = contract(*operands[:4], tensor, bra[0], tensor, bra[1], open_legs)
        size = len(gram)
        vectors = torch.linalg.eigh(gram.reshape(size**2, -1)).eigenvectors
        frame = vectors[:, -bond_dim:].reshape(size, size, -1)
        for end in "bf":
            operands += [frame, [f"{end}{nu}.0", f"{end}{nu}.1", f"{end}{nu}"]]
            output.append(f"{end}{nu}")
    return contract(*operands, output)


def ln_z(tensor: Tensor, side: int, bond_dim: int) -> float:
    dim, total = tensor.ndim // 2, 0.0
    steps = dim * (side.bit_length() - 1)
    for number in range(steps):
        tensor = step(tensor, number % dim, bond_dim)
        norm = float(tensor.norm())
        tensor, total = tensor / norm, total + math.log(norm) / 2 ** (number + 1)
    trace = contract(tensor, [nu for nu in range(dim) for _ in "bf"], [])
    return total + math.log(trace) / 2**steps
