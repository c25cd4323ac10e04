"""`converge`: observables to a given accuracy, with error bars."""

import inspect
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchtrg import checks, scheme_table
from torchtrg.diagnostics import Diagnostic, report
from torchtrg.measure.accuracy.notation import with_bar
from torchtrg.measure.accuracy.planning import History, Target
from torchtrg.measure.accuracy.trials import Builder, Measurer, Trial, Trials
from torchtrg.measure.methods import by_what_fits
from torchtrg.measure.observables import Observables, measure
from torchtrg.measure.problem import Problem
from torchtrg.models.shared.inputs import ModelLike
from torchtrg.runtime import deadline
from torchtrg.schemes.protocol import BaseScheme, Progress, Shape, checked_shape
from torchtrg.schemes.protocol.scheme import at_size

Choices = Sequence[Sequence[Builder]]
"""The schemes to try, as `scheme_table.preferred` gives them."""
# A run may outlast `max_seconds` by a tenth, since one given up just before its end is lost.
_GRACE = 1.1


class Convergence(dict[str, Tensor]):
    """The result of `converge`: a dictionary with a 0-d tensor for each name. It prints as a table.

    Attributes:
        uncertainty: For each name, a 0-d tensor. The true value is within that distance in about
            19 of 20 cases. It is infinite if the runs tell nothing of the error.
        converged: Whether every uncertainty meets `rtol`, and the best run was not flagged.
        runs: Every run that finished, in order.
        best: The one that the values come from.
        stop: Why no further run was made: "converged", "round_off", "no_error_model", "failed",
            "time" or "interrupted".
        diagnostics: What it has warned of.
    """

    uncertainty: dict[str, Tensor]
    converged: bool
    runs: list[Trial]
    best: Trial
    stop: str
    diagnostics: tuple[Diagnostic, ...]

    def __str__(self) -> str:
        width = max(map(len, self), default=0)
        return "\n".join(
            f"{name:{width}}  {with_bar(value.item(), self.uncertainty[name].item())}"
            for name, value in self.items()
        )


def converge(
    model: ModelLike,
    shape: Sequence[float],
    names: Sequence[str] | None = None,
    *,
    rtol: float | None = None,
    max_seconds: float | None = None,
    scheme: str | BaseScheme | Builder | None = None,
    progress: Progress | None = None,
) -> Convergence:
    """Observables with error bars, by a scheme and a bond dimension that are chosen for you.

    It raises the bond dimension until every bar is short enough, or the time is over. Ctrl-C ends
    it with the best so far. The values carry no gradient; for one, pass `.best.scheme` to
    `observables`.

    Args:
        model: A model, or a site tensor.
        shape: The number of sites along each direction, or `math.inf`.
        names: As for `observables`. Each one that you leave out saves time.
        rtol: The relative error to reach. A value that is zero within its bar needs a bar below
            rtol / 10. By default 1e-4; or, if `max_seconds` is given, all that this time allows.
        max_seconds: By default 600. The first and smallest run is always finished.
        scheme: To use instead: a class such as `TRG`, its name, an instance to take the options of,
            or a function from a bond dimension to an instance. A scheme of your own gets error
            bars only if its `traits` declare an error model.
        progress: Called with the steps done and the steps in all, for each run that is made.

    Raises:
        ValueError: An option is out of its range, or the input is one that `observables` refuses.
        MemoryError: Not even the smallest run fits.
        ArithmeticError: No bond dimension that was tried gives a result.

    Warns:
        AccuracyWarning: The accuracy was not reached, or a check of the best run failed.
    """
    target, shape = Target.of(rtol, max_seconds), checked_shape(shape)
    choices = scheme_table.preferred(shape) if scheme is None else [[_builder(scheme)]]

    def measured(scheme: BaseScheme) -> Observables:
        return measure(Problem(model, scheme, shape, progress), names, by_what_fits)

    return to_target(target, shape, choices, measured)


@torch.no_grad()
def to_target(target: Target, shape: Shape, choices: Choices, measured: Measurer) -> Convergence:
    """`converge`, with its arguments checked. `planning` decides each run, and this makes it."""
    began = time.perf_counter()
    history = History(target, _first_run(choices, shape, measured))
    runs = list(history.lead.finished)
    try:
        with deadline.until(began + _GRACE * target.max_seconds):
            end = began + target.max_seconds
            while not isinstance(plan := history.next_run(end - time.perf_counter()), str):
                old, size = plan
                new = old.with_run(size, measured)
                schemes = tuple(new if trials is old else trials for trials in history.schemes)
                history = replace(history, schemes=schemes)
                runs += new.finished[len(old.finished) :]
    except deadline.OutOfTime:
        plan = "time"
    except KeyboardInterrupt:
        plan = "interrupted"
    best, estimates = history.lead.finished[-1], history.estimates
    found = Convergence({n: best.values[n].new_tensor(e.value) for n, e in estimates.items()})
    found.uncertainty = {n: found[n].real.new_tensor(e.bar) for n, e in estimates.items()}
    found.converged, found.runs, found.best, found.stop = history.has_converged, runs, best, plan
    found.diagnostics = (*best.diagnostics, *_shortfall(history, plan))
    report(found.diagnostics)
    return found


def _first_run(choices: Choices, shape: Shape, measured: Measurer) -> tuple[Trials, ...]:
    """The trials of the first choice that takes the model, once its lead has finished one run."""
    for choice in choices:
        lead, *others = (Trials.of(build, shape) for build in choice)
        try:
            while not lead.finished and (size := lead.next_size(math.inf, math.inf)):
                lead = lead.with_run(size, measured)
        except ValueError as error:
            lead = replace(lead, failures=(error,))
        if lead.finished:
            return lead, *others
    raise lead.failures[-1]


def _shortfall(history: History, stop: str) -> Iterator[Diagnostic]:
    """What is missing of the accuracy that was asked for, and why."""
    target, lead = history.target, history.lead
    unknown = ", ".join(name for name, (_, bar) in history.estimates.items() if bar == math.inf)
    short = ", ".join(name for name, each in history.estimates.items() if target.excess(each) > 1)
    if not (unknown or (target.rtol and short)):
        return
    cause, remedy = {
        "round_off": ("round-off allows no more", "ask for less"),
        "no_error_model": ("the scheme has no error model", "declare one in its `traits`"),
        "failed": (f"the next run failed: {lead.failures and lead.failures[-1]}", "ask for less"),
        "time": (f"{target.max_seconds:g} seconds allow no larger run", "raise max_seconds"),
        "interrupted": ("it was interrupted", "let it run for longer"),
    }[stop if lead.traits.error_model else "no_error_model"]
    where = f"{type(lead.finished[-1].scheme).__name__}({lead.finished[-1].bond_dim})"
    if unknown:
        cause = f"up to {where}, nothing shows the error of {unknown}: {cause}"
        yield Diagnostic("no_error_bar", cause, remedy)
    else:
        cause = f"at {where}, rtol = {target.rtol:g} is not met by {short}: {cause}"
        yield Diagnostic("rtol_not_met", cause, remedy)


def _builder(scheme: str | BaseScheme | Builder) -> Builder:
    if isinstance(scheme, str):
        names = {entry.title.lower(): name for name, entry in scheme_table.SCHEMES.items()}
        name = names.get(scheme.strip().lower(), scheme.strip().lower())
        return scheme_table.class_of(checks.known("scheme", name, scheme_table.SCHEMES))
    if isinstance(scheme, BaseScheme):
        return lambda size: scheme.with_options(bond_dim=size)
    if inspect.isclass(scheme) and issubclass(scheme, BaseScheme):
        return partial(at_size, scheme)
    if inspect.isclass(scheme) or not (callable(scheme) and isinstance(scheme(2), BaseScheme)):
        raise TypeError(
            "scheme must be a scheme's class, its name, an instance to take the options of, or a "
            f"function from a bond dimension to an instance; not {scheme!r}"
        )
    return scheme
