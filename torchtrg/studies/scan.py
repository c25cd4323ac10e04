"""Computing all the points of a study, resumably, on one process or many."""

import os
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

from torchtrg import checks
from torchtrg.diagnostics import report
from torchtrg.schemes.protocol import Progress, Solution
from torchtrg.studies.evaluate import POINT_FAILURES, evaluate, failed_row
from torchtrg.studies.files.checkpoint import Checkpoint
from torchtrg.studies.files.results import Results, Row
from torchtrg.studies.files.results_file import ResultsFile, blank_row, open_results
from torchtrg.studies.files.versions import VERSIONS, is_outdated, outdated_rows
from torchtrg.studies.ranks import Ranks, joined
from torchtrg.studies.study import NUMERICS, Point, Study

SHARES = ("auto", "points", "slices")


def scan(
    study: Study,
    out: str | os.PathLike[str] | None = None,
    *,
    share: str = "auto",
    recompute: bool = False,
    progress: Callable[[float, int], None] | None = None,
) -> Results:
    """Compute the points of a study that the file `out` lacks, and return all of them.

    A point that fails is recorded with its reason, and tried again by the next scan. A check that a
    point fails goes into its column `message`. A scheme that finds a fixed point starts each point
    from the solution of the one before it.

    Args:
        study: The points.
        out: A .csv or .json file to write, or to resume. By default the study's own, if any.
        share: What the processes of `torchrun` share out: "points", or the "slices" of each run.
            "auto" takes points if there are enough for all.
        recompute: Compute again the rows of a version that later ones have corrected.
        progress: Called with the points done, in fractions, and the points to do.

    Raises:
        ValueError: The file comes from other settings, or is no results file. It is left as it is.
        RuntimeError: Another scan is writing the file.

    Warns:
        AccuracyWarning: Some rows come from a version that later ones have corrected.
    """
    checks.known("share", share, SHARES)
    if share == "slices" and study.target is not None:
        raise ValueError("with rtol or max_seconds, processes share points alone; leave share out")
    path = study.out if out is None else Path(out)
    path = path and path.resolve()
    with joined(study.device) as ranks, ExitStack() as stack:
        file = ResultsFile(study, None)

        def pending() -> list[int]:
            nonlocal file
            file = stack.enter_context(open_results(study, path, recompute))
            return [number for number, point in enumerate(study) if not file.has(point)]

        todo = set(ranks.from_leader(pending))
        together = share == "slices" or (share == "auto" and len(study) < ranks.size)
        together = together and study.target is None
        width = 1 if together else ranks.size
        points = (point for number, point in enumerate(study) if number in todo)

        solutions: dict[tuple[object, ...], Solution | None] = {}

        def row_of(point: Point, progress: Progress) -> Row:
            kind = tuple(point.get(name) for name in ("model", "shape", *NUMERICS))
            arguments = study, point, path, ranks, together, recompute, progress
            row, solutions[kind] = _row(*arguments, solutions.get(kind))
            return row

        def show(done: int, step: int, steps: int) -> None:
            if progress is not None:
                progress(min(done + width * step / max(steps, 1), len(todo)), len(todo))

        for done in range(0, len(todo), width):
            batch = [point for _, point in zip(range(width), points, strict=False)]
            mine = batch[ranks.rank % width :][:1]
            own = [row_of(point, partial(show, done)) for point in mine]
            rows = own if together else [row for part in ranks.gather(own) for row in part]
            for point, row in zip(batch, rows, strict=True) if ranks.leads else ():
                file.add(row)
                if path is not None:
                    Checkpoint(path, blank_row(study, point)).remove()
            show(done, 1, 1)
        results = ranks.from_leader(file.results)
    report(outdated_rows(results.rows))
    return replace(results, schemes={name: each.kind for name, each in study.schemes.items()})


def _row(
    study: Study,
    point: Point,
    path: Path | None,
    ranks: Ranks,
    together: bool,
    recompute: bool,
    progress: Progress,
    start: Solution | None,
) -> tuple[Row, Solution | None]:
    """The row of a point, and the solution for the next one to start from."""
    began, saved, earlier = time.perf_counter(), None, 0.0
    begun = {"versions": VERSIONS}
    if path is not None:
        checkpoint = Checkpoint(path, blank_row(study, point))
        saved = checkpoint.passes(
            study.scheme(point), study.device, ranks.leads or not together, recompute
        )
        earlier = checkpoint.seconds
        begun = {"versions": checkpoint.versions}
        steps = [len(series.state.record) for series in saved.states.values()]
        if together and any(other != steps for other in ranks.gather(steps)):
            raise RuntimeError(
                f"the processes see different {checkpoint.path}; use a shared folder"
            )
    try:
        with ranks.in_step(together):
            row, run = evaluate(
                study, point, saved=saved, start=start, distributed=together, progress=progress
            )
    except POINT_FAILURES as error:
        return failed_row(study, point, error, time.perf_counter() - began), start
    if is_outdated(begun):  # such a run is no better than the version that began it
        row |= begun
    return row | {"seconds": row["seconds"] + earlier}, run.solution
