"""The base of the schemes that solve an infinite lattice by iterating to a fixed point.

The iterations run off the graph, on the values of the model's tensors. ln Z is then one expression
in those tensors, which is stationary in all that the iterations found.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from torchtrg.environments.corners import Environment
from torchtrg.environments.planes import Plane
from torchtrg.environments.sweeps import Limit
from torchtrg.models import Model
from torchtrg.schemes.shared import doubts, lattice
from torchtrg.schemes.shared.base import Scheme, on_lattice
from torchtrg.schemes.shared.search import Branch, Search, Solver
from torchtrg.schemes.shared.state import Iteration, Record, State
from torchtrg.schemes.shared.tools import Tools
from torchtrg.tensors.autodiff import is_tracked, off_graph, valid_to
from torchtrg.tensors.legs import Charged

T = TypeVar("T")
Tensors = Mapping[str, Tensor]
NO_SPIN = (
    "this input has no spin to correlate; derive it from SpinModel, and give it a field h or "
    "implement `spin_values`"
)
_SAME, _NEAR = 1e-14, 0.25
_STEPS_ON_A_RUNG = 3


@dataclass
class Trail:
    """The last finished run of the schemes that share it. The next one starts from there."""

    tensors: Tensors | None = None
    search: Search | None = None
    record: Record = Record()  # noqa: RUF009 (immutable)

    @property
    def best(self) -> Branch:
        assert self.search is not None
        return self.search.branches[0]

    def rivals(self) -> list[Trail]:
        """The same run, had it ended in each other phase that its errors allow."""
        others = self.search.branches[1:] if self.search else ()
        return [replace(self, search=Search((branch,))) for branch in others]

    def coarser(self) -> Trail | None:
        """The same run, had it ended a rung earlier; None if that would make no difference."""
        branch = self.search.coarser() if self.search else None
        return None if branch is None else replace(self, search=Search((branch,)))


@dataclass(frozen=True)
class Prepared:
    """What a run needs of its model: tensors in double precision, and the steps that made them."""

    tensors: dict[str, Tensor]
    log_scale: Tensor
    record: Record = Record()  # noqa: RUF009 (immutable)
    cell: int = 1


class FixedPoint(Scheme):
    """The options are those of `Scheme`, but derivatives end at the second."""

    trail: Trail | None = None

    def __init__(self, bond_dim: int | Sequence[int], **options: Any) -> None:
        super().__init__(bond_dim, **options)
        if self.derivative_order > 2:
            raise ValueError(f"{type(self).__name__} has two derivatives; for more use HOTRG")

    # What each of these schemes provides

    def prepare(self, model: Any, shape: lattice.Shape, tools: Tools) -> Prepared:
        raise NotImplementedError

    def solver(
        self,
        tensors: Tensors,
    ) -> Solver:
        """For these constant tensors."""
        raise NotImplementedError

    def value(self, tensors: Tensors, branch: Branch, curved: bool) -> Tensor:
        """ln Z per tensor, unscaled, in the graph of `tensors`; to second order if `curved`."""
        raise NotImplementedError

    def layer(self, tensors: Tensors, branch: Branch) -> tuple[Environment, Plane]:
        """The plane that holds the spins of one layer, and its environment."""
        raise NotImplementedError

    def marks(self, model: Any, shape: lattice.Shape) -> tuple[list[tuple[Tensor, Tensor]], Tensor]:
        """What marks each component of the spin, at either end of a correlator; and its square."""
        raise NotImplementedError

    def marked(self, tensors: Tensors, mark: Tensor) -> Tensors:
        """The tensors of a site with one of those marks."""
        raise NotImplementedError

    @property
    def environment_size(self) -> int:
        """The most states of the last environment."""
        raise NotImplementedError

    def size_doubts(self, last: Iteration) -> Iterator[str]:
        raise NotImplementedError

    def doubts_of(self, found: Tensors, model: Any, branch: Branch) -> Iterator[str]:
        """This method's own reasons to doubt these observables."""
        return iter(())

    # What they share

    def following(self, trail: Trail | None = None) -> Self:
        return self.with_options(trail=trail or self.trail or Trail())

    def aside(self) -> Self:
        return self.with_options(trail=self.trail and replace(self.trail))

    def plain_tools(self) -> Tools:
        """Those for preparing a model."""
        return self.tools(State({}, torch.zeros((), device="cpu"), (), (), conserved=True))

    def limit(self, states: int) -> Limit:
        """That of an environment. `tolerance` is a weight, and so the square of a floor."""
        return Limit(states, max(Limit.floor, math.sqrt(self.tolerance or 0)))

    def step_count(self, shape: Sequence[int]) -> None:
        return None

    def start(self, model: Any, shape: Sequence[float], twist: Any = None) -> State:
        given = lattice.checked_shape(shape)
        self.check_lattice(given)
        if twist is not None:
            raise ValueError(f"{type(self).__name__} has no boundary to twist; use HOTRG")
        sides, infinite = lattice.stand_in(given), lattice.infinite(given)
        precision = (
            model.result_dtype()
            if isinstance(model, Model)
            else self.site_of(model).log_scale.dtype
        )
        found = self.prepare(on_lattice(model, given), given, self.plain_tools())
        is_complex = found.log_scale.is_complex()
        dtype = precision.to_complex() if is_complex else precision.to_real()
        tensors = {name: Charged.plain(tensor) for name, tensor in found.tensors.items()}
        log_scale, record = found.log_scale.to(dtype), found.record
        state = State(tensors, log_scale, sides, sides, True, record=record, infinite=infinite)
        state = replace(state, cell=found.cell)
        return self.with_constants(
            state, lambda tensors, solver: self._begun(state, tensors, solver)
        )

    def step(self, state: State, tools: Tools) -> State:
        search, entry, settled = self.with_constants(state, lambda _, s: state.search.advanced(s))
        ln_z = entry.ln_z / _layers(state) + float(state.log_scale.detach().real)
        state = replace(state, search=search, settled=settled)
        return state.after(replace(entry, ln_z=ln_z / state.cell), state.sides)

    def expected_steps(self, state: State) -> int:
        if state.settled:
            return len(state.record)
        top = self.with_constants(state, lambda _, solver: solver.top)
        rungs = sum(top + 1 - branch.now.rung for branch in state.search.branches)
        return len(state.record) + _STEPS_ON_A_RUNG * rungs

    def ln_z(self, state: State) -> Tensor:
        tensors = {name: tensor.data for name, tensor in state.tensors.items()}
        if state.settled and self.trail is not None:
            self.trail.tensors = self.with_constants(state, lambda constants, _: constants)
            self.trail.search, self.trail.record = state.search, state.record
        order = min(self.derivative_order, 2) if any(map(is_tracked, tensors.values())) else 0
        branch = state.search.branches[0]
        value = self.value(tensors, branch, curved=state.settled and order == 2) / _layers(state)
        value = (
            valid_to(order if state.settled else 1, value) if order else value
        ) + state.log_scale
        dtype = state.log_scale.dtype
        return value.to(dtype.to_complex() if value.is_complex() else dtype)

    def doubts(
        self, model: Any, shape: Sequence[float], ln_z: Tensor, record: Record
    ) -> Iterator[str]:
        last = record[-1]
        assert isinstance(last, Iteration)
        yield from doubts.of_convergence(last, type(self).__name__)
        yield from self.size_doubts(last)
        yield from self.bound_doubts(model, shape, ln_z)

    def with_constants(self, state: State, use: Callable[[Tensors, Solver], T]) -> T:
        """What `use` makes of the values of a state's tensors, and of the solver for them."""

        def call(*values: Tensor) -> T:
            tensors = dict(zip(state.tensors, values, strict=True))
            return use(tensors, self.solver(tensors))

        return off_graph(call, *(tensor.data for tensor in state.tensors.values()))

    def _begun(self, state: State, tensors: Tensors, solver: Solver) -> State:
        trail = self.trail or Trail()
        change = _change(tensors, trail.tensors)
        if change < _SAME:
            return replace(state, search=trail.search, record=trail.record, settled=True)
        hints = trail.search.branches if trail.search and change < _NEAR else ()
        return replace(state, search=Search.begun(solver, hints))


def _layers(state: State) -> int:
    """The sites of the lattice that one tensor of the plane stands for."""
    return math.prod(side for nu, side in enumerate(state.shape) if nu not in state.infinite)


def _change(tensors: Tensors, earlier: Tensors | None) -> float:
    """The largest relative one; infinite if the tensors are not of one kind."""
    if earlier is None or earlier.keys() != tensors.keys():
        return math.inf
    pairs = [(tensor, earlier[name]) for name, tensor in tensors.items()]
    if any((a.shape, a.dtype, a.device) != (b.shape, b.dtype, b.device) for a, b in pairs):
        return math.inf
    return max(float(torch.dist(a, b) / a.norm()) for a, b in pairs)
