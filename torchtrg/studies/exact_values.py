"""The exact value of a row's observable, where the library knows one."""

import math
from functools import lru_cache

import torch
from torch import Tensor

from torchtrg import exact
from torchtrg.measure.quantities import Derivatives, quantity
from torchtrg.schemes.protocol import Shape
from torchtrg.studies import values
from torchtrg.studies.files.results import Row

PLANE = math.inf, math.inf
_Like = tuple[int, float, float]
# ln Z of these is `copies` times that of Ising at `share` of beta, plus `shift` beta for each link.
_LIKE_ISING = {
    ("ising", None): (1, 1.0, 0.0),
    ("clock", 2): (1, 1.0, 0.0),
    ("potts", 2): (1, 0.5, 0.5),
    ("clock", 4): (2, 0.5, 0.0),
}
_HOTTEST, _COLDEST = 0, 170  # beyond these the exact formulas divide by zero, or overflow


def exact_value(row: Row, name: str) -> float | None:
    shape, beta, h = values.shape(row["shape"]), row.get("beta") or 0, row.get("h") or 0
    if row["model"] == "six_vertex" and name == "ln_z" and shape == PLANE:
        is_ice = row["a"] == row["b"] == row["c"] and not row["a"].imag
        return math.log(abs(row["a"]) * (4 / 3) ** 1.5) if is_ice and row["a"] else None  # Lieb
    like = _LIKE_ISING.get((row["model"], row.get("q")))
    is_plain = "anisotropy" not in row["settings"].lower() and not (beta.imag or h.imag)
    is_plain = is_plain and row.get("lattice") in (None, "square")
    if like is None or not is_plain or not _HOTTEST < abs(beta) * (1 + abs(h)) < _COLDEST:
        return None
    own, is_ising = quantity(name), like == (1, 1.0, 0.0)
    if name == "spontaneous_magnetization":
        return _magnetization(beta) if shape == PLANE and is_ising else None
    if name == "correlation_length":
        return _correlation_length(beta) if shape == PLANE and is_ising and not h else None
    # Only the Ising chain is solved in a field.
    couplings = {"beta", "h"} if is_ising and len(shape) == 1 else {"beta"}
    is_solved = len(shape) <= 2 and own.needs.keys() <= couplings and ("h" in couplings or not h)
    # Turning every other spin over makes an antiferromagnet a ferromagnet, on even sides.
    is_frustrated = len(shape) == 2 and beta < 0 and any(side % 2 == 1 for side in shape)
    if not is_solved or is_frustrated or own.order > 2:
        return None
    value = float(own.formula(_differentiated(beta, h, shape, like)))
    return value if math.isfinite(value) else None


def _ising(beta: Tensor, h: Tensor, shape: Shape) -> Tensor:
    """ln Z per site of a plane without a field, or of a chain."""
    if len(shape) == 2:
        return exact.kaufman(beta.abs(), shape)
    # From the two eigenvalues of the transfer matrix, here over exp(beta).
    mean, root = (beta * h).cosh(), ((beta * h).sinh() ** 2 + (-4 * beta).exp()).sqrt()
    z = beta + (mean + root).log()
    if shape[0] == math.inf:
        return z
    return z + (((mean - root) / (mean + root)) ** shape[0]).log1p() / shape[0]


@lru_cache(maxsize=64)
def _differentiated(beta: float, h: float, shape: Shape, like: _Like) -> Derivatives:
    copies, share, shift = like
    with torch.enable_grad():
        couplings = {
            name: torch.tensor(float(value), dtype=torch.float64, device="cpu", requires_grad=True)
            for name, value in (("beta", beta), ("h", h))
        }
        z = copies * _ising(share * couplings["beta"], couplings["h"], shape)
        z = z + shift * len(shape) * couplings["beta"] + 0 * couplings["h"] ** 2
        derivatives = {}
        for name, coupling in couplings.items():
            (first,) = torch.autograd.grad(z, coupling, create_graph=True)
            (second,) = torch.autograd.grad(first, coupling, retain_graph=True)
            derivatives[name] = [first.detach(), second]
    constants = {name: coupling.detach() for name, coupling in couplings.items()}
    return Derivatives(z.detach(), derivatives, constants, math.prod(shape))


def _magnetization(beta: float) -> float:
    """Yang, Phys. Rev. 85, 808."""
    return (1 - math.sinh(2 * beta) ** -4) ** (1 / 8) if beta > exact.BETA_C else 0.0


def _correlation_length(beta: float) -> float | None:
    """In the ordered phase the lightest excitation of one state is a pair of domain walls."""
    rate = 2 * abs(beta) + math.log(math.tanh(abs(beta)))
    return None if abs(rate) < 1e-12 else 1 / (2 * rate if rate > 0 else -rate)
