"""The base class of models: couplings, device and dtype."""

from __future__ import annotations

import copy
import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torchtrg import checks
from torchtrg.algebra.autodiff import widened
from torchtrg.algebra.site import Site

M = TypeVar("M", bound="Model")
_DEFAULT_ORDER = 6


class Model(nn.Module):
    """A model in `dim` dimensions whose couplings become attributes of the same names.

    A number becomes a float64 constant (or follows the tensors among the couplings), a tensor
    stays in its graph, and an `nn.Parameter` is registered.

    anisotropy: for each direction, a factor on the coupling of its links.
    """

    beta: Tensor
    anisotropy: Tensor

    def __init__(self, *, dim: int = 2, anisotropy: Any = None, **couplings: Any) -> None:
        super().__init__()
        self.dim = checks.whole_number("dim", dim)
        self._names = tuple(couplings)
        anisotropy = [1.0] * self.dim if anisotropy is None else anisotropy
        parts = list(anisotropy) if isinstance(anisotropy, Sequence | np.ndarray) else [anisotropy]
        given = [v for v in (*couplings.values(), *parts) if isinstance(v, Tensor)]
        floats = [t.real.dtype for t in given if t.is_floating_point() or t.is_complex()]
        dtype = reduce(torch.promote_types, floats) if floats else torch.float64
        device = next((t.device for t in given if t.device.type != "cpu"), torch.device("cpu"))
        for name, value in couplings.items():
            self._set(name, _coupling(name, value, dtype, device))
        if not isinstance(anisotropy, Tensor):
            anisotropy = torch.stack([_coupling("anisotropy", j, dtype, device) for j in parts])
        if anisotropy.shape != (self.dim,):
            raise ValueError(f"anisotropy needs one factor for each of the {self.dim} directions")
        self._set("anisotropy", anisotropy)

    @property
    def couplings(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in self._names}

    def forward(self) -> Tensor:
        """The site tensor, with axes (backward 1, forward 1, ..., backward d, forward d)."""
        site = self._site(None, 0)
        tensor = site.whole().data * site.log_scale.exp()
        if not tensor.detach().isfinite().all():
            raise OverflowError(
                "the site tensor overflows at these couplings; pass the model itself to the "
                "scheme, which keeps the scale apart"
            )
        return tensor

    def with_couplings(self: M, **values: Any) -> M:
        """A copy of this model with some couplings replaced."""
        like = self.anisotropy.real
        for name in values:
            checks.known("coupling", name, self._names)
        return self._replaced(
            {n: _coupling(n, v, like.dtype, like.device) for n, v in values.items()}
        )

    def extra_repr(self) -> str:
        values = (f"{name}={value.item():g}" for name, value in self.couplings.items())
        return ", ".join([*values, f"dim={self.dim}"])

    def _build(self, bond_dim: int | None, order: int) -> Site:
        """The site tensor in double precision, good for `order` derivatives.

        `bond_dim` hints how many states are of use.
        """
        raise NotImplementedError("derive your model from SpinModel, or pass a bare site tensor")

    def _site(self, bond_dim: int | None, order: int) -> Site:
        inputs = self._inputs()
        for name, value in inputs.items():
            if not value.detach().isfinite().all():
                raise ValueError(f"{name} must be finite, not {value.tolist()}")
        real = reduce(torch.promote_types, (value.real.dtype for value in inputs.values()))
        if real not in (torch.float32, torch.float64):
            raise TypeError(f"{real} is too coarse; convert the model to float32 or float64")
        # Copies, because a tensor made in inference mode cannot enter a graph.
        wide = self._mapped(lambda value: widened(value).to(self.anisotropy.device, copy=True))
        site = wide._build(bond_dim, order or _DEFAULT_ORDER)
        is_complex = any(factor.data.is_complex() for factor in site.factors)
        dtype = real.to_complex() if is_complex or site.log_scale.is_complex() else real
        factors = tuple(factor.like(factor.data.to(dtype)) for factor in site.factors)
        return replace(site, factors=factors, log_scale=site.log_scale.to(dtype))

    def _constant(self: M) -> M:
        """A copy in double precision that no derivative follows."""
        return self._mapped(lambda value: widened(value.detach()).to(self.anisotropy.device))

    def _ln_z_bounds(self, shape: Sequence[int], bond_dim: int) -> tuple[float, float]:
        """Rigorous bounds on ln Z per site; infinite where none is known."""
        return self._constant()._site(bond_dim, 0).ln_z_bounds(shape)

    def _derivative_range(self, name: str, order: int, volume: int) -> tuple[float, float]:
        """Rigorous bounds on the first or second derivative of ln Z per site in a coupling."""
        return -math.inf, math.inf

    def _depends_on(self, name: str) -> bool:
        """False if the weights are known to ignore this coupling."""
        return True

    def _inputs(self) -> dict[str, Tensor]:
        return self.couplings | {"anisotropy": self.anisotropy}

    def _mapped(self: M, change: Callable[[Tensor], Tensor]) -> M:
        return self._replaced({name: change(value) for name, value in self._inputs().items()})

    def _replaced(self: M, values: dict[str, Tensor]) -> M:
        other = copy.copy(self)
        other._parameters = {n: p for n, p in self._parameters.items() if n not in values}
        other._buffers = {n: b for n, b in self._buffers.items() if n not in values}
        for name, value in values.items():
            other._set(name, value)
        return other

    def _set(self, name: str, value: Tensor) -> None:
        if isinstance(value, nn.Parameter):
            self.register_parameter(name, value)
        else:
            self.register_buffer(name, value)

    def _apply(self: M, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> M:
        """`.to(torch.float32)` sets the precision; it must not drop imaginary parts."""

        def convert(tensor: Tensor) -> Tensor:
            if not tensor.is_complex():
                return fn(tensor)
            like = fn(tensor.real)
            return tensor.to(like.device, like.real.dtype.to_complex())

        return super()._apply(convert, recurse)


def _coupling(name: str, value: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    if isinstance(value, Tensor):
        if value.ndim:
            raise ValueError(
                f"{name} must be one number, not a tensor of shape {tuple(value.shape)}"
            )
        return value if value.is_floating_point() or value.is_complex() else value.to(dtype)
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value.item()
    if not isinstance(value, numbers.Complex):
        raise TypeError(f"{name} must be a number or a 0-d tensor, not {value!r}")
    if not math.isfinite(abs(value)):
        raise ValueError(f"{name} must be finite, not {value}")
    if isinstance(value, numbers.Real):
        return torch.tensor(float(value), dtype=dtype, device=device)
    return torch.tensor(complex(value), dtype=dtype.to_complex(), device=device)
