"""Tables and progress bars."""

import inspect
import math
import re
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import Progress
from rich.table import Column, Table
from rich.text import Text

from torchtrg.cli.messages import say
from torchtrg.measure.quantities import QUANTITIES, available
from torchtrg.runtime.leader import is_leader
from torchtrg.studies.catalog import NO_TRUNCATOR, Source
from torchtrg.studies.files.results import MOST_SHOWN, Results
from torchtrg.studies.study import Point, Study
from torchtrg.studies.values import shape_text


def described(study: Study, point: Point) -> str:
    """The model, lattice and scheme of a run, as they were understood."""
    arguments = study.arguments(point)
    if study.by_temperature:
        arguments = {"T": f"{1 / arguments['beta']:.12g}"} | arguments
    options = {"truncator": point["truncator"], "bond_dim": point["bond_dim"]}
    options |= {"method": point["method"]} | study.shared
    arguments["anisotropy"] = options.pop("anisotropy")
    unsaid = (None, NO_TRUNCATOR)
    del options["arguments"], options["source"], options["observables"]
    if point["truncator"] in unsaid:
        del options["order"]

    scheme = point["scheme"]
    if study.target is not None:
        del options["bond_dim"], options["scheme"]
        options["rtol"] = options["rtol"] or None
    if study.chooses_scheme:
        del options["truncator"], options["order"]
        scheme = "chosen by the run"

    def listing(name: str, values: dict[str, Any]) -> str:
        return ", ".join([name, *(f"{n} = {v}" for n, v in values.items() if v not in unsaid)])

    shape = point["shape"]
    kind = "a chain in 1 dimension" if len(shape) == 1 else f"{len(shape)} dimensions"
    ends = "" if min(shape) == math.inf else ", periodic"
    return (
        f"model    {listing(study.source_of(point).name, arguments)}\n"
        f"lattice  {shape_text(shape)} ({kind}{ends})\n"
        f"scheme   {listing(scheme, options)}"
    )


def model_page(source: Source) -> str:
    """A model's weight, arguments and observables. The first two are from its docstring."""
    weight, _, rest = source.description.partition("\nArgs:")
    meanings = dict(re.findall(r"^    (\w+): (.*(?:\n {8}.*)*)", rest.partition("\n\n")[0], re.M))
    lines = [source.name, textwrap.indent(re.sub(r"\n\n+", "\n", weight.strip()), "  ")]
    for name, default in source.defaults.items():
        given = "required" if default is inspect.Parameter.empty else f"default {default}"
        meaning = " ".join(meanings.get(name, "").split())
        lines.append(_hanging(f"{name} ({given}){': ' * bool(meaning)}{meaning}", "    "))
    usual = available(source.defaults, source.own_observables)
    further = [n for n, q in QUANTITIES.items() if q.given == "never" and q.fits(source.defaults)]
    named = f"observables: {', '.join(usual)}, and d_NAME and d2_NAME for each coupling"
    allowed = f"where the lattice, scheme and symmetry allow: {', '.join(further)}"
    lines += [_hanging(named, "  "), _hanging(allowed, "  ")]
    return "\n".join(filter(None, lines))


def _hanging(text: str, indent: str) -> str:
    return textwrap.fill(text, 100, initial_indent=indent, subsequent_indent=indent + "  ")


def show_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    columns = (Column(Text(name)) for name in header)
    table = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for row in rows:
        table.add_row(*map(Text, row))
    if is_leader():
        Console(width=10_000).print(table)  # never cut digits off to fit a terminal


def show_results(results: Results, columns: Sequence[str], by_temperature: bool = False) -> None:
    """The inputs that vary, then the columns given."""
    if not results.rows:
        return
    header, *rows = results.table(columns, by_temperature)
    show_table(header, rows[:MOST_SHOWN])
    if len(rows) > MOST_SHOWN:
        say(f"... and {len(rows) - MOST_SHOWN:,} more rows")


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[float, int], None]]:
    """A bar with the time left, on a terminal only."""
    console = Console(stderr=True)
    if not (console.is_terminal and is_leader()):
        yield lambda done, total: None
        return
    with Progress(console=console, transient=True, speed_estimate_period=3600) as bar:
        task = bar.add_task(title, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
