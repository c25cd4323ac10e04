"""Compare every scheme with exact transfer matrices, on more random models than the tests draw."""

from __future__ import annotations

import importlib
import sys
from pathlib import Path

import click

SUPPORT = Path(__file__).parent.parent / "tests" / "support"


@click.command(help=__doc__)
@click.option("--first", default=0, show_default=True, help="The first seed.")
@click.option("--count", default=2000, show_default=True)
@click.option("--infinite", is_flag=True, help="Compare CTMRG with endless strips instead.")
@click.option("--fermions", is_flag=True, help="Draw fermionic tensors and actions instead.")
def main(first: int, count: int, infinite: bool, fermions: bool) -> None:
    sys.path.insert(0, str(SUPPORT))
    module = importlib.import_module("fermions" if fermions else "random_models")
    outcomes = module.infinite_outcomes if infinite and not fermions else module.outcomes
    runs, wrong, flagged, needless = 0, 0, set(), 0
    for seed in range(first, first + count):
        for outcome in outcomes(seed):
            runs, wrong = runs + 1, wrong + outcome.is_silently_wrong
            if outcome.flag:
                flagged.add(seed)
                needless += max(outcome.errors) < 0.1
            if outcome.flag or outcome.is_silently_wrong:
                print("flagged:" if outcome.flag else "WRONG:  ", outcome, flush=True)
    print(
        f"{count} models, {runs} runs: {wrong} silently wrong; {len(flagged)} models flagged, "
        f"with {needless} runs that were within a tenth of the tolerances"
    )
    sys.exit(bool(wrong))


if __name__ == "__main__":
    main()
