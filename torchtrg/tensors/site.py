"""What a scheme starts from: a site tensor with its scale and its symmetries.

Models, bare tensors and tensors with declared charges all become a `Site`, so that a scheme has one
kind of input. The scale is kept apart as a logarithm, because the weights themselves can overflow.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum, auto
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchtrg.tensors.autodiff import in_double, is_tracked, refuse_vmap
from torchtrg.tensors.legs import Charged, Leg, Term, allowed
from torchtrg.tensors.mirrors import INVERSION

Array = Tensor | np.ndarray
"""A tensor as a user may pass it."""
LinkCharges = Sequence[int] | Sequence[Sequence[int]] | np.ndarray
_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


def backward(direction: int) -> str:
    return f"b{direction}"


def forward(direction: int) -> str:
    return f"f{direction}"


def link_labels(directions: Sequence[int]) -> list[str]:
    return [end(direction) for direction in directions for end in (backward, forward)]


class Boundary(StrEnum):
    """How the network closes on itself. Only the first can do without the charges."""

    PERIODIC = auto()
    FERMIONIC = auto()
    """Odd charges are fermions, which are periodic in space and antiperiodic in time."""
    NO_FLUX = auto()
    """Z is 1 / N of the sum over all twists of Z_N, as in the dual of a gauge theory."""


@dataclass(frozen=True)
class Site:
    """The site tensor is exp(log_scale) times the contraction of `factors`.

    There is one factor, or two with axes (*backward, bond) and (*forward, bond).
    conserved: the derivatives conserve charge too.
    mirrors: the directions whose two legs can be exchanged, in the derivatives too; or, if no
        single one can, `INVERSION` if those of all directions can at once.
    balanced: the tensor is known to be in its gauge of least norm, and to stay there as its
        couplings move; as is a real one that exchanging the legs of all directions leaves alone.
    spin: (component, bond, bond), the operators that insert the spin between the two halves.
        A correlator has one at one end, and its transpose at the other.
    is_liquid: frustration prevents order, but leaves many frozen states that a boundary could pick.
    """

    factors: tuple[Charged, ...]
    log_scale: Tensor
    conserved: bool = True
    mirrors: tuple[int, ...] = ()
    balanced: bool = False
    spin: Tensor | None = None
    boundary: Boundary = Boundary.PERIODIC
    is_liquid: bool = False

    @property
    def dim(self) -> int:
        order = len(self.factors[0].legs)
        return order // 2 if len(self.factors) == 1 else order - 1

    @property
    def sizes(self) -> list[int]:
        legs = self.factors[0].legs
        return [len(leg) for leg in (legs[::2] if len(self.factors) == 1 else legs[:-1])]

    def terms(self) -> list[Term]:
        directions = range(self.dim)
        if len(self.factors) == 1:
            return [(self.factors[0], link_labels(directions))]
        ends = zip(self.factors, (backward, forward), strict=True)
        return [(factor, [*map(end, directions), "bond"]) for factor, end in ends]

    def whole(self) -> Charged:
        """The site tensor without its scale, with axes (backward 1, forward 1, ..., forward d)."""
        if len(self.factors) == 1:
            return self.factors[0]
        back, ahead = self.factors
        # In double precision, which no setting of the caller's can lower in the backward pass.
        data = torch.tensordot(in_double(back.data), in_double(ahead.data), dims=([-1], [-1]))
        axes = [axis for nu in range(self.dim) for axis in (nu, self.dim + nu)]
        product = Charged(data, back.legs[:-1] + ahead.legs[:-1]).permute(axes)
        return product.like(product.data.contiguous().to(back.data.dtype))

    def with_operator(self, matrix: Tensor) -> Site:
        """The site with a matrix between its halves, and so without charges."""
        back, ahead = (factor.data for factor in self.factors)
        factors = Charged.plain(back), Charged.plain(ahead @ matrix.to(ahead).mT)
        return replace(self, factors=factors, mirrors=())

    def tilted(self, tilt: Tensor) -> Site:
        """The site with a weight exp(tilt * charge) on every link of the first direction."""
        link = self.factors[0].legs[0]
        if link.modulus != 0:
            raise ValueError(
                "the helicity modulus needs a U(1) symmetry, as O2 has without a field"
            )
        charges = torch.tensor(link.charges, dtype=tilt.dtype, device=tilt.device)
        root, factors = torch.exp(tilt * charges / 2), []
        for factor, labels in self.terms():
            data = factor.data
            for axis in (i for i, label in enumerate(labels) if label in link_labels([0])):
                data = (data.movedim(axis, -1) * root).movedim(-1, axis)
            factors.append(factor.like(data))
        return replace(self, factors=tuple(factors), mirrors=())

    def ln_z_bounds(self, shape: Sequence[float]) -> tuple[float, float]:
        """Rigorous bounds on ln Z per site if no entry is negative, and otherwise none.

        Z is at least the weight of a configuration that is the same on every site. And given the
        backward links of a site, its forward ones add at most the largest row sum.
        """
        factors = [factor.data.detach() for factor in self.factors]
        has_signs = any(factor.is_complex() or factor.min() < 0 for factor in factors)
        if has_signs or self.boundary is not Boundary.PERIODIC:
            return -math.inf, math.inf
        if len(factors) == 2:
            back, ahead = (factor.flatten(0, -2) for factor in factors)
            uniform, rows = (back * ahead).sum(1), back @ ahead.sum(0)
        else:
            uniform, rows = factors[0], factors[0].sum(tuple(range(1, 2 * self.dim, 2)))
            for _ in range(self.dim):
                uniform = uniform.diagonal()
        boundary = sum(math.log(size) / side for size, side in zip(self.sizes, shape, strict=True))
        low, high = (float(self.log_scale.detach() + x.max().log()) for x in (uniform, rows))
        return low, high + boundary

    def without_symmetry(self) -> Site:
        if self.boundary is not Boundary.PERIODIC:
            return replace(self, mirrors=())
        return replace(self, factors=tuple(Charged.plain(f.data) for f in self.factors), mirrors=())


def checked_tensor(tensor: Array) -> Tensor:
    """A user's array as a finite torch tensor of floats."""
    if isinstance(tensor, np.ndarray) and tensor.dtype.kind in "biufc":
        tensor = torch.from_numpy(np.array(tensor, dtype=tensor.dtype.newbyteorder("=")))
    if not isinstance(tensor, Tensor):
        raise TypeError(
            f"expected a torch tensor or a numeric NumPy array, not {type(tensor).__name__}"
        )
    if not (tensor.is_floating_point() or tensor.is_complex()):
        tensor = tensor.to(torch.float64)
    if tensor.dtype not in _DTYPES:
        raise TypeError(f"{tensor.dtype} is too coarse; convert the tensor to float32 or float64")
    refuse_vmap(tensor)
    if not tensor.detach().isfinite().all():
        raise ValueError("the tensor holds NaN or infinity; check the code that built it")
    if not tensor.detach().any():
        raise ValueError("the tensor is empty or zero everywhere; check the code that built it")
    return tensor


def check_pairs(shape: Sequence[int]) -> None:
    if not shape or len(shape) % 2 or tuple(shape[::2]) != tuple(shape[1::2]):
        raise ValueError(
            f"a tensor of shape {tuple(shape)} lacks a backward and a forward leg for each "
            "direction: its order must be even, and the legs of each pair equally long"
        )


class ChargeViolation(ValueError):
    """A tensor does not conserve the charges that were declared for it."""


def with_charges(
    tensor: Array, charges: LinkCharges, *, modulus: int = 0, derivatives: bool = False
) -> Site:
    """Declare that a site tensor conserves charge, so that schemes can work on its blocks.

    An entry must vanish unless its backward and its forward charges have equal sums.

    Args:
        tensor: A torch tensor or NumPy array, with axes (backward 1, forward 1, ..., forward d).
        charges: An integer for each state of a link; or one such list for each direction.
        modulus: N for Z_N, or 0 for U(1).
        derivatives: Promise that the derivatives you take conserve charge too. They cannot be
            checked, so without this promise they take the dense path.

    Returns:
        An input for any scheme, in the place of a model.

    Raises:
        ValueError: The charges do not fit the links, or an entry violates them.
    """
    site = bare_site(tensor)
    data = site.factors[0].data
    nested = len(charges) > 0 and np.ndim(charges[0]) > 0
    lists = [np.asarray(states) for states in (charges if nested else [charges] * site.dim)]
    lists = [s.astype(int) if s.dtype.kind == "f" and not (s % 1).any() else s for s in lists]
    if list(map(len, lists)) != site.sizes or any(s.dtype.kind not in "iu" for s in lists):
        raise ValueError(
            f"give an integer charge for each state of the links, of sizes {site.sizes}"
        )
    if not isinstance(modulus, int) or modulus < 0:
        raise ValueError(f"modulus is N for Z_N or 0 for U(1), not {modulus!r}")
    links = [Leg.of(states, modulus) for states in lists]
    legs = tuple(end for leg in links for end in (leg, leg.dual))
    mask = allowed(legs, data.device)
    stray = data.detach().abs() * ~mask
    if stray.max() > 64 * torch.finfo(data.dtype).eps:
        entry = tuple(map(int, np.unravel_index(int(stray.argmax()), data.shape)))
        raise ChargeViolation(
            f"entry {entry} is not zero, but its backward and forward charges differ; "
            "correct the charges, or pass the bare tensor"
        )
    mirrors = tuple(nu for nu in site.mirrors if nu == INVERSION or links[nu] == links[nu].dual)
    if not mirrors and len(site.mirrors) == site.dim:
        mirrors = (INVERSION,)
    cleaned = Charged(data - data.detach() * ~mask, legs)
    return Site((cleaned,), site.log_scale, derivatives, mirrors)


def bare_site(tensor: Array) -> Site:
    """The site of a user's tensor, without charges, and with the mirrors that its entries show."""
    tensor = checked_tensor(tensor)
    check_pairs(tensor.shape)
    scale = tensor.detach().abs().max()
    data = tensor / scale
    mirrors: tuple[int, ...] = ()
    # A derivative need not share the symmetry of the value.
    if not (is_tracked(data) or data.is_complex()):
        equals = partial(torch.allclose, data, rtol=16 * torch.finfo(data.dtype).eps, atol=0)
        directions = range(data.ndim // 2)
        mirrors = tuple(nu for nu in directions if equals(data.transpose(2 * nu, 2 * nu + 1)))
        if not mirrors and equals(data.permute([axis ^ 1 for axis in range(data.ndim)])):
            mirrors = (INVERSION,)
    return Site((Charged.plain(data),), scale.log(), mirrors=mirrors)
