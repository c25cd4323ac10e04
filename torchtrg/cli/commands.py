"""The commands. Each is a thin layer over the Python function of the same name."""

from __future__ import annotations

import dataclasses
import json
import math
from pathlib import Path
from typing import Any

import click

import torchtrg
from torchtrg import checks, studies
from torchtrg.cli.display import (
    cell,
    described,
    progress_bar,
    say,
    show_results,
    show_table,
    warnings_as_lines,
)
from torchtrg.cli.options import make_study, study_options
from torchtrg.studies import Results, Study, values
from torchtrg.studies.compare import reference_name
from torchtrg.studies.evaluate import evaluate
from torchtrg.studies.files.versions import outdated_rows
from torchtrg.studies.plots import plot_errors
from torchtrg.studies.ranks import is_leader, joined
from torchtrg.studies.scan import SHARES
from torchtrg.studies.study import Point

_FILE = click.Path(dir_okay=False, path_type=Path)
_RECOMPUTE = click.option(
    "--recompute", is_flag=True, help="Compute again the rows that an outdated version wrote."
)
_SOME_FAILED = 3
_INTERRUPTED = 130
_MOST_MESSAGES = 10


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            with warnings_as_lines():
                return super().invoke(ctx)
        except (click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except KeyboardInterrupt:
            say("Interrupted. A scan goes on from here if you run it again.", err=True)
            ctx.exit(_INTERRUPTED)
        except (
            ValueError,
            TypeError,
            ArithmeticError,
            MemoryError,
            OSError,
            RuntimeError,
        ) as error:
            if ctx.params["traceback"]:
                raise
            raise click.ClickException(str(error)) from error


@click.group(cls=_Commands)
@click.version_option(torchtrg.__version__)
@click.option("--traceback", is_flag=True, help="Show where an error came from.")
def main(traceback: bool) -> None:
    """ln Z and its derivatives for lattice models, by the tensor renormalization group.

    MODEL is ising, o2, potts, clock, phi4 or six_vertex; a file.py[:Class] with your own model; a
    .npy, .npz or .pt file with a site tensor; or a study as a .toml file.
    """


@main.command()
@study_options()
@click.option(
    "--record", is_flag=True, help="Show the ranks, discarded weight and gap of each step."
)
def run(as_json: bool, record: bool, **options: Any) -> None:
    """Compute the observables at one point."""
    study = make_study(fallback={"method": "backprop"}, **options)
    point = _only_point(study)
    if not as_json:
        say(f"{described(study, point)}\n")
    with joined(study.device), progress_bar("running") as progress:
        row, steps = evaluate(study, point, distributed=True, progress=progress)
    if as_json:
        say(json.dumps(row | {"record": list(map(dataclasses.asdict, steps))}, default=repr))
    else:
        names = [*study.observables, "discarded", "seconds"]
        show_table(["per site", "value"], ([name, cell(name, row[name])] for name in names))
        if record:
            say(f"\n{steps}")
    if row["message"]:
        say(f"Warning: {row['message']}", err=True)


@main.command()
@study_options()
@click.option("--out", type=_FILE, help="The results, as .csv or .json. Run again to resume.")
@click.option(
    "--share",
    type=click.Choice(SHARES),
    default="auto",
    help="What torchrun's processes share out.",
)
@_RECOMPUTE
def scan(as_json: bool, share: str, recompute: bool, **options: Any) -> None:
    """Compute every combination of the values given, as lists a,b,c or ranges start:stop:count."""
    study = make_study(fallback={}, **options)
    with progress_bar("scanning") as progress:
        results = studies.scan(study, share=share, recompute=recompute, progress=progress)
    if as_json:
        say(results.to_json())
    elif len(study.bond_dims) > 1:
        _show_estimates(results)
    else:
        show_results(results, [*results.observables, "discarded", "seconds"])
    _report_trouble(results)


@main.command()
@click.argument("results", type=_FILE)
@click.option("--out", type=_FILE, help="Write the estimates to a new .csv or .json file.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON instead of a table.")
def estimate(results: Path, out: Path | None, as_json: bool) -> None:
    """Give each observable an uncertainty from its convergence in the bond dimension."""
    found = studies.read_results(results)
    if out is not None:
        if out.exists():
            raise ValueError(f"{out} exists; choose another name, or delete it first")
        studies.estimate(found).save(out)
    if as_json:
        say(studies.estimate(found).to_json())
    else:
        _show_estimates(found)
    _report_messages(found)
    checks.warn(outdated_rows(found.rows))


@main.command()
@click.argument("results", type=_FILE)
@click.option("--x", help="The column on the horizontal axis.  [default: the one with most values]")
@click.option("--y", help="The observables to draw.  [default: all]")
@click.option(
    "--out", type=_FILE, help="A .png or .pdf file.  [default: both, named after RESULTS]"
)
def plot(results: Path, x: str | None, y: str | None, out: Path | None) -> None:
    """Draw a results file, with error bars and exact curves where they are known."""
    for path in studies.plot(results, out or results.with_suffix(""), x=x, y=y):
        say(str(path))


@main.command()
@study_options()
@click.option("--out", type=_FILE, help="Keep the runs in this .csv or .json file, to resume.")
@click.option(
    "--plot",
    "figure",
    type=_FILE,
    default="compare",
    show_default=True,
    help="A .png or .pdf file; both without an ending.",
)
@_RECOMPUTE
def compare(as_json: bool, figure: Path, recompute: bool, **options: Any) -> None:
    """Compare the error and cost of several truncators, schemes, bond dimensions and methods."""
    fallback = {"method": "backprop", "observables": "ln_z"}
    usual = make_study(fallback=fallback, **options).bond_dims[0]
    ladder = sorted({math.ceil(usual * quarter / 4) for quarter in (1, 2, 3, 4)})
    study = make_study(fallback=fallback | {"bond_dim": ladder}, **options)
    with progress_bar("comparing") as progress:
        results = studies.compare(study, recompute=recompute, progress=progress)
    if as_json:
        say(results.to_json())
    else:
        show_results(results, [*_each_with(results, "error"), "seconds"])
        for name in results.observables:
            say(f"The errors of {name} are relative to {reference_name(results, name)}.")
    if is_leader() and len(results.failed) < len(results.rows):
        say("Wrote " + " and ".join(map(str, plot_errors(results, figure))), err=True)
    _report_trouble(results)


@main.command()
@study_options("shape", "observables", "method", "order")
@click.option(
    "--between", required=True, metavar="LOW:HIGH", help="An interval that holds the transition."
)
@click.option("--coupling", default="beta", show_default=True, help="The coupling to vary.")
@click.option("--dim", type=click.IntRange(min=2), default=2, show_default=True)
@click.option("--width", type=float, default=1e-6, show_default=True, help="Of the final bracket.")
def critical(
    as_json: bool, between: str, coupling: str, dim: int, width: float, **options: Any
) -> None:
    """Bracket a phase transition, by bisection on the Gu-Wen ratio or on the magnetization."""
    ends = [values.number(end).real for end in between.replace(",", ":").split(":")]
    if len(ends) != 2:
        raise ValueError(f"--between takes LOW:HIGH, not {between!r}")
    options |= {coupling: ends[0], "shape": [[math.inf] * dim], "observables": "ln_z"}
    study = make_study(fallback={}, **options)
    problem = study.problem(_only_point(study), distributed=True)
    with joined(study.device), progress_bar("bisecting") as progress:
        found = torchtrg.critical(
            problem.model,
            problem.scheme,
            (ends[0], ends[1]),
            coupling=coupling,
            width=width,
            progress=progress,
        )
    if as_json:
        say(json.dumps({"coupling": coupling, "value": found.value} | dataclasses.asdict(found)))
    else:
        say(f"{found.low:.10g} < {coupling}_c < {found.high:.10g} at D = {study.bond_dims[0]}")
        say("The truncation shifts the transition; another bond dimension shows by how much.")


@main.command()
@study_options("observables", "method", "order", "truncator")
@click.option("--distances", required=True, help="Whole numbers, like 1,2,10 or 0:20:21.")
@click.option("--direction", type=int, default=0, show_default=True, help="Counted from 0.")
def correlator(as_json: bool, distances: str, direction: int, **options: Any) -> None:
    """Compute <s_0 s_r> within a layer of an infinite lattice."""
    steps: list[Any] = list(map(values.whole_if_possible, values.numbers_or_ranges(distances)))
    is_cubic = options["shape"] and values.shape(options["shape"]) == (math.inf,) * 3
    fallback = {"scheme": "boundary_peps" if is_cubic else "ctmrg"}
    study = make_study(fallback=fallback, observables="ln_z", **options)
    problem = study.problem(point := _only_point(study))
    with progress_bar("running") as progress:
        arguments = problem.model, problem.scheme, problem.shape
        found = torchtrg.correlator(
            *arguments, steps, direction=direction, progress=progress
        ).tolist()
    if as_json:
        say(
            json.dumps(
                {"direction": direction, "distances": steps, "correlator": found}, default=repr
            )
        )
    else:
        say(f"{described(study, point)}\n")
        rows = ([str(r), cell("correlator", value)] for r, value in zip(steps, found, strict=True))
        show_table(["distance", "correlator"], rows)


def _only_point(study: Study) -> Point:
    if len(study) > 1:
        raise ValueError(
            f"these values make {len(study)} points; give one of each, or use `torchtrg scan`"
        )
    return next(iter(study))


def _each_with(results: Results, suffix: str) -> list[str]:
    return [column for name in results.observables for column in (name, f"{name}_{suffix}")]


def _show_estimates(results: Results) -> None:
    show_results(studies.estimate(results), _each_with(results, "uncertainty"))


def _report_messages(results: Results) -> None:
    noted = results.failed + [
        row for row in results.rows if row["message"] and row["status"] == "ok"
    ]
    for row in noted[:_MOST_MESSAGES]:
        point = " ".join(f"{name}={row[name]}" for name in results.inputs)
        say(
            f"{'Failed' if row['status'] == 'failed' else 'Warning'} at {point}: {row['message']}",
            err=True,
        )
    if len(noted) > _MOST_MESSAGES:
        say(f"... and {len(noted) - _MOST_MESSAGES:,} more, in the column `message`", err=True)


def _report_trouble(results: Results) -> None:
    _report_messages(results)
    if results.failed:
        say(f"{len(results.failed)} of {len(results.rows)} points failed.", err=True)
        click.get_current_context().exit(_SOME_FAILED)
