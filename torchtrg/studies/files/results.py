"""Result files: a table with one row for each point, as CSV or JSON."""

from __future__ import annotations

import csv
import io
import json
import math
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from typing import Any

from torchtrg import checks, notebook
from torchtrg.measure.accuracy.notation import with_bar
from torchtrg.measure.quantities import QUANTITIES
from torchtrg.schemes.protocol import BaseScheme
from torchtrg.studies import values
from torchtrg.studies.catalog import MODELS, find_scheme, find_source, is_file
from torchtrg.studies.files.spellings import Spellings
from torchtrg.studies.files.suffixes import check_results_name
from torchtrg.studies.study import NUMERICS
from torchtrg.studies.text import key, read_text, write_atomically

FORMAT = 3
"""Format 1 has one model, no empty cells and no accuracy to meet. The others differ in columns."""
ADDED_IN = {"loss": 2, "converged": 2, "checked_by": 3}
Row = dict[str, Any]
MEASURED = ("discarded", "loss", "gap", "seconds")
TRAILER = (*MEASURED, "status", "message", "settings", "versions", "format")
_NAMES = ("scheme", "truncator", "method", "status")
_TEXTS = ("model", "checked_by", "message", "settings", "versions")
_REQUIRED = ("model", "shape", *NUMERICS, *(name for name in TRAILER if name != "loss"))
_EMPTY = "column {} is empty; fill it in, or delete the row to have it computed again"
MOST_SHOWN = 200
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


@dataclass
class Results:
    """A table with one row for each point.

    Attributes:
        rows: Dictionaries of plain Python values.
        schemes: The classes of your own schemes, by their names in the rows. `estimate` takes their
            error models from these.
    """

    rows: list[Row]
    schemes: dict[str, type[BaseScheme]] = field(default_factory=dict, compare=False, repr=False)

    @property
    def columns(self) -> list[str]:
        """The names of all columns, in order."""
        return list(self.rows[0]) if self.rows else []

    @property
    def inputs(self) -> list[str]:
        """The columns that say which point a row is."""
        numerics = ["method"] if self.has_target else NUMERICS
        arguments = _listed(self.rows[0], "arguments") if self.rows else []
        return ["model", *arguments, "shape", *numerics] if self.rows else []

    @property
    def has_target(self) -> bool:
        """Whether the rows were computed to an accuracy, and so chose their own numerics."""
        return bool(self.rows) and "max_seconds=" in str(self.rows[0]["settings"]).lower()

    @property
    def observables(self) -> list[str]:
        """The columns that hold observables."""
        return _observables(self.rows[0]) if self.rows else []

    @property
    def failed(self) -> list[Row]:
        """The rows of the points that could not be computed; their `message` says why."""
        return [row for row in self.rows if row.get("status") == "failed"]

    @property
    def by_temperature(self) -> bool:
        """Whether the values of beta look like the inverses of typed temperatures."""
        betas = sorted(
            {row["beta"] for row in self.rows if isinstance(row.get("beta"), float | int)}
        )
        return all(betas) and _looks_typed([1 / beta for beta in betas]) and not _looks_typed(betas)

    def spelled(self, column: str) -> str:
        """A file's columns are read in lower case; this is the name as the model has it."""
        names = re.findall(r"[^\s=/]+", str(self.rows[0]["settings"])) if self.rows else []
        return next((name for name in names if key(name) == key(column)), column)

    def to_pandas(self) -> Any:
        """The rows as a `pandas.DataFrame`. An ImportError if pandas is not installed."""
        try:
            return import_module("pandas").DataFrame(self.rows).rename(columns=self.spelled)
        except ModuleNotFoundError as error:
            raise ImportError("to_pandas needs pandas; `pip install pandas` gets it") from error

    def table(self, columns: Sequence[str], by_temperature: bool = False) -> list[list[str]]:
        """As text, below a header: the inputs that vary, and then these columns."""
        inputs = [n for n in self.inputs if len({row[n] for row in self.rows}) > 1]
        names = [*inputs, *(name for name in columns if name not in inputs)]
        is_turned = by_temperature or self.by_temperature

        def shown(row: Row, name: str) -> str:
            is_inverted = name == "beta" and is_turned and row[name]
            return cell(name, 1 / row[name]) if is_inverted else written(row, name)

        header = ["T" if name == "beta" and is_turned else name for name in names]
        return [header, *([shown(row, name) for name in names] for row in self.rows)]

    def _repr_html_(self) -> str:
        has_messages = any(row["message"] for row in self.rows)
        header, *rows = self.table([*self.observables, *["message"] * has_messages])
        more = [f"... and {len(rows) - MOST_SHOWN:,} more rows"] * (len(rows) > MOST_SHOWN)
        return notebook.table(header, rows[:MOST_SHOWN], more)

    def unified(self) -> Results:
        """The same rows, where those of one point agree exactly in the columns that name it.

        A spreadsheet rounds numbers to 15 digits, and people retype names in another case.
        """
        rows = [dict(row) for row in self.rows]
        for name in self.inputs:
            cells = [row.get(name) for row in rows]
            known = Spellings(sorted(set(cells), key=_best_first))
            for row in rows:
                row[name] = known.usual(row.get(name))
        return replace(self, rows=rows)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write JSON if the name ends in .json, and CSV otherwise."""
        check_results_name(path := Path(path))
        text = self.to_json() if is_json(path) else to_csv(self.columns, self.rows, header=True)
        write_atomically(path, text.encode())

    def to_json(self) -> str:
        """The text of the JSON file that `save` writes."""
        rows = (json.dumps(row, default=_cell, allow_nan=False) for row in self.rows)
        number = max((row["format"] for row in self.rows), default=1)
        return f'{{"format": {number}, "rows": [\n' + ",\n".join(rows) + "\n]}\n"


def _looks_typed(numbers: list[float]) -> bool:
    """Whether they all have few digits, or are evenly spaced."""
    steps = [second - first for first, second in pairwise(numbers)]
    is_even = len(steps) > 1 and all(math.isclose(step, steps[0]) for step in steps)
    return is_even or all(math.isclose(float(f"{x:.6g}"), x, rel_tol=1e-13) for x in numbers)


def written(row: Row, name: str) -> str:
    """A cell for people to read. With an error bar, it has only the digits that mean something."""
    if f"{name}_uncertainty" in row and row[name] is not None:
        return with_bar(row[name], row[f"{name}_uncertainty"])
    return cell(name, row[name])


def cell(name: str, value: Any) -> str:
    if not isinstance(value, float | complex):
        return "-" if value is None else str(value)
    if name == "seconds":
        return f"{value:.2f}"
    return f"{value:.2g}" if name in ("discarded", "gap") or is_derived(name) else f"{value:.12g}"


def _best_first(cell: Any) -> tuple[int, str]:
    """The longest number is the least rounded. The library's names are short and in lower case."""
    return len(cell) if isinstance(cell, str) else -len(repr(cell)), repr(cell).swapcase()


def grouped(rows: Iterable[Row], columns: list[str]) -> list[list[Row]]:
    """The rows that have not failed, in groups that agree in these columns."""
    groups: dict[tuple[object, ...], list[Row]] = {}
    for row in rows:
        if row["status"] == "ok":
            groups.setdefault(tuple(row[name] for name in columns), []).append(row)
    return list(groups.values())


def _listed(row: Row, setting: str) -> list[str]:
    """The columns that the row's settings name, such as its model's "arguments"."""
    named = re.search(rf"{setting}=(\S+)", str(row["settings"]), re.I)
    wanted = key(named[1]).split("/") if named else []
    return [column for column in row if key(column) in wanted]


def _observables(row: Row) -> list[str]:
    """Only the settings tell a derivative d_NAME from a column that the user has added."""
    listed = _listed(row, "observables")
    return [column for column in row if column in QUANTITIES or column in listed]


def is_derived(column: str) -> bool:
    return column.endswith(("_error", "_uncertainty"))


def is_json(path: Path) -> bool:
    return path.suffix.lower() == ".json"


def to_csv(columns: list[str], rows: Iterable[Row], header: bool = False) -> str:
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerows([columns] if header else [])
    writer.writerows([_cell(row[column]) for column in columns] for row in rows)
    return buffer.getvalue()


def _cell(value: Any) -> str:
    if isinstance(value, str):  # a spreadsheet must not take it for a formula
        return "'" + value if _FORMULA.match(value) else value
    return "" if value is None else repr(value)


def read_results(
    path: str | os.PathLike[str], *, scheme: str | type[BaseScheme] | None = None
) -> Results:
    """The rows of a CSV or JSON results file, also after a spreadsheet or an editor has saved it.

    A JSON scan that is under way, or was interrupted, gives the rows that it has so far.

    Args:
        path: The file.
        scheme: The class or file of your own scheme, as the study had it, for the error bars of
            its rows. No code is ever run because a results file names it.

    Raises:
        ValueError: It is no results file, is of a newer format, or has a cell that is empty or
            cannot be read. The message names the line.
    """
    path, found = Path(path), values.listed(scheme, find_scheme) if scheme else []
    # A scan to a JSON file copies the older rows to its log as it begins.
    is_under_way = (log := log_of(path)) != path and log.exists()
    rows = rows_so_far(log) if is_under_way else parse_results(read_text(path), path).rows
    return Results(rows, {each.name: each.kind for each in found})


def log_of(path: Path) -> Path:
    """The CSV file that a scan appends its rows to."""
    return path.with_name(f".{path.name}.rows") if is_json(path) else path


def rows_so_far(path: Path) -> list[Row]:
    """Those of a file that may not exist yet, or that a kill may have torn."""
    text = read_text(path) if path.exists() else ""
    if not text.strip():
        return []
    try:
        return parse_results(text, path).rows
    except ValueError:
        # A kill can tear the last line. Each row ends in the format, so a torn one never parses.
        whole, newline, _ = text.rpartition("\n")
        if not newline or text.endswith("\n") or text.lstrip().startswith("{"):
            raise
        return parse_results(whole, path).rows


def title_of(path: Path) -> str:
    """The lines that someone has put above the header of a CSV file."""
    lines = read_text(path).split("\n") if path.exists() and not is_json(path) else []
    return "".join(f"{line}\n" for line in lines[: _header_line(lines) or 0])


def _header_line(lines: list[str]) -> int | None:
    """A title may name a column or two, but not all of these."""
    names = r"bond[-_ ]dim", "truncator", "shape"
    scores = [sum(bool(re.search(name, line, re.I)) for name in names) for line in lines[:1000]]
    best = max(scores, default=0)
    return scores.index(best) if best else None


def parse_results(text: str, path: Path) -> Results:
    is_object = is_json(path) or text.lstrip().startswith("{")
    rows, places = [], []
    for place, cells, decimal_comma in (_json_rows if is_object else _csv_rows)(text, path):
        try:
            rows.append(_row(cells, decimal_comma, unescape=not is_object))
        except ValueError as error:
            raise ValueError(f"{path}, {place}: {error}") from None
        places.append(place)
    results = Results(rows).unified()
    for place, empty in zip(places, _empty_cells(results), strict=True):
        if empty:
            raise ValueError(f"{path}, {place}: {_EMPTY.format(empty[0])}")
    return results


def _empty_cells(results: Results) -> Iterator[list[str]]:
    """For each row, the empty arguments and observables that its model is known to have.

    A model leaves empty what only another has. It has what any of its rows fills, and a built-in
    one has the arguments of its constructor.
    """
    arguments = _listed(results.rows[0], "arguments") if results.rows else []
    columns = [*arguments, *results.observables]

    def owner(row: Row, name: str) -> tuple[object, ...]:
        # Whether a model has a helicity modulus depends on its field.
        point = map(row.get, arguments) if name == "helicity_modulus" else ()
        return name, row["model"], row["settings"], *point

    filled = {owner(row, n) for row in results.rows for n in columns if row.get(n) is not None}
    built_in = {
        (model, key(name))
        for model in {row["model"] for row in results.rows} & MODELS.keys()
        for name, default in find_source(model).defaults.items()
        if default is not None
    }
    for row in results.rows:
        empty = (n for n in (columns if row["status"] == "ok" else arguments) if row.get(n) is None)
        yield [n for n in empty if owner(row, n) in filled or (row["model"], n) in built_in]


def _json_rows(text: str, path: Path) -> Iterable[tuple[str, dict[str, Any], bool]]:
    try:
        content = json.loads(text)
    except json.JSONDecodeError as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from None
    entries = content.items() if isinstance(content, dict) else ()
    rows = {key(name): entry for name, entry in entries}.get("rows")
    if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
        raise ValueError(f"{path} is not a torchtrg results file: it has no list of rows")
    for number, row in enumerate(rows, start=1):
        yield f"row {number}", dict(zip(_header(row, path), row.values(), strict=True)), False


def _csv_rows(text: str, path: Path) -> Iterable[tuple[str, dict[str, Any], bool]]:
    lines = text.split("\n")
    if (start := _header_line(lines)) is None:
        raise ValueError(
            f"{path} is not a torchtrg results file: no header names the column bond_dim"
        )
    delimiter = max(",;\t|", key=lines[start].count)
    reader = csv.reader(
        (f"{line}\n" for line in lines[start:]), delimiter=delimiter, skipinitialspace=True
    )
    names = next(reader)
    header = _header(names, path)
    for cells in reader:
        place = f"line {start + reader.line_num}"
        if not "".join(cells).strip() or cells == names:
            continue
        if len(cells) < len(header) - header.count("") or "".join(cells[len(header) :]).strip():
            raise ValueError(
                f"{path}, {place}: {len(cells)} cells stand under {len(header)} columns"
            )
        yield place, {n: c for n, c in zip(header, cells, strict=False) if n}, delimiter != ","


def _header(names: Iterable[str], path: Path) -> list[str]:
    header = [key(name) for name in names]
    named = [name for name in header if name]
    if len(set(named)) < len(named):
        raise ValueError(f"{path} has the column {max(named, key=named.count)} twice")
    for name in _REQUIRED:
        if name not in header:
            raise ValueError(f"{path} lacks the column {name}, so it is not a whole results file")
    return header


def _row(cells: dict[str, Any], decimal_comma: bool, unescape: bool) -> Row:
    for name in ("status", "format", "settings"):  # these say how to read the other cells
        if cells[name] is None or not str(cells[name]).strip():
            raise ValueError(_EMPTY.format(name))
    checks.known("status", key(cells["status"]), ("ok", "failed"))
    if (number := _value("format", cells["format"], decimal_comma)) not in range(1, FORMAT + 1):
        raise ValueError(
            f"this torchtrg reads up to format {FORMAT}, not {cells['format']!r}; upgrade it"
        )
    arguments, observables = _listed(cells, "arguments"), _observables(cells)
    ours, row = {*_REQUIRED, *observables, *arguments}, {}
    ours |= {name for name, since in ADDED_IN.items() if since <= number}
    for name, cell in cells.items():
        if unescape and cell.startswith("'") and _FORMULA.match(cell):
            cell = cell[1:]
        if name not in ours and not is_derived(name):  # a column that the user added stays as it is
            row[name] = cell
            continue
        try:
            row[name] = _value(name, cell, decimal_comma, name in observables)
        except ValueError as error:
            raise ValueError(f"column {name}: {error}") from None
    optional: tuple[str, ...] = ("message", "checked_by")
    if row["status"] == "failed":
        optional += (*observables, *MEASURED, *NUMERICS, "converged")
    if number > 1:  # only the other rows can tell; see `_empty_cells`
        optional += (*observables, *arguments)
    for name, value in row.items():
        if value is None and name in ours and name not in optional:
            raise ValueError(_EMPTY.format(name))
    return row


def _value(name: str, cell: Any, decimal_comma: bool, is_observable: bool = False) -> Any:
    if cell is None or not str(cell).strip():
        return None
    if name == "model" and not is_file(str(cell)):
        return key(cell)
    if name in _TEXTS:
        return str(cell).strip()
    if name in _NAMES or key(cell) in values.WORDS.get(name, ()):
        return key(cell)
    if name == "converged":
        return values.boolean(name, cell)
    if name == "shape":
        return values.shape_text(values.shape(cell))
    number = values.number(cell.replace(",", ".") if decimal_comma else cell)
    measured = is_observable or name in MEASURED or is_derived(name)
    return number if measured else values.whole_if_possible(number)
