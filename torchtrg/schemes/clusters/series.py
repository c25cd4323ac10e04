"""The series of all phases of one site, off the graph: how they begin, and go one order further."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from torch import Tensor

from torchtrg.diagnostics import TruncationError
from torchtrg.runtime import memory
from torchtrg.runtime.context import Context
from torchtrg.schemes.clusters import blocks, starts
from torchtrg.schemes.clusters.blocks import Sizes
from torchtrg.schemes.clusters.expansion import Expansion
from torchtrg.schemes.clusters.link_states import chosen_sizes, links_of
from torchtrg.schemes.clusters.messages import Linearised, count_slow
from torchtrg.schemes.clusters.phases import Phase, Term, survivors
from torchtrg.schemes.clusters.sites import Form, form_of
from torchtrg.schemes.protocol import Shape

Phases = tuple[Phase, ...]
# Up to this order a box is so small that its links keep all their states.
_LAST_UNCUT = 2
# The copies of each block that a second derivative holds at its peak. Set by hand, and checked by
# the benchmark `clusters`.
_COPIES = 6
# A lattice is layered if its third strongest direction has less than this share of the second.
_LAYERED = 0.5


@dataclass(frozen=True)
class Series:
    """The site as `Expansion` takes it, with the lattice and the scheme's options.

    Attributes:
        alike: As for `Cell`.
    """

    tensors: Mapping[str, Tensor]
    is_real: bool
    alike: tuple[int, ...]
    shape: Shape
    link_dim: int | None
    context: Context

    @property
    def site(self) -> Form:
        return form_of(self.tensors, self.is_real)

    def expansion(self, phase: Phase) -> Expansion:
        sizes = [term.sizes for term in phase.terms[1:]]
        return Expansion(
            self.tensors, self.is_real, self.shape, phase.cell, phase.modes, sizes, self.context
        )

    def begun(self, spin: Tensor | None) -> Phases:
        """The phases at order 0.

        Raises:
            ValueError: None is stable, or the best does not fit the lattice.
        """
        symmetric, stable = starts.starts(self.site, self.alike, spin)
        if starts.prefers_a_spiral(self.site, symmetric):
            raise ValueError(
                "belief propagation orders in a spiral, or with a period above two, which the "
                "cluster expansion cannot hold; use ATRG or HOTRG"
            )
        found = []
        for number, start in enumerate([symmetric, *stable]):
            try:
                found.append(self._at_order_zero(number, start))
            except TruncationError:
                continue
        if found and not found[0].number:  # it may have run into a phase, as in a field
            moved = symmetric._replace(messages=found[0].terms[0].messages)
            is_stable = starts.is_stable(self.site, moved, starts.cells_to_try(self.site, moved))
            found[0] = replace(found[0], is_stable=is_stable)
            if not is_stable:
                found[1:] = (replace(p, symmetric=found[0].messages_around()) for p in found[1:])
        if not any(phase.is_stable for phase in found):
            raise ValueError(
                "belief propagation finds no stable phase to expand about, as where the weights' "
                "signs cancel; use ATRG or HOTRG"
            )
        phases = survivors(found)
        for phase in phases:
            pairs = zip(phase.cell.alternates, self.shape, strict=True)
            if any(alternates and side % 2 == 1 for alternates, side in pairs):
                raise ValueError("the odd side frustrates an order on two sublattices; use HOTRG")
        return phases

    def advanced(self, phases: Phases) -> Phases:
        """One order further. A phase whose series breaks down drops out, unless it leads."""
        found = []
        for phase in phases:
            try:
                found.append(self._further(phase))
            except TruncationError as error:
                # An ordered series also ends this way where it runs into the symmetric one.
                if phase is phases[0] and not (phase.is_fading() and phases[1:]):
                    message = f"at order {phase.order + 1}, {error}; use ATRG or HOTRG"
                    raise TruncationError(message) from None
        if not found:
            raise TruncationError(f"no phase lasts to order {phases[0].order + 1}; use ATRG")
        return survivors(found)

    def plans(self, phase: Phase, order: int) -> Iterator[blocks.Plan]:
        """For each order up to this one, as the phase's latest messages would have it."""
        whole = (phase.terms[-1].messages.shape[1],) * len(self.shape)
        for n in range(1, order + 1):
            yield blocks.plan(self.shape, n, phase.cell, self._sizes(phase, n)[0] or whole)

    def check_fits(self, phase: Phase, order: int) -> None:
        """Raise a MemoryError, which names the highest order that fits, if this one does not."""
        like, entries = phase.terms[-1].messages, 0
        for n, plan in enumerate(self.plans(phase, order), start=1):
            entries += plan.entries
            what, remedy = f"order {n} of the expansion", f"the order to {n - 1}, or use ATRG"
            memory.check_room(_COPIES * like.itemsize * entries, like.device, what, remedy)

    def _at_order_zero(self, number: int, start: starts.Start) -> Phase:
        cell, messages = start
        # The slow modes are counted again at the fixed point, since a start is only near it.
        for _ in range(2):
            near = Linearised.at(self.site, cell, messages)
            rates, strengths = near.rates(), sorted(map(abs, near.straight_on(cell)))
            phase = Phase(
                number,
                cell,
                count_slow(rates),
                terms=(),
                is_gapless=any(abs(rate - 1) < starts.NEUTRAL for rate in rates),
                is_layered=strengths[-3] < _LAYERED * strengths[-2],
            )
            messages, ln_z, stride, *_ = self.expansion(phase).stationary(messages, 1.0)
        return replace(phase, terms=(Term(messages, ln_z.real),), stride=stride)

    def _further(self, phase: Phase) -> Phase:
        before = phase.terms[-1]
        term = Term(before.messages, before.ln_z, *self._sizes(phase, phase.order + 1))
        expansion = self.expansion(replace(phase, terms=(*phase.terms, term)))
        messages, ln_z, stride, evaluations, residual = expansion.stationary(
            term.messages, phase.stride
        )
        term = term._replace(
            messages=messages, ln_z=ln_z.real, evaluations=evaluations, residual=residual
        )
        return replace(phase, terms=(*phase.terms, term), stride=stride)

    def _sizes(self, phase: Phase, order: int) -> tuple[Sizes | None, float]:
        if order <= _LAST_UNCUT:
            return None, 0.0
        links = links_of(self.site, phase.cell, self.shape, phase.terms[-1].messages)
        return chosen_sizes(links, phase.cell, self.shape, order, self.link_dim)
