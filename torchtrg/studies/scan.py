"""Computing all the points of a study, resumably, on one process or many."""

import os
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

from torchtrg import checks
from torchtrg.diagnostics import report
from torchtrg.measure.forward_mode import Passes
from torchtrg.measure.problem import RUN_FAILURES
from torchtrg.notebook import progress_shown
from torchtrg.schemes.protocol import Progress, Solution
from torchtrg.studies.evaluate import evaluate, failed_row
from torchtrg.studies.files.checkpoint import Checkpoint
from torchtrg.studies.files.results import Results, Row
from torchtrg.studies.files.results_file import ResultsFile, blank_row
from torchtrg.studies.files.versions import outdated_rows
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
        file = ResultsFile(study, path, recompute)
        progress = stack.enter_context(progress_shown("scan", progress))

        def pending() -> list[int]:
            stack.enter_context(file.opened())
            return [number for number, point in enumerate(study) if not file.has(point)]

        todo = set(ranks.from_leader(pending))
        together = share == "slices" or (share == "auto" and len(study) < ranks.size)
        together = together and study.target is None
        width = 1 if together else ranks.size
        points = (point for number, point in enumerate(study) if number in todo)
        worker = _Worker(file, ranks, together)

        def show(done: int, step: int, steps: int) -> None:
            if progress is not None:
                progress(min(done + width * step / max(steps, 1), len(todo)), len(todo))

        for done in range(0, len(todo), width):
            batch = list(islice(points, width))
            mine = batch[ranks.rank % width :][:1]
            own = [worker.row(point, partial(show, done)) for point in mine]
            rows = own if together else [row for part in ranks.gather(own) for row in part]
            for point, row in zip(batch, rows, strict=True) if ranks.leads else ():
                file.add(row)
                if path is not None:
                    Checkpoint(path, blank_row(study, point)).remove()
            show(done, 1, 1)
        results = ranks.from_leader(file.results)
    report(outdated_rows(results.rows))
    return replace(results, schemes={name: each.kind for name, each in study.schemes.items()})


class _Worker:
    """Computes the points of one process, or with all the others if they work `together`."""

    def __init__(self, file: ResultsFile, ranks: Ranks, together: bool) -> None:
        self.file, self.study, self.ranks, self.together = file, file.study, ranks, together
        self.solutions: dict[tuple[object, ...], Solution | None] = {}

    def row(self, point: Point, progress: Progress) -> Row:
        """It goes on from its checkpoint, or starts from the solution of the last like point."""
        study, path, began = self.study, self.file.path, time.perf_counter()
        kind = tuple(point.get(name) for name in ("model", "shape", *NUMERICS))
        checkpoint = Checkpoint(path, blank_row(study, point)) if path else None
        saved = self._passes(checkpoint, point) if checkpoint else None
        run_point = partial(evaluate, study, point, distributed=self.together, progress=progress)
        try:
            with self.ranks.in_step(self.together):
                row, run = run_point(saved=saved, start=self.solutions.get(kind))
        except RUN_FAILURES as error:
            return failed_row(study, point, error, time.perf_counter() - began)
        self.solutions[kind] = run.solution
        return checkpoint.with_past(row) if checkpoint else row

    def _passes(self, checkpoint: Checkpoint, point: Point) -> Passes:
        scheme, writes = self.study.scheme(point), self.ranks.leads or not self.together
        saved = checkpoint.passes(scheme, self.study.device, writes, self.file.recompute)
        steps = [len(series.state.record) for series in saved.states.values()]
        if self.together and any(other != steps for other in self.ranks.gather(steps)):
            raise RuntimeError(
                f"the processes see different {checkpoint.path}; use a shared folder"
            )
        return saved
