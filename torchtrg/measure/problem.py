"""A model on a lattice, as a function of shifts of its couplings."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import torch
from torch import Tensor

from torchtrg.measure.quantities import TILT, available
from torchtrg.models import Model
from torchtrg.models.shared.inputs import ModelLike, site_of, sites_per_cell, tensors_of
from torchtrg.schemes.protocol import BaseScheme, Progress, Run, RunState, Shape, Solution, Traits
from torchtrg.schemes.protocol.scheme import adjusted, first_state, last_of, ln_z_per_site
from torchtrg.tensors.autodiff import is_tracked

Orders = Mapping[str, int]
"""The highest derivative to take in each coupling."""
Differentiated = tuple[Run, dict[str, list[Tensor]]]
"""A run, and the derivatives of its ln Z in each coupling, from the first on."""
Method = Callable[["Problem", Orders], Differentiated]
RUN_FAILURES = (
    ArithmeticError,
    ValueError,
    MemoryError,
    torch.OutOfMemoryError,
    torch.linalg.LinAlgError,
)
"""These concern one run alone, unlike a full disk or a lost process."""


@dataclass(frozen=True)
class Problem:
    """The shifts are real, so a derivative in a complex coupling is taken along the real axis."""

    input: ModelLike
    scheme: BaseScheme
    shape: Shape
    progress: Progress | None = None
    start: Solution | None = None
    # The symmetry-breaking field. It lies far above round-off, so that it chooses the ordered
    # state, and far below what shows in an observable.
    field: float = 1e-12
    # Whether to measure too what only an error bar needs.
    wants_bars: bool = False

    @property
    def model(self) -> Model:
        """The input, where it is known to have couplings."""
        return cast(Model, self.input)

    @property
    def couplings(self) -> dict[str, Tensor]:
        return self.input.couplings if isinstance(self.input, Model) else {}

    @cached_property
    def traits(self) -> Traits:
        return self.scheme.traits(self.shape)

    @property
    def is_tracked(self) -> bool:
        """Whether the caller may go on to differentiate the observables."""
        return bool(self.couplings) and any(map(is_tracked, tensors_of(self.input)))

    @property
    def volume(self) -> float:
        return sites_per_cell(self.input) * math.prod(self.shape)

    @property
    def usual_observables(self) -> list[str]:
        return available(self.couplings, getattr(self.input, "own_observables", ()))

    def listed(self, names: Sequence[str] | None) -> list[str]:
        """The observables that a user means by `names`."""
        names = self.usual_observables if names is None else names
        return [names] if isinstance(names, str) else list(names)

    def with_options(self, **options: Any) -> Problem:
        return replace(self, scheme=adjusted(self.scheme, **options))

    def with_couplings(self, **values: Tensor) -> Problem:
        return replace(self, input=self.model.with_couplings(**values))

    def zero(self) -> Tensor:
        dtype, device = self.model.anisotropy.real.dtype, self.model.result_device()
        return torch.zeros((), dtype=dtype, device=device)

    def first_state(self, shifts: Mapping[str, Tensor]) -> RunState:
        return first_state(self.scheme, self.shifted(shifts), self.shape, None, self.start)

    def run(self, shifts: Mapping[str, Tensor]) -> Run:
        """A run without its checks, which `observables` makes once for all its runs."""
        flow = self.scheme.flow(self.shifted(shifts), self.shape, start=self.start)
        last = last_of(flow, self.progress).state
        return Run(ln_z_per_site(self.scheme, last), last.record, self.scheme.solution(last))

    def derivative_range(self, name: str, order: int) -> tuple[float, float]:
        if name == TILT:  # a variance of currents, if the weights are positive as they are for mu
            is_positive = math.isfinite(self.derivative_range("mu", 2)[0])
            return 0.0 if is_positive else -math.inf, math.inf
        if name not in self.couplings:
            return -math.inf, math.inf
        return self.model.derivative_range(name, order, self.volume)

    def shifted(self, shifts: Mapping[str, Tensor]) -> ModelLike:
        moved = {n: value + shifts[n] for n, value in self.couplings.items() if n in shifts}
        model = self.model.with_couplings(**moved) if moved else self.input
        if TILT not in shifts:
            return model
        site = site_of(model, self.scheme.bond_dim, self.scheme.derivative_order)
        return site.tilted(shifts[TILT])
