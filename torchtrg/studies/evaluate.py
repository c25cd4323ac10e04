"""Computing one point of a study."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchtrg import checks
from torchtrg.checks import AccuracyWarning
from torchtrg.measure.accuracy.converge import Convergence, pursue
from torchtrg.measure.backprop import by_backprop
from torchtrg.measure.forward_mode import Passes, by_forward_mode
from torchtrg.measure.methods import by_what_fits, stored_entries
from torchtrg.measure.observables import METHODS, Method, measure
from torchtrg.measure.problem import Derivatives, Orders, Problem
from torchtrg.runtime import memory
from torchtrg.schemes import Scheme
from torchtrg.schemes.shared.base import Progress
from torchtrg.schemes.shared.fixed_point import Trail
from torchtrg.schemes.shared.lattice import stand_in
from torchtrg.schemes.shared.state import Record
from torchtrg.studies import catalog
from torchtrg.studies.files.results import Row
from torchtrg.studies.files.results_file import blank_row
from torchtrg.studies.study import Point, Study

# Backprop stores about this many numbers in a run of several seconds on a laptop.
_LONG_RUN_ENTRIES = 1e7
POINT_FAILURES = (
    ArithmeticError,
    ValueError,
    MemoryError,
    torch.OutOfMemoryError,
    torch.linalg.LinAlgError,
)
"""These concern one point alone. Others, such as a full disk or a lost process, end a scan."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C has ended a run to an accuracy. It carries the best row so far, and its record."""


def evaluate(
    study: Study,
    point: Point,
    *,
    saved: Passes | None = None,
    trail: Trail | None = None,
    distributed: bool = False,
    progress: Progress | None = None,
) -> tuple[Row, Record]:
    """The point's row, with any doubts about it as its message.

    `trail` holds the last run of a scheme that iterates, to start from, and takes this one.
    """
    began = time.perf_counter()
    with _messages() as messages, memory.named_shortage():
        problem = replace(study.problem(point, distributed=distributed), progress=progress)
        names, is_interrupted = study.observables_of(problem), False
        if study.target is None:
            problem = replace(problem, scheme=problem.scheme.with_options(trail=trail))
            found = measure(problem, names, _method(point["method"], saved))
            cells = _cells(found, problem.scheme, found.record)
            record = found.record
        else:
            method = METHODS.get(point["method"], by_what_fits)
            best = pursue(problem, names, study.target, study.routes(point), method)
            cells, record, is_interrupted = (
                _cells_with_bars(best),
                best.best.values.record,
                best.interrupted,
            )
    row = blank_row(study, point) | cells
    row |= {
        "seconds": time.perf_counter() - began,
        "status": "ok",
        "message": ". ".join(dict.fromkeys(map(str, messages))) or None,
    }
    if is_interrupted:
        raise Interrupted(row, record)
    return row, record


@contextmanager
def _messages() -> Iterator[list[str]]:
    """Our doubts, and what solvers and models warn of. The caller gets those warnings too."""
    try:
        with warnings.catch_warnings(record=True) as caught, checks.collected() as messages:
            warnings.simplefilter("always", AccuracyWarning)
            yield messages
    finally:
        for w in {str(w.message): w for w in caught}.values():
            if issubclass(w.category, UserWarning | RuntimeWarning):
                messages.append(" ".join(str(w.message).split()))
            if not issubclass(w.category, AccuracyWarning):
                warnings.warn_explicit(w.message, w.category, w.filename, w.lineno)


def _cells(found: Mapping[str, Tensor], scheme: Scheme, record: Record) -> Row:
    return {name: value.item() + 0.0 for name, value in found.items()} | {
        "discarded": record.discarded,
        "loss": scheme.loss(record),
        "gap": min((step.gap for step in record.lasting), default=1.0),
    }


def _cells_with_bars(found: Convergence) -> Row:
    scheme = found.best.scheme
    cells = _cells(found, scheme, found.best.values.record)
    for name, bar in found.uncertainty.items():
        cells[f"{name}_uncertainty"] = bar.item() if bar.isfinite() else None
    cells["scheme"], cells["truncator"] = catalog.names_of(scheme)
    return cells | {"bond_dim": scheme.bond_dim, "converged": found.converged}


def _method(name: str, saved: Passes | None) -> Method:
    """Backprop is quickest. Forward mode needs less memory, and can stop and go on."""
    forward = partial(by_forward_mode, saved=saved)

    def auto(problem: Problem, orders: Orders) -> Derivatives:
        if problem.scheme.step_count(stand_in(problem.shape)) is None:
            is_long = saved is not None  # no telling how long, so let it be saved
        else:
            is_long = stored_entries(problem) > _LONG_RUN_ENTRIES
        resumes = saved is not None and saved.states
        return (forward if is_long or resumes or not orders else by_backprop)(problem, orders)

    methods: dict[str, Method] = {**METHODS, "forward": forward, "auto": auto}
    return methods[name]


def failed_row(study: Study, point: Point, error: BaseException, seconds: float) -> Row:
    reason = " ".join(str(error).split()) or type(error).__name__
    row = blank_row(study, point) | {"seconds": seconds, "status": "failed", "message": reason}
    return row | dict.fromkeys(name for name in study.inputs if name not in study.identifying)
