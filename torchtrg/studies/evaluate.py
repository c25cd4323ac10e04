"""Computing one point of a study."""

import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from torchtrg.diagnostics import AccuracyWarning, collected
from torchtrg.measure.accuracy.converge import Convergence, to_target
from torchtrg.measure.backprop import by_backprop
from torchtrg.measure.forward_mode import Passes, by_forward_mode
from torchtrg.measure.methods import METHODS, by_what_fits
from torchtrg.measure.observables import Observables, measure_alone
from torchtrg.measure.problem import Differentiated, Method, Orders, Problem
from torchtrg.runtime import memory
from torchtrg.schemes.protocol import Progress, Solution
from torchtrg.studies import catalog
from torchtrg.studies.files.results import Row
from torchtrg.studies.files.results_file import blank_row
from torchtrg.studies.study import Point, Study
from torchtrg.user_files import is_users_error, with_users_line

# Backprop stores about this many numbers in a run of several seconds on a laptop. A longer
# run takes forward mode, which is slower but can be saved.
_LONG_RUN_ENTRIES = 1e7


class Interrupted(KeyboardInterrupt):
    """Ctrl-C has ended a run to an accuracy. It carries the best row so far, and its run."""


def evaluate(
    study: Study,
    point: Point,
    *,
    saved: Passes | None = None,
    start: Solution | None = None,
    distributed: bool = False,
    progress: Progress | None = None,
) -> tuple[Row, Observables]:
    """The point's row, with any diagnostics as its message; and the run behind it."""
    began, is_interrupted = time.perf_counter(), False
    with _messages() as messages, memory.named_shortage():
        problem = replace(study.problem(point, distributed=distributed), progress=progress)
        names, scheme = study.observables_of(problem), problem.scheme
        if study.target is None:
            method = _method(point["method"], saved)
            run = measure_alone(replace(problem, start=start), names, method)
            cells: Row = {name: value.item() + 0.0 for name, value in run.items()}
        else:
            method = METHODS.get(point["method"], by_what_fits)
            found = to_target(study.target, problem, names, study.choices(point), method)
            run, scheme = found.best.values, found.best.scheme
            cells, is_interrupted = _cells_with_bars(found), found.stop == "interrupted"
            if study.chooses_scheme:
                cells["scheme"] = catalog.find_scheme(type(scheme)).name
                cells["truncator"] = catalog.truncator_of(scheme)
    row = blank_row(study, point) | cells
    row |= {
        "discarded": run.record.discarded,
        "loss": scheme.traits(problem.shape).loss(run.record),
        "gap": min((step.gap for step in run.record.lasting), default=1.0),
        "seconds": time.perf_counter() - began,
        "status": "ok",
        "message": ". ".join(dict.fromkeys(messages)) or None,
    }
    if is_interrupted:
        raise Interrupted(row, run)
    return row, run


@contextmanager
def _messages() -> Iterator[list[str]]:
    """Our diagnostics, and what solvers and models warn of. The caller gets those warnings too."""
    messages: list[str] = []
    try:
        with warnings.catch_warnings(record=True) as caught, collected() as diagnostics:
            warnings.simplefilter("always", AccuracyWarning)
            yield messages
        messages += map(str, diagnostics)
    finally:
        for w in {str(w.message): w for w in caught}.values():
            if issubclass(w.category, UserWarning | RuntimeWarning):
                messages.append(" ".join(str(w.message).split()))
            if not issubclass(w.category, AccuracyWarning):
                warnings.warn_explicit(w.message, w.category, w.filename, w.lineno)


def _cells_with_bars(found: Convergence) -> Row:
    cells: Row = {"bond_dim": found.best.bond_dim, "converged": found.converged}
    cells["checked_by"] = found.checked_by and str(found.checked_by)
    for name, bar in found.uncertainty.items():
        cells[name] = found[name].item() + 0.0
        cells[f"{name}_uncertainty"] = bar.item() if bar.isfinite() else None
    return cells


def _method(name: str, saved: Passes | None) -> Method:
    """Backprop is quickest. Forward mode needs less memory, and can stop and go on."""
    forward = partial(by_forward_mode, saved=saved)

    def auto(problem: Problem, orders: Orders) -> Differentiated:
        if problem.traits.steps is None:
            is_long = saved is not None  # no telling how long, so let it be saved
        else:
            stored = problem.scheme.stored_entries(problem.input, problem.shape)
            is_long = stored > _LONG_RUN_ENTRIES
        resumes = saved is not None and saved.states
        return (forward if is_long or resumes or not orders else by_backprop)(problem, orders)

    methods: dict[str, Method] = {**METHODS, "forward": forward, "auto": auto}
    return methods[name]


def failed_row(study: Study, point: Point, error: BaseException, seconds: float) -> Row:
    text = with_users_line(error) if is_users_error(error) else str(error)
    reason = " ".join(text.split()) or type(error).__name__
    row = blank_row(study, point) | {"seconds": seconds, "status": "failed", "message": reason}
    return row | dict.fromkeys(name for name in study.inputs if name not in study.identifying)
