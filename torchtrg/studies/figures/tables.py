"""The rows of several results files as one table, for a plot."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from torchtrg.studies.files.results import Results, Row, read_results
from torchtrg.studies.text import key
from torchtrg.studies.uncertainty import estimate

Source = Results | str | os.PathLike[str]
TEMPERATURE = "1 / beta"
"""A column of a table whose scans were typed in temperatures. No coupling can have this name."""


@dataclass(frozen=True)
class Table:
    """Every row has every column, in the model's own spelling; None where its file lacks one.

    Attributes:
        estimates: The rows with their error bars, one for each point.
        inputs: With "file" among them, if two files hold the same point.
    """

    rows: list[Row]
    estimates: list[Row]
    inputs: list[str]
    observables: list[str]
    by_temperature: bool

    @staticmethod
    def of(sources: Sequence[Source], labels: Sequence[str] | None) -> Table:
        each = [s if isinstance(s, Results) else read_results(s) for s in sources]
        own = (str(n) if isinstance(s, Results) else Path(s).stem for n, s in enumerate(sources, 1))
        if len(labels := list(labels or own)) != len(each):
            raise ValueError(f"give one label for each of the {len(each)} tables")
        if len(set(labels)) < len(labels):
            labels = [f"{label} ({number})" for number, label in enumerate(labels, 1)]
        pairs = zip(labels, each, strict=True)
        empty = [
            f" {label}" for label, results in pairs if len(results.failed) == len(results.rows)
        ]
        if empty or not each:
            which = empty[0] if len(each) > 1 else ""
            raise ValueError(f"the results{which} hold no finished point to plot")
        names = {key(n): results.spelled(n) for results in each for n in results.columns}
        by_temperature = all(results.by_temperature for results in each)

        def joined(tables: Sequence[Results]) -> list[Row]:
            blank, pairs = dict.fromkeys(names.values()), zip(tables, labels, strict=True)
            return [
                blank | {spelled(name): x for name, x in row.items()} | added(row, label)
                for results, label in pairs
                for row in results.rows
            ]

        def added(row: Row, label: str) -> Row:
            is_inverted = by_temperature and row.get("beta")
            return {"file": label, TEMPERATURE: 1 / row["beta"] if is_inverted else None}

        def spelled(name: str) -> str:
            stem = name.removesuffix("_uncertainty")
            return names.get(key(stem), stem) + name[len(stem) :]

        inputs = list(dict.fromkeys(spelled(name) for results in each for name in results.inputs))
        estimates = joined(list(map(estimate, each)))
        points = {tuple(row[name] for name in inputs if name != "bond_dim") for row in estimates}
        return Table(
            joined(each),
            estimates,
            inputs + ["file"] * (len(points) < len(estimates)),
            list(dict.fromkeys(spelled(n) for results in each for n in results.observables)),
            by_temperature,
        )
