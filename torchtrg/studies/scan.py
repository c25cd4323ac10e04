"""Computing all the points of a study, resumably, on one process or many."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from torchtrg import checks
from torchtrg.schemes.base import Progress
from torchtrg.studies.checkpoint import Checkpoint
from torchtrg.studies.evaluate import POINT_FAILURES, evaluate, failed_row
from torchtrg.studies.ledger import Ledger, blank_row, open_ledger
from torchtrg.studies.results import Results, Row
from torchtrg.studies.study import Point, Study
from torchtrg.studies.team import Team, joined
from torchtrg.studies.versions import is_outdated, outdated_rows

SHARES = ("auto", "points", "slices")


def scan(
    study: Study,
    out: str | os.PathLike[str] | None = None,
    *,
    share: str = "auto",
    recompute: bool = False,
    progress: Callable[[float, int], None] | None = None,
) -> Results:
    """Compute the points that the file `out` lacks, and return all of them.

    A point that fails is recorded with its reason, and tried again by the next scan.

    share: what the processes of `torchrun` share out: "points", or the "slices" of each run;
        "auto" takes points if there are enough for all.
    recompute: compute again the rows of a version that later ones have corrected. Otherwise they
        are kept, with an `AccuracyWarning`.
    progress: called with the points done, in fractions, and the points to do.
    """
    checks.known("share", share, SHARES)
    path = study.out if out is None else Path(out)
    path = path and path.resolve()
    with joined(study.device) as team, ExitStack() as stack:
        ledger = Ledger(study, None)

        def pending() -> list[int]:
            nonlocal ledger
            ledger = stack.enter_context(open_ledger(study, path, recompute))
            return [number for number, point in enumerate(study) if not ledger.has(point)]

        todo = set(team.from_leader(pending))
        together = share == "slices" or (share == "auto" and len(study) < team.size)
        width = 1 if together else team.size
        points = (point for number, point in enumerate(study) if number in todo)

        def report(done: int, step: int, steps: int) -> None:
            if progress is not None:
                progress(min(done + width * step / max(steps, 1), len(todo)), len(todo))

        for done in range(0, len(todo), width):
            batch = [point for _, point in zip(range(width), points, strict=False)]
            mine = batch[team.rank % width :][:1]
            own = [
                _row(study, p, path, team, together, recompute, partial(report, done)) for p in mine
            ]
            rows = own if together else [row for part in team.gather(own) for row in part]
            for point, row in zip(batch, rows, strict=True) if team.leads else ():
                ledger.add(row)
                if path is not None:
                    Checkpoint(path, blank_row(study, point)).remove()
            report(done, 1, 1)
        results = team.from_leader(ledger.results)
    checks.warn(outdated_rows(results.rows))
    return results


def _row(
    study: Study,
    point: Point,
    path: Path | None,
    team: Team,
    together: bool,
    recompute: bool,
    progress: Progress,
) -> Row:
    began, journal, earlier = time.perf_counter(), None, 0.0
    begun: Row = {}
    if path is not None:
        checkpoint = Checkpoint(path, blank_row(study, point))
        journal = checkpoint.journal(study.device, team.leads or not together, recompute)
        earlier = checkpoint.seconds
        begun = {"versions": checkpoint.versions}
        steps = [len(jet.state.record) for jet in journal.jets.values()]
        if together and any(other != steps for other in team.gather(steps)):
            raise RuntimeError(
                f"the processes see different {checkpoint.path}; use a shared folder"
            )
    try:
        row, _ = evaluate(study, point, journal=journal, distributed=together, progress=progress)
    except POINT_FAILURES as error:
        return failed_row(study, point, error, time.perf_counter() - began)
    # A run that an outdated version began is no better than that version.
    row |= begun if begun and is_outdated(begun) else {}
    return row | {"seconds": row["seconds"] + earlier}
