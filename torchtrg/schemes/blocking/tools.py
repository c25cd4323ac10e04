"""What a scheme's step computes with: contractions, splits, and the bookkeeping of ln Z."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from torchtrg.contraction import contract
from torchtrg.linalg.operator import Operator
from torchtrg.linalg.rank import Cut
from torchtrg.linalg.svd import split
from torchtrg.runtime.context import Context
from torchtrg.schemes.blocking.closing import rescaled
from torchtrg.schemes.blocking.state import State
from torchtrg.schemes.protocol import SITE, Step
from torchtrg.tensors.legs import Charged, Term
from torchtrg.tensors.site import link_labels


@dataclass(frozen=True)
class Tools:
    """The operations that `BlockingScheme.step` gets, set to the options of the run.

    They take and give the tensors of a `State`: each has its entries in `.data`, and
    `.like(entries)` makes another with the same charges. They skip the zeros that charges imply,
    and have the scheme's `derivative_order` of derivatives, also at degenerate singular values.

    Attributes:
        limit: The bond dimension of this step.
        tolerance: The scheme's option of that name.
    """

    context: Context
    limit: int
    tolerance: float | None

    def contract(self, equation: str, *tensors: Charged) -> Charged:
        """An einsum such as "ij,jk->ik", in which each letter occurs twice.

        Raises:
            ValueError: The equation does not fit the tensors.
        """
        inputs, _, output = equation.replace(" ", "").partition("->")
        labels, letters = inputs.split(","), inputs.replace(",", "") + output
        fits = [len(names) for names in labels] == [len(tensor.legs) for tensor in tensors]
        distinct = all(len(set(names)) == len(names) for names in (*labels, output))
        if not (fits and distinct) or any(letters.count(letter) != 2 for letter in letters):
            raise ValueError(
                f"{equation!r} must name each axis of the {len(tensors)} tensors, and each letter "
                "must occur on two tensors, or on one and in the output"
            )
        return contract(list(zip(tensors, labels, strict=True)), output, self.context)

    def split(self, equation: str, tensor: Charged) -> tuple[Charged, Charged, Cut]:
        """Two halves that multiply to the best approximation of rank `limit`, and their cut.

        For "lrdu->ld,ru" the halves have the axes (l, d, new) and (r, u, new). Each carries the
        root of the singular values. A multiplet is never parted, so the rank may come out lower.

        Raises:
            ValueError: The equation does not share the tensor's axes between two halves.
        """
        labels, _, output = equation.replace(" ", "").partition("->")
        rows, _, columns = output.partition(",")
        fits = len(set(labels)) == len(labels) == len(tensor.legs)
        if not (fits and rows and columns and sorted(rows + columns) == sorted(labels)):
            raise ValueError(
                f"{equation!r} must share the {len(tensor.legs)} axes between two halves, as "
                "'lrdu->ld,ru' does"
            )
        operator = Operator([(tensor, labels)], rows, columns, self.context)
        parts = split(operator, self.limit, self.tolerance)
        return (*parts.halves(), parts.cut)

    def blocked(
        self, state: State, direction: int, site: Charged, cuts: Sequence[Cut] = ()
    ) -> State:
        """The state in which `site` stands for two of the blocks of `state` along a direction.

        It halves that side, records the cuts, and moves the tensor's norm into `log_scale`.

        Raises:
            ValueError: That direction has only one block left.
            ArithmeticError: The tensor is zero, or has overflowed.
        """
        if state.sides[direction] == 1:
            raise ValueError(f"direction {direction} is finished; block one of {state.sides} > 1")
        step = Step.of(direction, map(len, site.legs[::2]), cuts)
        state = state.after(step, state.halved(direction), tensors={SITE: site})
        block: list[Term] = [(site, link_labels(range(len(state.sides))))]
        return rescaled(state, SITE, math.prod(state.sides), block)

    def iterated(
        self, state: State, tensors: Mapping[str, Charged], cuts: Sequence[Cut] = ()
    ) -> State:
        """The state with these tensors replaced or added, after a step that leaves the lattice.

        This is the step of a scheme that iterates to a fixed point. It records the cuts.
        """
        step = Step.of(None, (cut.rank for cut in cuts), cuts)
        return state.after(step, state.sides, tensors=state.tensors | dict(tensors))

    def log_norm(self, terms: Sequence[Term]) -> float:
        """The logarithm of the norm of a network, without forming it."""
        every = [label for _, labels in terms for label in labels]
        outer = [label for label in every if every.count(label) == 1]
        squared = Operator(terms, outer, [], self.context).detach().squared_norm()
        return math.log(max(squared, 1e-300)) / 2
