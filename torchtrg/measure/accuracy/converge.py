"""`converge`: observables to a given accuracy, with error bars."""

import inspect
import math
import time
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from types import MappingProxyType

import torch
from torch import Tensor

from torchtrg import checks, notebook, scheme_table
from torchtrg.diagnostics import Diagnostic, collected, report
from torchtrg.measure.accuracy import difference
from torchtrg.measure.accuracy.history import History
from torchtrg.measure.accuracy.notation import with_bar
from torchtrg.measure.accuracy.runner import Runner
from torchtrg.measure.accuracy.target import Target
from torchtrg.measure.accuracy.trials import Trial
from torchtrg.measure.methods import by_what_fits
from torchtrg.measure.observables import measure
from torchtrg.measure.problem import Method, Problem
from torchtrg.models import Model
from torchtrg.models.shared.batches import (
    at_each_point,
    is_batch,
    stacked,
    varied_couplings,
    with_couplings_in_front,
)
from torchtrg.models.shared.inputs import ModelLike, tensors_of
from torchtrg.runtime import deadline
from torchtrg.runtime.compilation import never_compiled
from torchtrg.scheme_table import Builder, Choice
from torchtrg.schemes.protocol import BaseScheme, Progress, Shape, Solution, checked_shape
from torchtrg.schemes.protocol.scheme import at_size
from torchtrg.tensors.autodiff import is_transformed, variation, without_derivatives

# A run may outlast `max_seconds` by a tenth, since one given up just before its end is lost.
_GRACE = 1.1


class Convergence(dict[str, Tensor]):
    """The result of `converge`: a dictionary with a 0-d tensor for each name. It prints as a table.

    For a batch of couplings, each value and uncertainty has its shape. The other attributes are
    those of the first point that has not converged, or else of the last.

    Attributes:
        points: The result at each point of a batch; otherwise empty.
        varied: For a batch, the couplings that differ between its points, with a value for each.
        uncertainty: For each name, a 0-d tensor. The true value is within that distance in about
            19 of 20 cases. It is infinite if an approximation could not be measured, or if no
            second method could be compared.
        budget: For each name, the parts that its uncertainty is the sum of: "bond_dim", "link",
            "field", "infinite_lattice" and "disagreement".
        converged: Whether every uncertainty meets `rtol`, and the best run was not flagged.
        checked_by: The last run of the second method, if that agrees with the values; or None.
        fixed_cut: The arguments by which you have cut the model, such as "n_max=1", or "". The
            uncertainty is then that of the model so cut.
        infinite_lattice: The result for the infinite lattice, if some values are that plus the
            finite-size effect that blocking finds; or None.
        runs: Every finished run of the scheme that gives the values, in order.
        best: The last of these. The values are its own, unless the error model extrapolates them,
            or finds that run an outlier.
        other_runs: Those that were made to check them, or by a scheme that was given up.
        stop: Why no further run was made: "converged", "round_off", "disagreement",
            "no_error_model", "failed", "time" or "interrupted".
        diagnostics: What it has warned of.
    """

    uncertainty: dict[str, Tensor]
    budget: dict[str, dict[str, float]]
    converged: bool
    checked_by: Trial | None
    fixed_cut: str
    infinite_lattice: "Convergence | None"
    runs: list[Trial]
    best: Trial
    other_runs: list[Trial]
    stop: str
    diagnostics: tuple[Diagnostic, ...]
    points: Sequence["Convergence"] = ()
    varied: Mapping[str, Sequence[complex]] = MappingProxyType({})

    def __repr__(self) -> str:
        if self.points:
            rows = self._table()
        else:
            rows = list(map(list, zip(self, self.written(), strict=True)))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
        return "\n".join([*lines, *self._notes()])

    def _repr_html_(self) -> str:
        header, *rows = self._table()
        return notebook.table(header, rows, [*self._notes(), *map(str, self.diagnostics)])

    def _table(self) -> list[list[str]]:
        rows = (point.written() for point in self.points or [self])
        return with_couplings_in_front(self.varied, list(self), rows)

    def written(self) -> list[str]:
        """Each value of one point with its bar, as in "-1.106079(2)"."""
        return [with_bar(x.item(), self.uncertainty[name].item()) for name, x in self.items()]

    def _notes(self) -> Iterator[str]:
        if self.checked_by and not self.points:
            yield f"by {self.best}, checked by {self.checked_by}"
        if self.infinite_lattice is not None and not self.points:
            yield f"with the infinite lattice by {self.infinite_lattice.best}"
        if self.fixed_cut:
            yield f"for the model as cut by {self.fixed_cut}"


@never_compiled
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

    It raises the bond dimension until every bar is short enough, or the time is over. It also
    varies the other approximations, and compares a second method. Ctrl-C ends it with the best so
    far. The values of one point carry no gradient; for one, pass `.best.model` and `.best.scheme`
    to `observables`. A batch of couplings that requires a gradient gets it in that way, and so does
    `torch.func`. The limits hold for each point of a batch.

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
    choices = scheme_table.preferred(shape)
    if scheme is not None:
        choices = [scheme_table.with_check(_builder(scheme), shape)]
    start: Solution | None = None

    def at(point: ModelLike, progress: Progress | None = None) -> Convergence:
        nonlocal start
        problem = Problem(point, choices[0].lead(2), shape, progress, start)
        found = to_target(target, problem, problem.listed(names), choices, by_what_fits)
        start = found.runs[0].values.solution
        return found

    with notebook.progress_shown("converge", progress) as progress:
        if not is_batch(model):
            # `torch.func` would take a detached value for a constant.
            is_in_func = any(map(is_transformed, tensors_of(model)))
            return _in_graph(at(model, progress), shape) if is_in_func else at(model, progress)
        points = at_each_point(model, lambda point: _in_graph(at(point), shape), progress)
    found = Convergence({n: stacked(model, [own[n] for own in points]) for n in points[0]})
    vars(found).update(vars(next((p for p in points if not p.converged), points[-1])))
    found.points, found.varied = points, varied_couplings(model)
    found.uncertainty = {n: stacked(model, [p.uncertainty[n] for p in points]) for n in found}
    return found


def _in_graph(found: Convergence, shape: Shape) -> Convergence:
    """One point, whose values get the derivatives of its best run."""
    if found.stop == "interrupted":
        raise KeyboardInterrupt
    best = found.best
    assert best.model is not None
    if (problem := Problem(best.model, best.scheme, shape, start=best.values.solution)).is_tracked:
        with collected():
            tracked = measure(problem, list(found), by_what_fits)
        found.update({name: found[name] + variation(x) for name, x in tracked.items()})
    if (name := "correlation_length") in found:
        found[name] = without_derivatives(name, found[name], tensors_of(best.model))
    return found


@torch.no_grad()
def to_target(
    target: Target, problem: Problem, names: list[str], choices: Sequence[Choice], method: Method
) -> Convergence:
    """`converge`, with its arguments checked."""
    began = time.perf_counter()
    end = began + target.max_seconds
    if names == ["spontaneous_magnetization"] and "h" in problem.couplings:
        problem = problem.with_couplings(h=problem.couplings["h"] * 0)  # for the check's ln Z too
    runner = Runner(target, problem, names, _suiting(choices, problem, names), method)
    try:
        with deadline.until(began + _GRACE * target.max_seconds):
            while (stop := runner.step(end - time.perf_counter())) is None:
                pass
    except (deadline.OutOfTime, KeyboardInterrupt) as error:
        stop = "time" if isinstance(error, deadline.OutOfTime) else "interrupted"
        runner.takes_the_better()
    found = _result(runner, stop)
    report(found.diagnostics)
    return found


def _suiting(choices: Sequence[Choice], problem: Problem, names: list[str]) -> Sequence[Choice]:
    """Blocking goes before a pure state only if the infinite lattice can correct all its values."""
    has_pure_state = any(c.lead(2).traits(problem.shape).pure_state for c in choices[1:])
    if choices[0].infinite and has_pure_state and difference.correctable(problem, names) != names:
        return choices[1:]
    return choices


def _result(runner: Runner, stop: str) -> Convergence:
    history, runs = runner.history, runner.runs
    best, estimates, model = history.best, history.estimates, history.problem.input
    found = Convergence({n: best.values[n].new_tensor(e.value) for n, e in estimates.items()})
    found.uncertainty = {n: found[n].real.new_tensor(e.bar) for n, e in estimates.items()}
    found.budget, found.converged = history.budget, history.has_converged
    has_agreed = history.can_compare and (history.has_converged or not history.is_disputed)
    found.checked_by = history.check.finished[-1] if has_agreed else None
    found.fixed_cut = model.fixed_cut() if isinstance(model, Model) else ""
    own = [trial.scheme for trial in history.lead.finished]
    is_own = [any(run.scheme is scheme for scheme in own) for run in runs]
    found.runs = [run for run, holds in zip(runs, is_own, strict=True) if holds]
    found.other_runs = [run for run, holds in zip(runs, is_own, strict=True) if not holds]
    found.best, found.stop, found.infinite_lattice = best, stop, None
    if (infinite := runner.infinite) and history.is_corrected:
        has_converged = infinite.history.has_converged
        found.infinite_lattice = _result(infinite, "converged" if has_converged else "time")
    found.diagnostics = (*history.diagnostics, *_shortfall(history, stop))
    return found


def _shortfall(history: History, stop: str) -> Iterator[Diagnostic]:
    """What is missing of the accuracy that was asked for, and why."""
    target, lead, best = history.target, history.lead, history.best
    # The best run's own diagnostics explain the bars that they have made infinite.
    estimates = {name: each for name, each in history.estimates.items() if best.is_valid(name)}
    unknown = ", ".join(name for name, (_, bar) in estimates.items() if bar == math.inf)
    is_met = (target.excess(each) <= 1 and not history.is_premature for each in estimates.values())
    short = ", ".join(name for name, holds in zip(estimates, is_met, strict=True) if not holds)
    if not (unknown or (target.rtol and short)):
        return
    # The remedy of a failure is for someone who has chosen the bond dimension.
    failure = str(history.failure or "it is too large").partition(";")[0]
    cause, remedy = {
        "round_off": ("round-off, or an extrapolation, allows no more", "ask for less"),
        "disagreement": ("a larger run would be the same", "try another scheme"),
        "no_error_model": ("the scheme has no error model", "declare one in its `traits`"),
        "failed": (f"the next run failed: {failure}", "ask for less, or name another scheme"),
        "time": (f"{target.max_seconds:g} seconds allow no further run", "raise max_seconds"),
        "interrupted": ("it was interrupted", "let it run for longer"),
    }[stop if lead.traits.error_model else "no_error_model"]
    if history.is_disputed:
        cause = f"{history.check.finished[-1]} disagrees, and {cause}"
    elif not history.can_compare and history.lead_has_bar:
        cause = f"no second method could be compared, since {cause}"
    elif history.is_premature:
        cause = f"the runs are too few to believe their bars, and {cause}"
    if unknown:
        cause = f"up to {best}, nothing shows the error of {unknown}: {cause}"
        yield Diagnostic("no_error_bar", cause, remedy)
    else:
        cause = f"at {best}, rtol = {target.rtol:g} is not met by {short}: {cause}"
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
