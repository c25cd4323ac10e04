"""The base of the schemes that block: it does all but the step itself."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchtrg import checks
from torchtrg.contraction import contract
from torchtrg.diagnostics import Diagnostic, TruncationError
from torchtrg.linalg.gauge import balanced
from torchtrg.models.shared.inputs import ModelLike, site_of
from torchtrg.runtime import oversubscription
from torchtrg.runtime.memory import check_fits
from torchtrg.runtime.precision import full_precision
from torchtrg.schemes.blocking import closing
from torchtrg.schemes.blocking.state import State
from torchtrg.schemes.blocking.tools import Tools
from torchtrg.schemes.protocol import (
    SITE,
    BaseScheme,
    Run,
    RunState,
    Shape,
    Sizes,
    Solution,
    Traits,
    Twist,
    diagnostics,
    lattice,
)
from torchtrg.schemes.protocol.scheme import context_of
from torchtrg.schemes.protocol.twists import checked_twist
from torchtrg.tensors.autodiff import is_tracked
from torchtrg.tensors.legs import Charged, Leg, Term
from torchtrg.tensors.site import Boundary, Site, link_labels

Entries = tuple[int, int]
"""How many numbers a run holds at its peak, and how many more backprop stores."""
_VERSION = 1
# The mean share that cuts may drop unflagged; above two dimensions they all drop much. More lets
# wrong results pass, and less flags good ones. Set on `scripts/check_random_models.py`.
_TOLERATED_IN_A_PLANE, _TOLERATED_ABOVE = 0.05, 0.25


class BlockingScheme(BaseScheme):
    """The base of the schemes that join neighbouring tensors into blocks.

    To write one, implement `step`. The other methods assume a scheme that keeps one site tensor
    and halves the lattice at each step. Override `begin` and `block` to keep other tensors, and
    `is_finished`, `ln_z` and `step_count` to iterate until the tensors stop changing. To get error
    bars, declare an error model in `traits`.

    The arguments and errors are those of `BaseScheme`.
    """

    # Writing a scheme

    def step(self, state: State, tools: Tools) -> State:
        """The state after one more step. It must add one entry to the record.

        `tools` contracts and splits with safe derivatives, and `tools.blocked` records the step.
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
        return closing.rescaled(state, SITE, state.volume, self.block(state))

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
        return closing.ln_z(self.block(state), state)

    def entries(self, sizes: list[int], shape: tuple[int, ...], limits: list[int]) -> Entries:
        """About how many numbers a run holds at its peak, and how many more backprop stores.

        The memory guard goes by these; by default it never refuses a run.

        Args:
            sizes: The number of states on the model's links, in each direction.
            shape: The lattice.
            limits: The bond dimension of each step.
        """
        return 0, 0

    # The protocol, in terms of the above

    def start(
        self, model: ModelLike, shape: Shape, twist: Twist = None, start: Solution | None = None
    ) -> State:
        site = site_of(model, self.bond_dim, self.derivative_order)
        lattice.check_dimension(shape, site.dim)
        twist = checked_twist(twist, site, lattice.infinite(shape))
        if not self.symmetry and twist is None:
            site = site.without_symmetry()
        data = site.factors[0].data
        stores = data.requires_grad and torch.is_grad_enabled()

        def needed(bond_dim: int) -> int:
            peak, stored = self._entries(site, shape, bond_dim)
            return data.dtype.itemsize * (peak + stored * stores)

        def enough(bond_dim: int) -> int:
            peak, stored = self._most_entries(site.sizes, lattice.stand_in(shape), bond_dim)
            return data.dtype.itemsize * (peak + stored * stores * self._graphs)

        check_fits(needed, self.bond_dim, data.device, enough=enough)
        site = replace(site, mirrors=site.mirrors if twist is None else ())
        boundary, offset = closing.boundary_on(site, shape)
        sides = lattice.stand_in(shape)
        empty = State.first({}, site.log_scale, shape, sides=sides, conserved=site.conserved)
        empty = replace(empty, mirrors=site.mirrors, twist=twist, boundary=boundary)
        tools = self._tools(empty)
        with full_precision(data.dtype), _decomposing(0):
            site = balanced(site, tools.context)
            return self.begin(site, replace(empty, log_scale=site.log_scale + offset), tools)

    def advance(self, state: State) -> State:
        """One `step`, at full precision, with a note of what closing a boundary has left."""
        oversubscription.check()
        tools = self._tools(state)
        with full_precision(state.log_scale.dtype), _decomposing(len(state.record)):
            after = self.step(state, tools)
            if not isinstance(after, State) or len(after.record) != len(state.record) + 1:
                raise TypeError(
                    f"{type(self).__name__}.step must return a state with one more entry in its "
                    "record; end it with tools.blocked(...) or tools.iterated(...)"
                )
            if after.infinite and after.sides != state.sides:
                is_settled = closing.is_infinite(self.block(after), after)
                after = replace(after, settled=tools.context.decide(is_settled))
            if after.sides.count(1) == state.sides.count(1):
                return after
            before = math.prod(state.sides) * tools.log_norm(self.block(state))
            now = math.prod(after.sides) * tools.log_norm(self.block(after))
        return after.with_survival(now - before, state)

    def save(self, state: State) -> dict[str, Any]:
        own = "sides", "mirrors", "search", "conserved", "boundary"
        return {"version": _VERSION} | {name: getattr(state, name) for name in own}

    def restore(self, state: RunState, saved: Mapping[str, Any]) -> State:
        checks.check_version(saved, _VERSION)
        return State(
            **vars(replace(state, search=saved.get("search"))),
            sides=tuple(saved["sides"]),
            conserved=saved["conserved"],
            mirrors=tuple(saved["mirrors"]),
            boundary=Boundary(saved.get("boundary", Boundary.PERIODIC)),
        )

    def check_lattice(self, shape: Shape) -> None:
        """`check_shape`, which sees a huge power of two in the place of an infinite side."""
        try:
            self.check_shape(sides := lattice.stand_in(shape))
        except ValueError as error:
            raise ValueError(str(error).replace(str(sides), str(shape))) from None

    def traits(self, shape: Shape) -> Traits:
        dim = len(shape)
        return Traits(
            steps=self.step_count(lattice.stand_in(shape)),
            sizes=Sizes() if dim <= 2 else Sizes(4 if dim == 3 else 3, 1.4, 2 * dim - 0.5, 2),
            tolerated_loss=_TOLERATED_IN_A_PLANE if dim <= 2 else _TOLERATED_ABOVE,
            site_tensor=self._site_tensor,
            transfer_matrix=self._transfer_matrix,
        )

    def stored_entries(self, model: ModelLike, shape: Shape) -> int:
        site = site_of(model, self.bond_dim, self.derivative_order)
        lattice.check_dimension(shape, site.dim)
        self.check_lattice(shape)
        return self._entries(site, shape, self.bond_dim)[1]

    def expected_steps(self, state: State) -> int:
        known = self.step_count(state.shape)
        return super().expected_steps(state) if known is None or state.settled else known

    def diagnose(self, run: Run, shape: Shape) -> Iterator[Diagnostic]:
        share = diagnostics.uncancelled(run.record) if len(shape) == 2 else 1
        yield from diagnostics.of_cuts(run.record, share * self.traits(shape).tolerated_loss)
        yield from diagnostics.of_closing(run.record, torch.finfo(run.ln_z.dtype).eps)
        if self.derivative_order > 3 and is_tracked(run.ln_z):
            yield from diagnostics.of_high_derivatives(run.record)

    def _entries(self, site: Site, shape: Shape, most: int) -> Entries:
        """`entries`, were no step's bond dimension above `most`."""
        count = self.step_count(sides := lattice.stand_in(shape))
        schedule = self.schedule + self.schedule[-1:] * (count or 0)
        return self.entries(site.sizes, sides, [min(limit, most) for limit in schedule[:count]])

    @property
    def _graphs(self) -> int:
        """Backprop's memory over that for a first derivative, at most: each pass is stored too."""
        return max(self.derivative_order, 1) ** 2

    def _most_entries(self, sizes: list[int], shape: tuple[int, ...], bond_dim: int) -> Entries:
        """The most that any guard counts in a run with this bond dimension at every step."""
        count = self.step_count(shape)
        limits = [bond_dim] * (len(self.schedule) if count is None else count)
        return self.entries(sizes, shape, limits)

    def _tools(self, state: State) -> Tools:
        limit = self.schedule[min(len(state.record), len(self.schedule) - 1)]
        return Tools(context_of(self, state.conserved), limit, self.tolerance)

    def _site_tensor(self, state: State) -> Charged:
        terms, labels = self.block(state), link_labels(range(len(state.sides)))
        legs = _legs(terms)
        whole = contract(terms, [n for n in labels if n in legs], self._tools(state).context)
        single = Leg.of([0], next((leg.modulus for leg in legs.values()), 1))
        every = tuple(legs.get(label, single) for label in labels)
        return Charged(whole.data.reshape(list(map(len, every))), every)

    def _transfer_matrix(self, state: State, twist: Tensor | None) -> Charged:
        terms, time = self.block(state), len(state.sides) - 1
        matrix = closing.traced(terms, replace(state, twist=twist), range(time))
        return Charged(matrix, tuple(_legs(terms)[label] for label in link_labels([time])))


def _legs(terms: Sequence[Term]) -> dict[Hashable, Leg]:
    return {n: leg for tensor, names in terms for n, leg in zip(names, tensor.legs, strict=True)}


@contextmanager
def _decomposing(step: int) -> Iterator[None]:
    """Word the failure of a decomposition, which takes a matrix that has lost its digits."""
    try:
        yield
    except torch.linalg.LinAlgError as error:
        raise TruncationError(
            f"a decomposition failed at step {step}, where the truncated tensor has cancelled to "
            "round-off or overflowed; check the couplings, or choose another bond dimension"
        ) from error
