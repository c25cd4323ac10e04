"""What all schemes share: input checks, the loop, the volume bookkeeping and the final trace."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchtrg import checks
from torchtrg.algebra import sharing
from torchtrg.algebra.autodiff import is_tracked
from torchtrg.algebra.context import Context, Tape, full_precision
from torchtrg.algebra.contract import Term
from torchtrg.algebra.gauge import balanced
from torchtrg.algebra.operator import Operator
from torchtrg.algebra.site import Site, bare_site
from torchtrg.schemes import doubts
from torchtrg.schemes.boundary import checked_twist, closed
from torchtrg.schemes.lattice import checked_shape, step_count
from torchtrg.schemes.memory import check_fits
from torchtrg.schemes.state import Record, State

S = TypeVar("S", bound="Scheme")
Progress = Callable[[int, int], None]
"""Called with the steps done and the steps in all."""


@dataclass(frozen=True)
class Run:
    ln_z: Tensor
    record: Record


class Scheme(nn.Module):
    """Takes a model or a site tensor and a lattice shape to ln Z per site.

    bond_dim: the most states that a link keeps; or one number for each step, the last repeated.
    tolerance: keep fewer states where they discard no more than this share of the squared norm.
    min_gap: give up as many as half the states to cut at a relative gap this wide.
    derivative_order: how many derivatives are exact. Asking for more raises.
    symmetry: use the charges and mirrors that the input has.
    slice_bytes: the memory for one slice of a contraction.
    distributed: share the slices among the processes of `torch.distributed`, if there are several.
    """

    def __init__(
        self,
        bond_dim: int | Sequence[int],
        *,
        tolerance: float | None = None,
        min_gap: float = 0.0,
        derivative_order: int = 2,
        symmetry: bool = True,
        slice_bytes: int | None = None,
        distributed: bool = False,
    ) -> None:
        super().__init__()
        schedule = bond_dim if isinstance(bond_dim, Sequence) and bond_dim else [bond_dim]
        self.schedule = tuple(checks.whole_number("bond_dim", entry) for entry in schedule)
        self.tolerance = checks.tolerance(tolerance)
        if not (isinstance(min_gap, int | float) and 0 <= min_gap < 1):
            raise ValueError(f"min_gap must lie in [0, 1), not {min_gap!r}")
        self.min_gap = float(min_gap)
        self.derivative_order = checks.whole_number("derivative_order", derivative_order)
        self.symmetry = symmetry
        if slice_bytes is not None:
            slice_bytes = checks.whole_number("slice_bytes", slice_bytes, least=1024)
        self.slice_bytes = slice_bytes
        self.distributed = distributed
        self._tape: Tape | None = None

    @property
    def bond_dim(self) -> int:
        return max(self.schedule)

    def forward(self, model: Any, shape: Sequence[int], *, twist: Any = None) -> Tensor:
        """ln Z per site. twist: for each direction, the angle by which its boundary is turned."""
        return self.run(model, shape, twist=twist).ln_z

    def run(
        self,
        model: Any,
        shape: Sequence[int],
        *,
        twist: Any = None,
        progress: Progress | None = None,
    ) -> Run:
        """ln Z per site, with the record of the steps."""
        run = self._run(model, shape, twist, progress)
        checks.warn(self._doubts(model if twist is None else None, shape, run))
        return run

    def _run(self, model: Any, shape: Sequence[int], twist: Any, progress: Progress | None) -> Run:
        for state in self._flow(self._start(model, shape, twist)):
            if progress is not None:
                progress(len(state.record), step_count(state.shape))
        return Run(self._ln_z(state), state.record)

    def _doubts(self, model: Any, shape: Sequence[int], run: Run) -> Iterator[str]:
        """The reasons to doubt a run. Without a model, ln Z has no bounds to keep."""
        yield from doubts.of_cuts(run.record, self._tolerated_loss(len(shape)))
        yield from doubts.of_closing(run.record, torch.finfo(run.ln_z.dtype).eps)
        if self.derivative_order > 3 and is_tracked(run.ln_z):
            yield from doubts.of_high_derivatives(run.record)
        if model is not None and not run.ln_z.is_complex():
            with torch.no_grad():
                if hasattr(model, "_ln_z_bounds"):
                    bounds = model._ln_z_bounds(shape, self.bond_dim)
                else:
                    bounds = site_of(model, self).ln_z_bounds(shape)
            yield from doubts.of_bounds(run.ln_z.item(), *bounds)

    def extra_repr(self) -> str:
        bond_dim = self.schedule if len(self.schedule) > 1 else self.bond_dim
        return f"bond_dim={bond_dim}, tolerance={self.tolerance}, symmetry={self.symmetry}"

    def _tolerated_loss(self, dim: int) -> float:
        """The mean share that cuts may drop unflagged. Above two dimensions they all drop much."""
        return 0.05 if dim <= 2 else 0.25

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        """Raise if this scheme cannot block the lattice."""

    def _entries(
        self, sizes: list[int], shape: tuple[int, ...], limits: list[int]
    ) -> tuple[int, int]:
        """About how many numbers a run holds at its peak, and how many more backprop stores."""
        raise NotImplementedError

    def _begin(self, site: Site, state: State) -> State:
        """Fill the empty state with this scheme's tensors."""
        raise NotImplementedError

    def _block(self, state: State, context: Context) -> State:
        raise NotImplementedError

    def _cell(self, state: State) -> list[Term]:
        """One block as a network with open labels backward(nu) and forward(nu)."""
        raise NotImplementedError

    def _variant(self: S, **attributes: Any) -> S:
        """A copy with other settings, which shares this scheme's parameters."""
        other = copy.copy(self)
        other.__dict__.update(attributes)
        return other

    def _limits(self, shape: Sequence[int], cap: int | None = None) -> list[int]:
        """The bond dimension of each step."""
        schedule = [*self.schedule, *[self.schedule[-1]] * step_count(shape)]
        return [min(limit, cap or limit) for limit in schedule[: step_count(shape)]]

    def _limit(self, state: State) -> int:
        return self._limits(state.shape)[len(state.record)]

    def _context(self, state: State) -> Context:
        distributed = self.distributed and sharing.is_running()
        order = self.derivative_order
        return Context(
            order, state.conserved, self.slice_bytes, distributed, self._tape, self.min_gap
        )

    def _start(self, model: Any, shape: Sequence[int], twist: Any = None) -> State:
        shape = checked_shape(shape)
        self._check_shape(shape)
        site = site_of(model, self)
        if len(shape) != site.dim:
            raise ValueError(
                f"the shape {shape} has {len(shape)} sides, but the input has {site.dim} "
                "dimensions; change the shape, or the model's dim"
            )
        twist = checked_twist(twist, site)
        if not self.symmetry and twist is None:
            site = site.without_symmetry()
        data = site.factors[0].data
        stores = data.requires_grad and torch.is_grad_enabled()

        def needed(bond_dim: int) -> int:
            peak, stored = self._entries(site.sizes, shape, self._limits(shape, bond_dim))
            return data.dtype.itemsize * (peak + stored * stores)

        check_fits(needed, self.bond_dim, data.device)
        mirrors = site.mirrors if twist is None else ()
        empty = State({}, site.log_scale, shape, shape, site.conserved, mirrors, twist)
        with full_precision(data.dtype):
            site = balanced(replace(site, mirrors=mirrors), self._context(empty))
            return self._begin(site, replace(empty, log_scale=site.log_scale))

    def _flow(self, state: State) -> Iterator[State]:
        yield state
        while not state.is_finished:
            yield (state := self._advance(state))

    def _advance(self, state: State) -> State:
        with full_precision(state.log_scale.dtype):
            after = self._block(state, self._context(state))
            if after.sides.count(1) == state.sides.count(1):
                return after
            return after.with_survival(self._log_norm(after) - self._log_norm(state), state)

    def _log_norm(self, state: State) -> float:
        """The logarithm of a block's norm, times the number of blocks, without `log_scale`."""
        terms = [(tensor.detach(), labels) for tensor, labels in self._cell(state)]
        every = [label for _, labels in terms for label in labels]
        outer = [label for label in every if every.count(label) == 1]
        squared = Operator(terms, outer, [], self._context(state)).squared_norm()
        return math.prod(state.sides) * math.log(max(squared, 1e-300)) / 2

    def _ln_z(self, state: State) -> Tensor:
        z, share = closed(self._cell(state), state)
        is_zero = share < 64 * torch.finfo(z.dtype).eps
        if is_zero or (not z.is_complex() and z < 0):
            raise ArithmeticError(
                f"the truncated Z is {'zero' if is_zero else 'negative'}, so "
                "ln Z does not exist; raise the bond dimension, choose sides that do not "
                "frustrate the order, or pass a complex tensor if Z can be negative"
            )
        return state.log_scale + z.log() * (1 / state.volume)

    def _rescaled(
        self, state: State, name: str, copies: int, cell: list[Term] | None = None
    ) -> State:
        """Normalise a tensor; if it is complex, so that the trace of its `cell` is positive."""
        phase = None
        if cell is not None and state.tensors[name].data.is_complex():
            trace, share = closed(cell, replace(state, twist=None))
            if share > 1e-3:
                phase = trace / trace.abs()
        return state.normalized(name, copies, phase)


def site_of(model: Any, scheme: Scheme) -> Site:
    if isinstance(model, Site):
        return model
    if hasattr(model, "_site"):
        return model._site(scheme.bond_dim, scheme.derivative_order)
    return site_of(model(), scheme) if isinstance(model, nn.Module) else bare_site(model)
