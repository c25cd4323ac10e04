"""The base of the schemes that solve an infinite lattice by iterating to a fixed point.

The iterations run off the graph, on the values of the model's tensors. ln Z is then one expression
in those tensors, which is stationary in all that the iterations found.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import starmap
from typing import Any, NamedTuple, TypeVar

from torch import Tensor

from torchtrg.diagnostics import EVERYTHING, Diagnostic
from torchtrg.environments import channel
from torchtrg.environments.corners import Environment
from torchtrg.environments.planes import Plane
from torchtrg.environments.sweeps import Limit
from torchtrg.models import Model
from torchtrg.models.shared.inputs import ModelLike, site_of
from torchtrg.runtime import oversubscription
from torchtrg.schemes.fixed_point.format3 import migrated
from torchtrg.schemes.fixed_point.search import Branch, Iterate, Search, Solver
from torchtrg.schemes.protocol import (
    BaseScheme,
    Record,
    Run,
    RunState,
    Shape,
    Solution,
    Twist,
    error_models,
)
from torchtrg.schemes.protocol.record import last_iteration
from torchtrg.schemes.protocol.scheme import adjusted
from torchtrg.schemes.protocol.solution import SAME_TENSORS, relative_change
from torchtrg.tensors.autodiff import is_tracked, off_graph
from torchtrg.tensors.legs import Charged

T = TypeVar("T")
Tensors = Mapping[str, Tensor]
NO_SPIN = (
    "this input has no spin to correlate; derive it from SpinModel, and give it a field h or "
    "implement `spin_values`"
)
# The relative change of the tensors up to which a solution is tried as a start. One from further
# away would only cost sweeps. Set by hand.
_NEAR = 0.25
# At a critical point the correlation length grows as a power of the environment's size: 2.0 for a
# central charge of 1/2, 1.3 for 1, and 0.87 for 2 (Pollmann et al., Phys. Rev. Lett. 102, 255701).
# In a gapped phase it levels off. A smaller power here would flag more true orders.
_CRITICAL_GROWTH = 0.85
_STEPS_IN_A_STAGE = 3  # a guess, for progress bars alone


class Impurities(NamedTuple):
    """The tensors that change when the spin is inserted at a site.

    Attributes:
        ends: For each component of the spin, those at the first and last site of a correlator.
        square: Those with the square of the spin.
    """

    ends: list[tuple[Tensors, Tensors]]
    square: Tensors


@dataclass(frozen=True)
class FixedPointState(RunState):
    """The model's tensors, which are in the graph, and a `Search`, which is not."""

    @property
    def sides(self) -> tuple[int, ...]:
        return self.shape

    @property
    def layers(self) -> int:
        """The sites of the lattice that one tensor of the plane stands for."""
        return math.prod(side for nu, side in enumerate(self.shape) if nu not in self.infinite)


class FixedPointScheme(BaseScheme):
    """The options are those of `BaseScheme`, but derivatives end at the second."""

    def __init__(
        self, bond_dim: int | Sequence[int], *, derivative_order: int = 2, **options: Any
    ) -> None:
        super().__init__(bond_dim, derivative_order=derivative_order, **options)
        if self.derivative_order > 2:
            raise ValueError(f"{type(self).__name__} has two derivatives; for more use HOTRG")

    # What each of these schemes provides

    def prepare(self, model: ModelLike, shape: Shape) -> tuple[Tensors, Tensor, Record]:
        """The model as tensors in double precision, their scale, and the cuts that made them."""
        raise NotImplementedError

    def solver(self, tensors: Tensors) -> Solver:
        """The solver for these constant tensors."""
        raise NotImplementedError

    def value(self, tensors: Tensors, branch: Branch, second_order: bool) -> Tensor:
        """ln Z per tensor, without the scale, in the graph of `tensors`."""
        raise NotImplementedError

    def layer(self, tensors: Tensors, branch: Branch) -> tuple[Environment, Plane]:
        """The plane that holds the spins of one layer, and its environment."""
        raise NotImplementedError

    def diagnose_observables(
        self, model: ModelLike, found: Tensors, branch: Branch
    ) -> Iterable[Diagnostic]:
        """The method's own checks of observables."""
        return ()

    # What they share

    def limit(self, states: int) -> Limit:
        """That of an environment. `tolerance` is a weight, and so the square of a floor."""
        return Limit(states, max(Limit.floor, math.sqrt(self.tolerance or 0)))

    def start(
        self, model: ModelLike, shape: Shape, twist: Twist = None, start: Solution | None = None
    ) -> FixedPointState:
        if twist is not None:
            raise ValueError(f"{type(self).__name__} has no boundary to twist; use HOTRG")
        if isinstance(model, Model):
            real = model.result_dtype()
        else:
            real = site_of(model, None, 0).log_scale.real.dtype
        values, log_scale, record = self.prepare(model, shape)
        tensors = {name: Charged.plain(tensor) for name, tensor in values.items()}
        log_scale = log_scale.to(real.to_complex() if log_scale.is_complex() else real)
        state = FixedPointState.first(tensors, log_scale, shape, record=record)

        def begun(tensors: Tensors, solver: Solver) -> FixedPointState:
            if not isinstance(start, FixedPoint):
                return replace(state, search=Search.begun(solver, ()))
            if start.solves(tensors, solver):
                unfinished = start.search.reopened_by(solver)
                search, settled = unfinished or start.search, unfinished is None
                return replace(state, search=search, record=start.record, settled=settled)
            return replace(state, search=Search.begun(solver, start.warm_starts(tensors, solver)))

        return self._off_graph(state, begun)

    def advance(self, state: FixedPointState) -> FixedPointState:
        oversubscription.check()
        search, entry, settled = self._off_graph(state, lambda _, s: state.search.advanced(s))
        ln_z = entry.ln_z / state.layers + float(state.log_scale.detach().real)
        entry = replace(entry, ln_z=ln_z / state.cell)
        return state.with_step(entry, search=search, settled=settled)

    def ln_z(self, state: FixedPointState) -> Tensor:
        order = min(self._order_in_use(state), 2 if state.settled else 1)
        value = self.value(state.values, state.search.branches[0], order == 2) / state.layers
        return state.with_scale(value, order)

    def solution(self, state: FixedPointState) -> FixedPoint:
        tensors, solver = self._off_graph(state, lambda *both: both)
        is_slab = len(state.infinite) < len(state.shape)
        return FixedPoint(self, tensors, solver, state.search, state.record, is_slab)

    def save(self, state: FixedPointState) -> dict[str, Any]:
        return self._off_graph(state, lambda _, solver: state.search.saved(solver))

    def restore(self, state: RunState, saved: Mapping[str, Any]) -> FixedPointState:
        own = FixedPointState(**vars(state))
        saved = saved if "branches" in saved else migrated(saved["search"])
        return replace(own, search=self._off_graph(own, lambda _, s: Search.restored(saved, s)))

    def expected_steps(self, state: FixedPointState) -> int:
        count = self._off_graph(state, lambda _, solver: len(solver.stages))
        left = sum(count - branch.now.stage for branch in state.search.branches)
        return len(state.record) + _STEPS_IN_A_STAGE * left * (not state.settled)

    def diagnose(self, run: Run, shape: Shape) -> Iterator[Diagnostic]:
        if not (last := last_iteration(run.record)).converged:
            yield Diagnostic(
                "not_converged",
                f"{type(self).__name__} has not converged: the residual is {last.residual:.0e}",
                f"allow it more iterations, or try another bond dimension; {self._other_remedy()}",
                EVERYTHING,
            )

    def _other_remedy(self) -> str:
        """For a run that has no fixed point to converge to."""
        return "if the order has a period above two, or the weights' signs cancel, use HOTRG"

    def _order_in_use(self, state: FixedPointState) -> int:
        return self.derivative_order if any(map(is_tracked, state.values.values())) else 0

    def _off_graph(self, state: FixedPointState, use: Callable[[Tensors, Solver], T]) -> T:
        """What `use` makes of the bare values of a state's tensors, and of the solver for them."""
        scheme = adjusted(self, derivative_order=self._order_in_use(state))

        def call(*values: Tensor) -> T:
            tensors = dict(zip(state.tensors, values, strict=True))
            return use(tensors, scheme.solver(tensors))

        return off_graph(call, *state.values.values())


@dataclass(frozen=True, repr=False, eq=False)
class FixedPoint(Solution):
    """The `Solution` of such a scheme: its constant tensors, and the finished search."""

    scheme: FixedPointScheme
    tensors: Tensors
    solver: Solver
    search: Search
    record: Record
    is_slab: bool = False

    def competitors(self) -> list[FixedPoint]:
        return list(map(self._ended_in, self.search.branches[1:]))

    def coarser(self) -> FixedPoint | None:
        branch = self.search.coarser()
        return None if branch is None else self._ended_in(branch)

    def variations(self) -> Iterator[tuple[FixedPoint, float]]:
        best = self.search.branches[0]
        later = off_graph(lambda *_: self.solver.continued(best.now), *self.tensors.values())
        if later is not None:
            yield self._ended_in(replace(best, now=later)), error_models.UNFINISHED
        # A slab's links grow with its environment, and their larger loss hides that of the latter.
        if self.is_slab and (coarser := self.search.coarser()) is not None:
            sizes = (
                (self.solver.stages[end.stage].limit.states, end.entry.discarded)
                for end in (coarser.now, best.now)
            )
            yield self._ended_in(coarser), error_models.environment_factor(*sizes)

    def has_drifted(self) -> bool:
        return self.search.has_drifted()

    def diagnose(self, model: ModelLike, found: Tensors) -> Iterable[Diagnostic]:
        return self.scheme.diagnose_observables(model, found, self.search.branches[0])

    def looks_critical(self) -> bool:
        if (coarser := self.search.coarser()) is None or not self.has_drifted():
            return False
        layers = self._layer({}), self.scheme.layer(self.tensors, coarser)
        large, small = (environment for environment, _ in layers)
        now, before = off_graph(lambda _: list(starmap(channel.slowest_rate, layers)), large.edges)
        return before > now * (large.rank / small.rank) ** _CRITICAL_GROWTH

    def decay(self) -> channel.Decay:
        size, layer = self.solver.stages[-1].limit.states, self._layer({})
        return off_graph(lambda _: channel.slowest_decay(*layer, size), layer[0].corners)

    def correlator(
        self, impurities: Impurities, distances: Sequence[int], direction: int
    ) -> Tensor:
        ends = [(self._layer(first)[1], self._layer(last)[1]) for first, last in impurities.ends]
        square = self._layer(impurities.square)[1]
        return channel.correlators(*self._layer({}), ends, square, distances, direction)

    def solves(self, tensors: Tensors, solver: Solver) -> bool:
        """Whether a run on these tensors, by this solver, would only find this solution again."""
        is_alike = (solver.stages, solver.budget) == (self.solver.stages, self.solver.budget)
        return is_alike and relative_change(tensors, self.tensors) < SAME_TENSORS

    def warm_starts(self, tensors: Tensors, solver: Solver) -> list[Iterate]:
        """Each phase's latest iterate that fits a stage of this solver, but the first and last."""
        inner, found = solver.stages[1:-1], []
        is_near = relative_change(tensors, self.tensors) < _NEAR
        for branch in self.search.branches if is_near else ():
            for iterate in filter(None, (branch.now, branch.before)):
                if (stage := self.solver.stages[iterate.stage]) in inner:
                    found.append(replace(iterate, stage=1 + inner.index(stage)))
                    break
        return found

    def _ended_in(self, branch: Branch) -> FixedPoint:
        return replace(self, search=Search((branch,)))

    def _layer(self, changed: Tensors) -> tuple[Environment, Plane]:
        return self.scheme.layer({**self.tensors, **changed}, self.search.branches[0])
