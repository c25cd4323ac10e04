"""Computing one point of a study."""

from __future__ import annotations

import time
import warnings
from dataclasses import replace
from functools import partial

import torch

from torchtrg.checks import AccuracyWarning
from torchtrg.measure.observables import METHODS, measure
from torchtrg.measure.taylor import Journal, by_forward_mode
from torchtrg.schemes.base import Progress
from torchtrg.schemes.state import Record
from torchtrg.studies.ledger import blank_row
from torchtrg.studies.results import Row
from torchtrg.studies.study import Point, Study

POINT_FAILURES = (
    ArithmeticError,
    ValueError,
    MemoryError,
    torch.OutOfMemoryError,
    torch.linalg.LinAlgError,  # type: ignore[attr-defined]
)
"""What concerns one point alone. Anything else, such as a full disk or a lost process, ends a scan."""


def evaluate(
    study: Study,
    point: Point,
    *,
    journal: Journal | None = None,
    distributed: bool = False,
    progress: Progress | None = None,
) -> tuple[Row, Record]:
    """The point's row, with any doubts about it as its message."""
    began, differentiate = time.perf_counter(), METHODS[point["method"]]
    if differentiate is by_forward_mode:
        differentiate = partial(by_forward_mode, journal=journal)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        problem = replace(study.problem(point, distributed=distributed), progress=progress)
        found = measure(problem, study.observables, differentiate)
    doubts = (str(w.message) for w in caught if issubclass(w.category, AccuracyWarning))
    row = blank_row(study, point) | {name: value.item() + 0.0 for name, value in found.items()}
    row |= {
        "discarded": found.record.discarded,
        "gap": min((step.gap for step in found.record), default=1.0),
        "seconds": time.perf_counter() - began,
        "status": "ok",
        "message": ". ".join(dict.fromkeys(doubts)) or None,
    }
    return row, found.record


def failed_row(study: Study, point: Point, error: BaseException, seconds: float) -> Row:
    reason = " ".join(str(error).split()) or type(error).__name__
    return blank_row(study, point) | {"seconds": seconds, "status": "failed", "message": reason}
