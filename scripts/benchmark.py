"""Print the tables of the manual. Compare figures only within one run."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import click
import torch
from benchmarks.accuracy import binder, methods, uncertainties
from benchmarks.bars import deadlines, error_bars, targets
from benchmarks.clusters import clusters, finite, loop_expansions, orders
from benchmarks.devices import busy, crossover, host, launches, sweeps
from benchmarks.fields import fields
from benchmarks.infinite import cubic, currents, onset, plane
from benchmarks.large import cases, large
from benchmarks.loop_tnr import loop_tnr
from benchmarks.processes import processes
from benchmarks.schemes import scaling, schemes
from benchmarks.spectra import spectra, transitions
from benchmarks.steps import derivatives, small, steps
from benchmarks.tools import Rows
from benchmarks.tucker import tucker

from torchtrg.studies.catalog import find_device

SECTIONS: dict[str, Callable[[str], Rows]] = {
    section.__name__: section
    for section in (
        steps,
        small,
        derivatives,
        schemes,
        scaling,
        loop_tnr,
        tucker,
        processes,
        busy,
        launches,
        sweeps,
        crossover,
        host,
        large,
        methods,
        binder,
        uncertainties,
        error_bars,
        targets,
        deadlines,
        spectra,
        transitions,
        plane,
        cubic,
        onset,
        currents,
        clusters,
        finite,
        orders,
        loop_expansions,
        fields,
    )
}


@click.command(help=__doc__)
@click.argument("sections", nargs=-1, type=click.Choice(list(SECTIONS)))
@click.option("--device", default="cpu", show_default=True)
@click.option(
    "--case",
    "only",
    multiple=True,
    type=click.Choice(list(cases())),
    help="Of the section `large`.",
)
def main(sections: tuple[str, ...], device: str, only: tuple[str, ...]) -> None:
    print(f"torch {torch.__version__} on {find_device(device)}, {torch.get_num_threads()} threads")
    for name in sections or SECTIONS:
        print(f"\n## {name}\n\n{SECTIONS[name].__doc__}\n")
        rows = (partial(large, only=only) if name == "large" else SECTIONS[name])(device)
        for number, row in enumerate(rows):
            print("| " + " | ".join(row) + " |", flush=True)
            if number == 0:
                print("|---" * len(row) + "|")


if __name__ == "__main__":
    main()
