"""Compare the error bars of `converge` with the truth, on seeded draws from all models.

It exits with 1 unless 93% of the values that have a bar lie within it, and no converged value lies
beyond 5 bars. A seed fixes a call, but not its result, since `converge` plans by the clock.
"""

from __future__ import annotations

import importlib
import itertools
import json
import math
import multiprocessing
import sys
from collections.abc import Iterator
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, TextIO

import click
import torch

sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "support"))
drawn, scoring = map(importlib.import_module, ("drawn", "drawn.scores"))

# A miss beyond this many bars is listed.
LISTED = 3
# A call is given up, and counted as an exception, after this many times --seconds.
PATIENCE = 10
LEGEND = """\
within: of the values with a bar. worst: of the converged values, in bars.
flagged: of the values that are in fact within rtol. exceptions: calls that gave no values."""


def cases(first_seed: int, values: int, families: tuple[str, ...]) -> Iterator[Any]:
    """Whole cases, until they ask for so many values."""
    for seed in itertools.count(first_seed):
        if values <= 0:
            return
        if not families or drawn.family_of(seed) in families:
            yield (case := drawn.draw(seed))
            values -= len(case.truths)


def scored(todo: list[Any], seconds: float, jobs: int) -> Iterator[list[Any]]:
    score = partial(scoring.scored, max_seconds=seconds, patience=PATIENCE * max(seconds, 1))
    if jobs == 1:
        torch.set_num_threads(1)
        yield from map(score, todo)
        return
    with multiprocessing.get_context("spawn").Pool(jobs, torch.set_num_threads, (1,)) as pool:
        yield from pool.imap_unordered(score, todo)


def as_json(score: Any) -> str:
    """JSON has no inf or nan, so they become null."""
    fields = asdict(score) | {"bars": score.bars if score.has_bar else None}
    lost = [name for name, x in fields.items() if isinstance(x, float) and not math.isfinite(x)]
    return json.dumps(fields | dict.fromkeys(lost))


def row(title: str, scores: list[Any]) -> str:
    found = scoring.Summary.of(scores)
    within, no_bar, flagged = (
        "-" if math.isnan(share) else f"{share:.1%}"
        for share in (found.within, found.no_bar, found.flagged)
    )
    worst = f"{found.worst:.2g}" if found.converged else "-"
    return columns(
        title, found.values, within, no_bar, found.converged, worst, flagged, found.exceptions
    )


def columns(title: str, *cells: object) -> str:
    return f"{title:21}" + "".join(f"{cell:>11}" for cell in cells)


def report(scores: list[Any]) -> Iterator[str]:
    yield columns(
        "family", "values", "within", "no bar", "converged", "worst", "flagged", "exceptions"
    )
    for family in drawn.FAMILIES:
        if members := [score for score in scores if score.family == family]:
            yield row(family, members)
    yield row("all", scores)
    yield LEGEND
    misses = [score for score in scores if score.has_bar and score.bars > LISTED]
    for score in sorted(misses, key=lambda score: -score.bars):
        state = ", ".join([score.scheme, *["converged"] * score.converged, *score.codes])
        yield (
            f"\nseed {score.seed} ({score.family}): {score.name} is {score.bars:.3g} bars off"
            f"\n  {score.value:.15g} +- {score.bar:.2g} ({state})"
            f"\n  {score.truth:.15g} +- {score.truth_error:.2g} is true\n  {score.description}"
        )
    for score in {score.seed: score for score in scores if score.exception}.values():
        yield f"\nseed {score.seed} ({score.family}): {score.exception}\n  {score.description}"


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--values", default=1000, type=click.IntRange(1), help="How many to ask for.")
@click.option("--first-seed", default=0, type=click.IntRange(0))
@click.option(
    "--seconds", default=4.0, type=click.FloatRange(0, min_open=True), help="For each call."
)
@click.option(
    "--family", multiple=True, type=click.Choice(list(drawn.FAMILIES)), help="May be repeated."
)
@click.option("--jobs", default=1, type=click.IntRange(1), help="Processes, of one thread each.")
@click.option("--out", type=click.File("a", lazy=False), help="Append a JSON line for each value.")
def main(
    values: int,
    first_seed: int,
    seconds: float,
    family: tuple[str, ...],
    jobs: int,
    out: TextIO | None,
) -> None:
    # The truths come first, so that they take no time from a run that watches the clock.
    todo, scores = list(cases(first_seed, values, family)), []
    with click.progressbar(scored(todo, seconds, jobs), len(todo), file=sys.stderr) as calls:
        for found in calls:
            scores += found
            if out:
                print(*map(as_json, found), sep="\n", file=out, flush=True)
    print(*report(scores), sep="\n")
    is_met = scoring.Summary.of(scores).meets_goal
    print(f"\nThe goal is {'met' if is_met else 'missed'}.")
    sys.exit(not is_met)


if __name__ == "__main__":
    main()
