"""A cluster expansion about self-consistent messages.

It is the finite-lattice method (de Neef and Enting, J. Phys. A 10, 801), with each box closed by
messages as in the loop expansions of tensor networks (arXiv:2510.05647, arXiv:2510.02290).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, TypeVar

from torch import Tensor

from torchtrg import checks
from torchtrg.diagnostics import Diagnostic
from torchtrg.models.shared.inputs import ModelLike
from torchtrg.models.shared.spins import LINK_STATES
from torchtrg.runtime import oversubscription
from torchtrg.schemes.clusters import inputs
from torchtrg.schemes.clusters.boxes import winding_order
from torchtrg.schemes.clusters.cell import Cell
from torchtrg.schemes.clusters.phases import Phase, Term
from torchtrg.schemes.clusters.series import Phases, Series
from torchtrg.schemes.clusters.solution import Expanded, entry_of
from torchtrg.schemes.protocol import (
    BaseScheme,
    Run,
    RunState,
    Shape,
    Sizes,
    Solution,
    Traits,
    Twist,
    error_models,
    lattice,
)
from torchtrg.schemes.protocol.record import last_iteration
from torchtrg.schemes.protocol.scheme import context_of
from torchtrg.tensors.autodiff import is_tracked, off_graph
from torchtrg.tensors.legs import Charged

T = TypeVar("T")
_VERSION = 1
# A last order that adds more to ln Z leaves observables off by several percent. Set by hand, and
# checked by the benchmark `clusters`.
_LARGE_TERM = 1e-3


@dataclass(frozen=True)
class ExpansionState(RunState):
    """The model's tensors, which are in the graph; and in `search` its phases, which are not."""

    _: KW_ONLY
    is_real: bool = False
    alike: tuple[int, ...] = ()


class ClusterExpansion(BaseScheme):
    """A sum over small boxes, for any bosonic site tensor with three or more infinite sides.

    It starts from belief propagation, which is exact on a tree, and adds the loops of the lattice
    box by box. Order n holds every loop of up to 2 n links. Loops matter less the higher the
    dimension, so this is the scheme for four. The last orders within reach are costly.

    The run looks for the stable phase itself, also on two sublattices. In an ordered phase the
    result is that of one pure state. It computes in double precision. The result is the plain sum;
    `converge` extrapolates it in the order.

    Args:
        order: The last order. It is this scheme's `bond_dim`. 5 suits four dimensions, and 7 three.
        link_dim: The most states on a link within the boxes, from the third order on. By default
            each order keeps as many as are cheap, and at least the leading multiplet.
        **options: `slice_bytes`, and `derivative_order` up to 2, as for `BaseScheme`. Its other
            options are accepted, with a warning that they do nothing here.

    Raises:
        ValueError: An option is out of its range. In a run: fewer than three sides are infinite, a
            finite one is too long for the order, or belief propagation finds no stable phase.
    """

    unused_options = "tolerance", "min_gap", "symmetry", "distributed"

    def __init__(
        self, order: int, *, link_dim: int | None = None, derivative_order: int = 2, **options: Any
    ) -> None:
        super().__init__(
            checks.whole_number("order", order), derivative_order=derivative_order, **options
        )
        self.link_dim = checks.whole_or_none("link_dim", link_dim, least=2)
        if self.derivative_order > 2:
            raise ValueError("ClusterExpansion has two derivatives; for more use HOTRG")

    @property
    def order(self) -> int:
        """The last order."""
        return self.bond_dim

    @order.setter
    def order(self, order: int) -> None:
        self.bond_dim = order

    def extra_repr(self) -> str:
        return f"order={self.order}, link_dim={self.link_dim}"

    @property
    def usable_link_states(self) -> int:
        return LINK_STATES

    def traits(self, shape: Shape) -> Traits:
        return Traits(
            steps=self.order + 1,
            sizes=Sizes(first=max(_least_order(shape), 4), stride=1.0, cost=14, gain=3),
            error_model=error_models.of_clusters,
            loss=lambda record: abs(last_iteration(record).shift),
            exact_without_loss=False,
            noise=1e-13,
            pure_state=True,
        )

    def check_lattice(self, shape: Shape) -> None:
        if (count := len(lattice.infinite(shape))) < 3:
            other = "CTMRG" if count == 2 and len(shape) <= 3 else "HOTRG or ATRG"
            raise ValueError(
                f"ClusterExpansion needs three infinite sides or more, not the shape {shape}; "
                f"use {other}"
            )
        if min(shape) == 1:
            raise ValueError("ClusterExpansion takes no side of 1; use HOTRG")

    def start(
        self, model: ModelLike, shape: Shape, twist: Twist = None, start: Solution | None = None
    ) -> ExpansionState:
        if twist is not None:
            raise ValueError("ClusterExpansion has no boundary to twist; use HOTRG")
        if self.order < (least := _least_order(shape)):
            raise ValueError(
                f"order {self.order} would miss the loops around the finite sides of {shape}; "
                f"raise it to {least} or more, or use `converge`"
            )
        values, is_real, alike, log_scale, spin = inputs.prepared(
            model, shape, context_of(self, False)
        )
        tensors = {name: Charged.plain(value) for name, value in values.items()}
        state = ExpansionState.first(tensors, log_scale, shape, is_real=is_real, alike=alike)

        def begun(series: Series, *spin: Tensor) -> ExpansionState:
            if isinstance(start, Expanded) and start.order <= self.order and start.solves(series):
                found = replace(
                    state,
                    search=start.phases,
                    record=start.record,
                    settled=start.order == self.order,
                )
            else:
                found = replace(state, search=series.begun(next(iter(spin), None)))
            if not found.settled:
                series.check_fits(found.search[0], self.order)
            return found

        return self._off_graph(state, begun, *([] if spin is None else [spin]))

    def advance(self, state: ExpansionState) -> ExpansionState:
        oversubscription.check()
        phases: Phases = state.search
        if state.record:  # the first step only records belief propagation
            phases = self._off_graph(state, lambda series: series.advanced(phases))
        entry = entry_of(phases[0], float(state.log_scale.detach().real))
        return state.with_step(entry, search=phases, settled=phases[0].order == self.order)

    def ln_z(self, state: ExpansionState) -> Tensor:
        order = self.derivative_order if any(map(is_tracked, state.values.values())) else 0
        phase: Phase = state.search[0]
        expansion = self._series(state, state.values).expansion(phase)
        return state.with_scale(expansion.ln_z(phase.terms[-1].messages, order), order)

    def solution(self, state: ExpansionState) -> Expanded:
        return Expanded(
            self.order, self._off_graph(state, lambda series: series), state.search, state.record
        )

    def save(self, state: ExpansionState) -> dict[str, Any]:
        phases = [
            [
                p.number,
                p.cell.alternates,
                p.modes,
                list(map(list, p.terms)),
                p.is_stable,
                p.is_gapless,
                p.is_layered,
                p.stride,
                p.symmetric,
            ]
            for p in state.search
        ]
        return {
            "version": _VERSION,
            "is_real": state.is_real,
            "alike": state.alike,
            "phases": phases,
        }

    def restore(self, state: RunState, saved: Mapping[str, Any]) -> ExpansionState:
        checks.check_version(saved, _VERSION)
        alike, phases = tuple(saved["alike"]), []
        for number, alternates, modes, rows, *rest in saved["phases"]:
            terms = tuple(Term(m, z, sizes and tuple(sizes), *more) for m, z, sizes, *more in rows)
            phases.append(Phase(number, Cell(alike, tuple(alternates)), modes, terms, *rest))
        own = ExpansionState(**vars(state))
        return replace(own, search=tuple(phases), is_real=saved["is_real"], alike=alike)

    def expected_steps(self, state: ExpansionState) -> int:
        return len(state.record) if state.settled else self.order + 1

    def diagnose(self, run: Run, shape: Shape) -> Iterator[Diagnostic]:
        if (term := abs(last_iteration(run.record).shift)) > _LARGE_TERM:
            yield Diagnostic(
                "large_term",
                f"the last order still adds {term:.0e} to ln Z, and those after it may add more",
                "raise the order; if the terms do not fall, use ATRG or HOTRG",
            )

    def _series(self, state: ExpansionState, tensors: Mapping[str, Tensor]) -> Series:
        context = replace(context_of(self, False), distributed=False, choices=None)
        return Series(tensors, state.is_real, state.alike, state.lattice, self.link_dim, context)

    def _off_graph(self, state: ExpansionState, use: Callable[..., T], *more: Tensor) -> T:
        """What `use` makes of the series of a state's bare tensors, and of the further ones."""

        def call(*values: Tensor) -> T:
            tensors = dict(zip(state.tensors, values, strict=False))
            return use(self._series(state, tensors), *values[len(tensors) :])

        return off_graph(call, *state.values.values(), *more)


def _least_order(shape: Shape) -> int:
    """With less, no box would wind around each finite side and be wider than a line."""
    return 1 + max(map(winding_order, shape))
