"""The approximations of a result besides the scheme's truncation, and how each is varied.

A larger bond dimension shows nothing of these, since they are the same in every run. So the error
that each causes is measured by one more run, in which it alone is coarser or finer.

| name | what is approximated | its size |
|---|---|---|
| link | The model keeps some states of a link whose spectrum has no end. | the share dropped |
| field | A small field stands for the limit h -> 0+ on an infinite lattice. | that field |
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import takewhile
from typing import NamedTuple

import torch

from torchtrg.diagnostics import Diagnostic, collected
from torchtrg.measure.diagnostics.values import Compute, Found
from torchtrg.measure.infinite import at_kink
from torchtrg.measure.problem import Problem
from torchtrg.measure.quantities import orders_for
from torchtrg.models import Model

# The factor on a link's states. With less, two runs differ by too little to tell a trend, and with
# more the finer one is costly. A multiplet can take several such steps to fit.
_LINK_STEP, _MOST_LINK_STEPS = 1.5, 3
# The share that is round-off in the sum over a link's states.
_NO_LOSS = 1e-13
# The factor on the field. The larger it is, the less the difference of two runs is blurred by
# their truncation. With more, the response would no longer be linear near a critical point.
_FIELD_STEP = 1e6
# An error is this many times what the difference of two runs implies. Set by hand, and checked by
# `scripts/check_error_bars.py`, as are the powers.
_SAFETY = 2
# A link's cut is flagged if it may move an observable by the second share. That takes another run,
# which a loss below the first is not worth: no error has been seen above 100 times the loss.
_HARMLESS_LINK_LOSS, _LINK_ERROR = 1e-4, 3e-2

# The loss that the links of a first run may have, over the accuracy that is asked for. With more,
# they would often have to be refined. Set by hand, like the rest.
_FIRST_LINK_LOSS = 1e-4


class Approximation(NamedTuple):
    """One of them.

    Attributes:
        size: Takes a problem and its observables to how coarse it is; 0 if it is not made.
        coarser: Gives the problem with it ever coarser.
        finer: The same, ever finer.
        power: The error falls at least as this power of the size.
    """

    size: Callable[[Problem, Sequence[str]], float]
    coarser: Callable[[Problem], Iterator[Problem]]
    finer: Callable[[Problem], Iterator[Problem]]
    power: float

    def varied(self, problem: Problem, names: Sequence[str], finer: bool) -> Problem | None:
        """The nearest problem in which it has another size, if there is one."""
        size, candidates = self.size(problem, names), self.finer if finer else self.coarser
        return next((p for p in candidates(problem) if self.size(p, names) != size), None)

    def error(self, size: float, change: float, between: tuple[float, float]) -> float:
        """The error at `size`, if a value moved by `change` between two sizes."""
        first, second = (each**self.power for each in between)
        return _SAFETY * change * size**self.power / abs(first - second)


def _link_loss(problem: Problem, names: Sequence[str]) -> float:
    if not isinstance(problem.input, Model):
        return 0.0
    with collected():  # the run itself warns of a heavy loss
        model = problem.model.on_lattice(problem.shape).held_constant()
        loss = model.link_loss(problem.scheme.usable_link_states)
    return loss if loss > _NO_LOSS else 0.0


def _links_scaled_by(step: float) -> Callable[[Problem], Iterator[Problem]]:
    def scaled(problem: Problem) -> Iterator[Problem]:
        for count in range(1, _MOST_LINK_STEPS + 1):
            yield replace(problem, input=problem.model.with_link_scale(step**count))

    return scaled


def _field(problem: Problem, names: Sequence[str]) -> float:
    if "spontaneous_magnetization" in names:
        problem = problem.with_couplings(h=problem.couplings["h"] * 0)
    return problem.field * at_kink(problem, orders_for(list(names), problem.couplings))


def _in_larger_field(problem: Problem) -> Iterator[Problem]:
    yield replace(problem, field=_FIELD_STEP * problem.field)


_FEWER_STATES, _MORE_STATES = _links_scaled_by(1 / _LINK_STEP), _links_scaled_by(_LINK_STEP)
APPROXIMATIONS = {
    # A derivative weighs the light states of a link more than Z does, so the power is below 1.
    "link": Approximation(_link_loss, _FEWER_STATES, _MORE_STATES, power=0.75),
    # A smaller field would drown in round-off.
    "field": Approximation(_field, _in_larger_field, lambda _: iter(()), power=1),
}


def with_fewest_link_states(problem: Problem, rtol: float) -> Problem:
    """A model keeps states down to round-off, and these cost a small run most of its time."""
    fewer = takewhile(
        lambda p: _link_loss(p, ()) <= _FIRST_LINK_LOSS * rtol, _FEWER_STATES(problem)
    )
    has_cut = isinstance(problem.input, Model) and problem.model.cut_arguments
    return [problem, *fewer][-1] if has_cut and rtol and not problem.model.fixed_cut() else problem


def of_link_cut(
    problem: Problem, found: Found, own_loss: float, compute: Compute
) -> Iterator[Diagnostic]:
    """Where the model's own cut drops more than the scheme's, see what other link states change."""
    link, names = APPROXIMATIONS["link"], list(found)
    if (loss := link.size(problem, names)) < max(own_loss, _HARMLESS_LINK_LOSS):
        return
    if (coarser := link.varied(replace(problem, progress=None), names, finer=False)) is None:
        return
    with torch.no_grad(), collected():
        others = compute(coarser, names)
    sizes = loss, link.size(coarser, names)
    for name, value in found.items():
        error = link.error(loss, abs((value - others[name]).item()), sizes)
        if error > _LINK_ERROR * abs(value.item()) + _HARMLESS_LINK_LOSS:
            yield Diagnostic(
                "link_cut",
                f"the states that the model keeps on a link miss {loss:.1e} of its weight, which "
                f"may put {name} off by {error:.1g}",
                f"raise the model's {problem.model.cut_arguments[0]}, or use `converge`",
            )
