"""The base class of schemes: the loop that all of them run in, and the methods that one provides.

A run is `start`, then `advance` until `is_finished`, then `ln_z`. `flow` strings these together.
Forward-mode differentiation calls them one by one, so that it can save the state between steps.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchtrg import checks
from torchtrg.linalg.gauge import balanced
from torchtrg.models import Model
from torchtrg.runtime import oversubscription, processes
from torchtrg.runtime.context import Choices, Context
from torchtrg.runtime.memory import check_fits
from torchtrg.runtime.precision import full_precision
from torchtrg.schemes.shared import boundary, doubts, lattice
from torchtrg.schemes.shared.snapshot import Snapshot
from torchtrg.schemes.shared.state import SITE, Record, State
from torchtrg.schemes.shared.tools import Tools
from torchtrg.tensors.autodiff import is_tracked
from torchtrg.tensors.legs import Term
from torchtrg.tensors.site import Site, bare_site, link_labels

Progress = Callable[[int, int], None]
"""Called with the steps done and the steps in all."""


@dataclass(frozen=True)
class Run:
    """The result of `Scheme.run`.

    Attributes:
        ln_z: ln Z per site, a 0-d tensor.
        record: What each step did.
    """

    ln_z: Tensor
    record: Record


class Scheme(nn.Module):
    """The base of all schemes. A scheme takes a model and a lattice to ln Z per site.

    To write one, implement `step`. The other methods assume a scheme that keeps one site tensor
    and halves the lattice at each step. Override `begin` and `block` to keep other tensors, and
    `is_finished`, `ln_z` and `step_count` to iterate to a fixed point.

    Args:
        bond_dim: The most states that a link keeps; or a number for each step, the last repeated.
        tolerance: Keep fewer states where they discard no more than this share of the squared norm.
        min_gap: Give up as many as half the states to cut at a relative gap this wide.
        derivative_order: How many derivatives are exact. Asking for more raises a RuntimeError.
        symmetry: Use the charges and mirrors that the input has.
        slice_bytes: The memory for one slice of a contraction. The default suits the device.
        distributed: Share the slices among the processes of `torch.distributed`.

    Raises:
        ValueError: An option is out of its range.
    """

    can_freeze_frames: ClassVar[bool] = False
    """Whether `derivative_order=0` gives the derivatives of the impurity method."""
    usual_bond_dim: ClassVar[int] = 16
    """What a study takes if it is given none."""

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
        self.choices: Choices | None = None

    @property
    def bond_dim(self) -> int:
        """The largest bond dimension of any step."""
        return max(self.schedule)

    def extra_repr(self) -> str:
        bond_dim = self.schedule if len(self.schedule) > 1 else self.bond_dim
        return f"bond_dim={bond_dim}, tolerance={self.tolerance}, symmetry={self.symmetry}"

    # Using a scheme

    def forward(self, model: Any, shape: Sequence[float], *, twist: Any = None) -> Tensor:
        """ln Z per site, as a 0-d tensor in the graph of the couplings. Call it as `scheme(...)`.

        Args:
            model: A model; or a site tensor, with axes (backward 1, forward 1, ..., forward d).
            shape: The number of sites along each of the d directions, or `math.inf`.
            twist: For each direction, the angle by which its boundary turns a unit charge.

        Raises:
            ValueError: The shape, or the twist, does not suit the model or the scheme.
            MemoryError: The run cannot fit. The message names a bond dimension that would.
            ArithmeticError: The truncated Z of a real tensor is zero or negative.

        Warns:
            AccuracyWarning: A check of the result failed.
        """
        return self.run(model, shape, twist=twist).ln_z

    def run(
        self,
        model: Any,
        shape: Sequence[float],
        *,
        twist: Any = None,
        progress: Progress | None = None,
    ) -> Run:
        """Like `forward`, but gives ln Z per site together with the record of the steps.

        Args:
            progress: Called after each step, with the steps done and the steps in all.
        """
        last = self.follow(self.flow(model, shape, twist=twist), progress)
        return Run(last.ln_z, last.record)

    def flow(self, model: Any, shape: Sequence[float], *, twist: Any = None) -> Iterator[Snapshot]:
        """A `Snapshot` of the start, and then one after each step, computed as it is asked for.

        The arguments and errors are those of `forward`. Leave the loop to stop early.
        """
        state = self.start(model, shape, twist)

        def snapshots(state: State) -> Iterator[Snapshot]:
            yield Snapshot(self, model, state)
            while not self.is_finished(state):
                yield Snapshot(self, model, state := self.advance(state))

        return snapshots(state)

    # Writing a scheme

    def step(self, state: State, tools: Tools) -> State:
        """The state after one more step. It must add one entry to the record.

        `tools` contracts and splits with safe derivatives, and `tools.blocked` keeps the books.
        """
        raise NotImplementedError(f"{type(self).__name__} must implement step(state, tools)")

    def check_shape(self, shape: tuple[int, ...]) -> None:
        """Raise a ValueError if this scheme cannot do the lattice. By default, sides of 2^n can."""
        if any(side & (side - 1) for side in shape):
            raise ValueError(
                f"{type(self).__name__} needs sides that are powers of two, not {shape}; use HOTRG"
            )

    def begin(self, site: Site, state: State, tools: Tools) -> State:
        """Fill the empty `state` with this scheme's tensors. By default, with "site" alone.

        `site.whole()` is the site tensor, in its gauge of least norm and without its scale, which
        `state.log_scale` already holds.
        """
        state = replace(state, tensors={SITE: site.whole()}, mirrors=())
        return boundary.rescaled(state, SITE, state.volume, self.block(state))

    def block(self, state: State) -> list[Term]:
        """One block, as pairs of a tensor and its labels. "b0", "f0", "b1", ... stay open."""
        return [(state.tensors[SITE], link_labels(range(len(state.shape))))]

    def step_count(self, shape: Sequence[int]) -> int | None:
        """How many steps a run takes; None if that shows only as it converges."""
        return lattice.step_count(shape)

    def is_finished(self, state: State) -> bool:
        """Whether the run has ended. By default after `step_count` steps, or once settled."""
        return state.settled or len(state.record) == self.step_count(state.shape)

    def ln_z(self, state: State) -> Tensor:
        """ln Z per site. By default, from `state.log_scale` and the trace of one block.

        Raises:
            ArithmeticError: That trace is zero, or real and negative.
        """
        return boundary.ln_z(self.block(state), state)

    def entries(
        self, sizes: list[int], shape: tuple[int, ...], limits: list[int]
    ) -> tuple[int, int]:
        """About how many numbers a run holds at its peak, and how many more backprop stores.

        The memory guard goes by these; by default it never refuses a run.

        Args:
            sizes: The number of states on the model's links, in each direction.
            shape: The lattice.
            limits: The bond dimension of each step.
        """
        return 0, 0

    def tolerated_loss(self, dim: int) -> float:
        """The mean share that cuts may drop unflagged. Above two dimensions they all drop much."""
        return 0.05 if dim <= 2 else 0.25

    def loss(self, record: Record) -> float:
        """The lost weight that a run's error goes with. Step k enters ln Z per site with 2^-k."""
        return math.fsum(math.ldexp(step.heaviest, -k) for k, step in enumerate(record))

    def resolution(self, dtype: torch.dtype) -> float:
        """How far ln Z jitters from one run to the next. It sets the step of finite differences."""
        return torch.finfo(dtype).eps

    def with_two_sided_cuts(self) -> Self:
        """This scheme, set to treat the two ends of every link apart, if it does not already."""
        return self

    def in_cubes(self) -> Self:
        """This scheme, set to take the directions in turn, so that d steps make a cube."""
        return self

    # Running one step at a time

    def start(self, model: Any, shape: Sequence[float], twist: Any = None) -> State:
        """Check the input, as `forward` does, and give the state before the first step."""
        given = lattice.checked_shape(shape)
        self.check_lattice(given)
        site, shape, infinite = (
            self.site_of(on_lattice(model, given)),
            lattice.stand_in(given),
            lattice.infinite(given),
        )
        lattice.check_dimension(given, site.dim)
        twist = boundary.checked_twist(twist, site, infinite)
        if not self.symmetry and twist is None:
            site = site.without_symmetry()
        data = site.factors[0].data
        stores = data.requires_grad and torch.is_grad_enabled()

        def needed(bond_dim: int) -> int:
            peak, stored = self.entries(site.sizes, shape, self.limits(shape, bond_dim))
            return data.dtype.itemsize * (peak + stored * stores)

        check_fits(needed, self.bond_dim, data.device)
        mirrors = site.mirrors if twist is None else ()
        kind, offset = boundary.begun(site, given)
        empty = State({}, site.log_scale, shape, shape, site.conserved, mirrors, twist)
        empty = replace(
            empty, infinite=infinite, boundary=kind, cell=getattr(model, "sites_per_cell", 1)
        )
        tools = self.tools(empty)
        with full_precision(data.dtype):
            site = balanced(replace(site, mirrors=mirrors), tools.context)
            return self.begin(site, replace(empty, log_scale=site.log_scale + offset), tools)

    def check_lattice(self, shape: lattice.Shape) -> None:
        """`check_shape`, for a lattice that may have infinite sides."""
        try:
            self.check_shape(sides := lattice.stand_in(shape))
        except ValueError as error:
            raise ValueError(str(error).replace(str(sides), str(shape))) from None

    def advance(self, state: State) -> State:
        """One `step`, at full precision, with a note of what closing a boundary has left."""
        oversubscription.check()
        tools = self.tools(state)
        with full_precision(state.log_scale.dtype):
            after = self.step(state, tools)
            if not isinstance(after, State) or len(after.record) != len(state.record) + 1:
                raise TypeError(
                    f"{type(self).__name__}.step must return a state with one more entry in its "
                    "record; end it with tools.blocked(...) or tools.iterated(...)"
                )
            if after.infinite and after.sides != state.sides:
                is_settled = boundary.is_forgotten(self.block(after), after)
                after = replace(after, settled=tools.context.decide(is_settled))
            if after.sides.count(1) == state.sides.count(1):
                return after
            before, now = (
                math.prod(s.sides) * tools.log_norm(self.block(s)) for s in (state, after)
            )
        return after.with_survival(now - before, state)

    def ln_z_per_site(self, state: State) -> Tensor:
        """`ln_z` counts a tensor as one site; this counts the sites of the model's own lattice."""
        return self.ln_z(state) / state.cell

    def follow(self, flow: Iterator[Snapshot], progress: Progress | None) -> Snapshot:
        """Go through a flow, telling `progress` of each step, and give its last snapshot."""
        for snapshot in flow:
            if progress is not None:
                progress(len(snapshot.record), self.expected_steps(snapshot.state))
        return snapshot

    def expected_steps(self, state: State) -> int:
        """The steps in all; where that is unknown, at least one more until the run is finished."""
        known = self.step_count(state.shape)
        if known is None or state.settled:
            return len(state.record) + (not self.is_finished(state))
        return known

    def doubts(
        self, model: Any, shape: Sequence[float], ln_z: Tensor, record: Record
    ) -> Iterator[str]:
        """The reasons to doubt a finished run. Without a model, ln Z has no bounds to keep."""
        share = doubts.uncancelled(record) if len(shape) == 2 else 1
        yield from doubts.of_cuts(record, share * self.tolerated_loss(len(shape)))
        yield from doubts.of_closing(record, torch.finfo(ln_z.dtype).eps)
        if self.derivative_order > 3 and is_tracked(ln_z):
            yield from doubts.of_high_derivatives(record)
        yield from self.bound_doubts(model, shape, ln_z)

    def bound_doubts(self, model: Any, shape: Sequence[float], ln_z: Tensor) -> Iterator[str]:
        """Those of `doubts` that come from rigorous bounds on ln Z."""
        if model is not None and not ln_z.is_complex():
            with torch.no_grad(), checks.collected():
                if isinstance(model, Model):
                    bounds = model.on_lattice(shape).ln_z_bounds(shape, self.bond_dim)
                else:
                    bounds = self.site_of(model).ln_z_bounds(shape)
            yield from doubts.of_bounds(ln_z.item(), *bounds)

    def site_of(self, model: Any) -> Site:
        """The site of a model, of a module that returns a tensor, or of a bare tensor."""
        if isinstance(model, Site):
            return model
        if isinstance(model, Model):
            return model.site_for_run(self.bond_dim, self.derivative_order)
        return self.site_of(model()) if isinstance(model, nn.Module) else bare_site(model)

    def limits(self, shape: Sequence[int], cap: int | None = None) -> list[int]:
        """The bond dimension of each step that is foreseen, and at most `cap`."""
        count = self.step_count(shape)
        schedule = self.schedule + self.schedule[-1:] * (count or 0)
        return [min(limit, cap or limit) for limit in schedule[:count]]

    def tools(self, state: State) -> Tools:
        """What the next step from this state computes with."""
        distributed = self.distributed and processes.is_running()
        context = Context(
            self.derivative_order,
            state.conserved,
            self.slice_bytes,
            distributed,
            self.choices,
            self.min_gap,
        )
        limit = self.schedule[min(len(state.record), len(self.schedule) - 1)]
        return Tools(context, limit, self.tolerance)

    def following(self) -> Self:
        """This scheme, set to start each run from its last one if it can, as a scan does."""
        return self

    def aside(self) -> Self:
        """This scheme, for a run that later ones are not to start from."""
        return self

    def with_options(self, **options: Any) -> Self:
        """A copy with other options, unchecked, which shares this scheme's parameters."""
        other = copy.copy(self)
        vars(other).update(options)
        return other


def on_lattice(model: Any, shape: Sequence[float]) -> Any:
    return model.on_lattice(shape) if isinstance(model, Model) else model
