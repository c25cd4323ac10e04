"""A model on a lattice, as a function of shifts of its couplings."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchtrg.measure.quantities import TILT, available
from torchtrg.models import Model
from torchtrg.schemes.shared.base import Progress, Run, Scheme
from torchtrg.schemes.shared.lattice import Shape
from torchtrg.schemes.shared.state import Record, State
from torchtrg.tensors.autodiff import is_tracked

Orders = Mapping[str, int]
Derivatives = tuple[Tensor, dict[str, list[Tensor]], Record]
"""z, its derivatives by coupling from the first on, and the record of the run."""


@dataclass(frozen=True)
class Problem:
    """The shifts are real, so a derivative in a complex coupling is taken along the real axis."""

    model: Any
    scheme: Scheme
    shape: Shape
    progress: Progress | None = None

    @property
    def couplings(self) -> dict[str, Tensor]:
        return dict(getattr(self.model, "couplings", {}))

    @property
    def is_tracked(self) -> bool:
        """Whether the caller may go on to differentiate the observables."""
        inputs = [*self.model.parameters(), *self.model.buffers()] if self.couplings else []
        return any(map(is_tracked, inputs))

    @property
    def cell(self) -> int:
        return self.model.sites_per_cell if isinstance(self.model, Model) else 1

    @property
    def usual_observables(self) -> list[str]:
        return available(self.couplings, getattr(self.model, "own_observables", ()))

    def zero(self) -> Tensor:
        dtype, device = self.model.anisotropy.real.dtype, self.model.result_device()
        return torch.zeros((), dtype=dtype, device=device)

    def start(self, shifts: Mapping[str, Tensor]) -> State:
        return self.scheme.start(self._shifted(shifts), self.shape)

    def run(self, shifts: Mapping[str, Tensor]) -> Run:
        """A run without its checks, which `observables` makes once for all its runs."""
        flow = self.scheme.flow(self._shifted(shifts), self.shape)
        last = self.scheme.follow(flow, self.progress)
        return Run(self.scheme.ln_z_per_site(last.state), last.record)

    def derivative_range(self, name: str, order: int) -> tuple[float, float]:
        if name == TILT:  # a variance of currents, if the weights are positive as they are for mu
            is_positive = math.isfinite(self.derivative_range("mu", 2)[0])
            return 0.0 if is_positive else -math.inf, math.inf
        if name not in self.couplings:
            return -math.inf, math.inf
        return self.model.derivative_range(name, order, self.cell * math.prod(self.shape))

    def _shifted(self, shifts: Mapping[str, Tensor]) -> Any:
        moved = {
            name: value + shifts[name] for name, value in self.couplings.items() if name in shifts
        }
        model = self.model.with_couplings(**moved) if moved else self.model
        return self.scheme.site_of(model).tilted(shifts[TILT]) if TILT in shifts else model
