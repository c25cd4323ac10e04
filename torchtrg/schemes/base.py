"""What all schemes share: input checks, the loop, the volume bookkeeping and the final trace."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import opt_einsum
import torch
from torch import Tensor, nn

from torchtrg import checks
from torchtrg.algebra import sharing
from torchtrg.algebra.autodiff import is_tracked
from torchtrg.algebra.context import Context, Tape, full_precision
from torchtrg.algebra.contract import Term
from torchtrg.algebra.site import Site, backward, bare_site, forward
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
        derivative_order: int = 2,
        symmetry: bool = True,
        slice_bytes: int | None = None,
        distributed: bool = False,
    ) -> None:
        super().__init__()
        schedule = bond_dim if isinstance(bond_dim, Sequence) and bond_dim else [bond_dim]
        self.schedule = tuple(checks.whole_number("bond_dim", entry) for entry in schedule)
        self.tolerance = checks.tolerance(tolerance)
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
        for state in self._flow(self._start(model, shape, twist)):
            if progress is not None:
                progress(len(state.record), step_count(state.shape))
        return Run(self._ln_z(state), state.record)

    def extra_repr(self) -> str:
        bond_dim = self.schedule if len(self.schedule) > 1 else self.bond_dim
        return f"bond_dim={bond_dim}, tolerance={self.tolerance}, symmetry={self.symmetry}"

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        """Raise if this scheme cannot block the lattice."""

    def _entries(self, sizes: list[int], shape: tuple[int, ...], bond_dim: int) -> tuple[int, int]:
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

    def _limit(self, state: State) -> int:
        return self.schedule[min(len(state.record), len(self.schedule) - 1)]

    def _context(self, state: State) -> Context:
        distributed = self.distributed and sharing.is_running()
        order = self.derivative_order
        return Context(order, state.conserved, self.slice_bytes, distributed, self._tape)

    def _start(self, model: Any, shape: Sequence[int], twist: Any = None) -> State:
        shape = checked_shape(shape)
        self._check_shape(shape)
        site = site_of(model, self.bond_dim)
        if len(shape) != site.dim:
            raise ValueError(
                f"the shape {shape} has {len(shape)} sides, but the input has {site.dim} "
                "dimensions; change the shape, or the model's dim"
            )
        twist = _checked_twist(twist, site)
        if not self.symmetry and twist is None:
            site = site.without_symmetry()
        data = site.factors[0].data
        stores = data.requires_grad and torch.is_grad_enabled()

        def needed(bond_dim: int) -> int:
            peak, stored = self._entries(site.sizes, shape, bond_dim)
            return data.dtype.itemsize * (peak + stored * stores)

        check_fits(needed, self.bond_dim, data.device)
        mirrors = site.mirrors if twist is None else ()
        empty = State({}, site.log_scale, shape, shape, site.conserved, mirrors, twist)
        with full_precision(data.dtype):
            return self._begin(replace(site, mirrors=mirrors), empty)

    def _flow(self, state: State) -> Iterator[State]:
        yield state
        while not is_finished(state):
            yield (state := self._advance(state))

    def _advance(self, state: State) -> State:
        with full_precision(state.log_scale.dtype):
            return self._block(state, self._context(state))

    def _ln_z(self, state: State) -> Tensor:
        z = traced(self._cell(state), state, range(len(state.shape)))
        value = complex(z.detach())
        is_real = not (state.twist is not None or z.is_complex())
        if abs(value) < 64 * torch.finfo(z.dtype).eps or (is_real and value.real < 0):
            raise ArithmeticError(
                f"the truncated Z is {'negative' if value.real < 0 else 'zero'} to within "
                "round-off, so ln Z does not exist; raise the bond dimension, or pass a complex "
                "tensor if Z can be negative"
            )
        return state.log_scale + z.log() * (1 / state.volume)

    def _rescaled(
        self, state: State, name: str, copies: int, cell: list[Term] | None = None
    ) -> State:
        """Normalise a tensor; if it is complex, so that the trace of its `cell` is positive."""
        phase = None
        if cell is not None and state.tensors[name].data.is_complex():
            trace = traced(cell, replace(state, twist=None), range(len(state.shape)))
            size = math.prod(float(tensor.data.detach().norm()) for tensor, _ in cell)
            if abs(complex(trace.detach())) > 1e-3 * size:
                phase = trace / trace.abs()
        return state.normalized(name, copies, phase)


def traced(cell: list[Term], state: State, directions: Sequence[int]) -> Tensor:
    """Close a network on itself along these directions. What stays open is sorted by label."""
    closing = {forward(nu): backward(nu) for nu in directions}
    operands = [(t.data, [closing.get(str(n), str(n)) for n in labels]) for t, labels in cell]
    legs = {str(n): leg for t, names in cell for n, leg in zip(names, t.legs, strict=True)}
    every = [label for _, labels in operands for label in labels]
    for nu in directions:
        if (
            backward(nu) in legs
            and (phases := state.twist_factors(nu, legs[backward(nu)])) is not None
        ):
            operands = [(data.to(phases.dtype), labels) for data, labels in operands]
            operands.append((phases, [backward(nu)]))
    if not every:
        return operands[0][0]
    output = sorted(label for label in every if every.count(label) == 1)
    return opt_einsum.contract(*(part for operand in operands for part in operand), output)


def is_finished(state: State) -> bool:
    return len(state.record) == step_count(state.shape)


def halvings(side: int) -> int:
    return (side - 1).bit_length()


def step_count(shape: Sequence[int]) -> int:
    return sum(map(halvings, shape))


def cyclic_directions(shape: Sequence[int], pattern: Sequence[int] | None = None) -> list[int]:
    """The direction of every step, repeating `pattern` and passing over finished directions."""
    left, directions = list(map(halvings, shape)), []
    while any(left):
        for direction in pattern or range(len(shape)):
            if left[direction]:
                left[direction] -= 1
                directions.append(direction)
    return directions


def checked_shape(shape: Any) -> tuple[int, ...]:
    if isinstance(shape, str) or not hasattr(shape, "__len__") or not len(shape):
        raise ValueError(f"shape must hold one side per direction, like (64, 64), not {shape!r}")
    return tuple(checks.whole_number("each side of the lattice", side) for side in shape)


def site_of(model: Any, bond_dim: int) -> Site:
    if isinstance(model, Site):
        return model
    if isinstance(model, nn.Module):
        return model._site(bond_dim) if hasattr(model, "_site") else site_of(model(), bond_dim)  # type: ignore[operator]
    return bare_site(model)


def _checked_twist(twist: Any, site: Site) -> Tensor | None:
    if twist is None:
        return None
    like = site.log_scale.real
    parts = twist if isinstance(twist, Sequence) or np.ndim(twist) else []
    angles = [
        a.to(like)
        if isinstance(a, Tensor)
        else torch.tensor(a, dtype=like.dtype, device=like.device)
        for a in parts
    ]
    if len(angles) != site.dim or not all(a.ndim == 0 and a.detach().isfinite() for a in angles):
        raise ValueError(f"twist needs one finite angle for each of the {site.dim} directions")
    twist, modulus = torch.stack(angles), site.factors[0].legs[0].modulus
    if modulus == 1:
        raise ValueError("a twist needs conserved charges; switch the field off, or declare them")
    turns = twist.detach() * (modulus / (2 * math.pi))
    if modulus and (is_tracked(twist) or (turns - turns.round()).abs().max() > 1e-6):
        raise ValueError(f"Z_{modulus} allows only fixed twists by multiples of 2 pi / {modulus}")
    return twist
