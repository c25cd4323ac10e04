"""A lattice part of the way through its blocking."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchtrg.diagnostics import TruncationError
from torchtrg.runtime.buffers import elementwise
from torchtrg.schemes.protocol import Record, RunState, Step
from torchtrg.tensors.legs import Charged
from torchtrg.tensors.site import Boundary


@dataclass(frozen=True)
class State(RunState):
    """The `RunState` of a blocking scheme.

    ln Z per site is `log_scale`, plus the logarithm of the network of `tensors` over the volume.

    Attributes:
        sides: The lattice, in the blocks made so far.
        conserved: Whether the derivatives of the tensors conserve charge, as their values do.
        mirrors: The directions that can be reversed without changing the tensors.
        twist: The angle by which each boundary turns a unit charge, if any does.
        boundary: Whether closing the lattice takes the signs of fermions, or a sum over twists.
        time_frames: What `Traits.time_frames` gives, if the scheme was asked to keep it.
    """

    sides: tuple[int, ...]
    conserved: bool
    mirrors: tuple[int, ...] = ()
    twist: Tensor | None = None
    boundary: Boundary = Boundary.PERIODIC
    time_frames: tuple[tuple[Charged, Charged], ...] = ()

    @property
    def volume(self) -> int:
        return math.prod(self.shape)

    @property
    def needs_charges(self) -> bool:
        """Whether closing the lattice does."""
        return self.twist is not None or self.boundary is not Boundary.PERIODIC

    def periodic(self) -> State:
        """This state, with plain periodic boundary conditions."""
        return replace(self, twist=None, boundary=Boundary.PERIODIC)

    def halved(self, direction: int) -> tuple[int, ...]:
        """`sides`, once the blocks are joined in pairs along a direction."""
        return tuple((n + 1) // 2 if nu == direction else n for nu, n in enumerate(self.sides))

    def after(self, step: Step, sides: Sequence[int], **changes: Any) -> State:
        return self.with_step(step, sides=tuple(sides), **changes)

    def with_survival(self, log_norm_change: float, before: State) -> State:
        """Note in the last step how the norm of a block compares with that of the two it joins."""
        change = float((self.log_scale - before.log_scale).detach().real) * self.volume
        # On a huge lattice the change of `log_scale` is lost in its round-off.
        blur = 4 * torch.finfo(self.log_scale.dtype).eps * abs(self.log_scale.item()) * self.volume
        log = (change + blur + log_norm_change) / math.prod(self.sides)
        step = replace(self.record[-1], survival=math.exp(min(log, 0.0)))
        return replace(self, record=Record((*self.record[:-1], step)))

    def without_mirrors(self) -> State:
        tensors = {
            name: Charged(t.data, tuple(leg.without_parities() for leg in t.legs))
            for name, t in self.tensors.items()
        }
        return replace(self, tensors=tensors, mirrors=())

    def normalized(self, name: str, copies: int, phase: Tensor | None = None) -> State:
        """Move the norm of a tensor that occurs `copies` times into `log_scale`.

        The norm stays in the graph: were it detached, second derivatives would be differences of
        terms as large as the volume. The same holds for the phase of a complex tensor.
        """
        flat = self.tensors[name].data.reshape(-1)
        norm = torch.vdot(flat, flat).real.sqrt()
        if not 0 < float(norm.detach()) < math.inf:
            raise TruncationError(
                f"after {len(self.record)} steps the tensor vanished, so that the truncated Z is "
                "zero, or overflowed; check the couplings, or raise the bond dimension"
            )
        return self.divided(name, copies, norm if phase is None else norm * phase)

    def divided(self, name: str, copies: int, factor: Tensor) -> State:
        """Move a factor from a tensor that occurs `copies` times into `log_scale`."""
        tensor = self.tensors[name]
        log_scale = self.log_scale + factor.log() * (copies / self.volume)
        unit = tensor.like(elementwise(torch.mul, tensor.data, factor.reciprocal()))
        return replace(self, tensors=self.tensors | {name: unit}, log_scale=log_scale)
