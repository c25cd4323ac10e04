"""Computing one point of a study."""

from __future__ import annotations

import time
import warnings
from dataclasses import replace
from functools import partial

import torch

from torchtrg.checks import AccuracyWarning
from torchtrg.measure.backprop import by_backprop
from torchtrg.measure.forward_mode import Passes, by_forward_mode
from torchtrg.measure.observables import METHODS, Method, measure
from torchtrg.measure.problem import Derivatives, Orders, Problem
from torchtrg.schemes.shared.base import Progress
from torchtrg.schemes.shared.fixed_point import Trail
from torchtrg.schemes.shared.lattice import stand_in
from torchtrg.schemes.shared.state import Record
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
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        problem = replace(study.problem(point, distributed=distributed), progress=progress)
        problem = replace(problem, scheme=problem.scheme.with_options(trail=trail))
        found = measure(problem, study.observables_of(problem), _method(point["method"], saved))
    doubts = (str(w.message) for w in caught if issubclass(w.category, AccuracyWarning))
    row = blank_row(study, point) | {name: value.item() + 0.0 for name, value in found.items()}
    row |= {
        "discarded": found.record.discarded,
        "gap": min((step.gap for step in found.record.lasting), default=1.0),
        "seconds": time.perf_counter() - began,
        "status": "ok",
        "message": ". ".join(dict.fromkeys(doubts)) or None,
    }
    return row, found.record


def _method(name: str, saved: Passes | None) -> Method:
    """Backprop is quickest. Forward mode needs less memory, and can stop and go on."""
    forward = partial(by_forward_mode, saved=saved)

    def auto(problem: Problem, orders: Orders) -> Derivatives:
        scheme = problem.scheme
        sizes, sides = scheme.site_of(problem.model).sizes, stand_in(problem.shape)
        if scheme.step_count(sides) is None:  # no telling how long, so let it be saved
            is_long = saved is not None
        else:
            is_long = scheme.entries(sizes, sides, scheme.limits(sides))[1] > _LONG_RUN_ENTRIES
        resumes = saved is not None and saved.states
        return (forward if is_long or resumes or not orders else by_backprop)(problem, orders)

    methods: dict[str, Method] = {**METHODS, "forward": forward, "auto": auto}
    return methods[name]


def failed_row(study: Study, point: Point, error: BaseException, seconds: float) -> Row:
    reason = " ".join(str(error).split()) or type(error).__name__
    return blank_row(study, point) | {"seconds": seconds, "status": "failed", "message": reason}
