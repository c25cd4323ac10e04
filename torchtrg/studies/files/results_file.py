"""The results file of a scan under way, which stays whole whenever the scan is stopped."""

import os
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path

from torchtrg.studies import values
from torchtrg.studies.files.locks import exclusively
from torchtrg.studies.files.results import (
    ADDED_IN,
    FORMAT,
    TRAILER,
    Results,
    Row,
    log_of,
    rows_so_far,
    title_of,
    to_csv,
)
from torchtrg.studies.files.spellings import Spellings
from torchtrg.studies.files.suffixes import check_results_name
from torchtrg.studies.files.versions import VERSIONS, is_outdated
from torchtrg.studies.study import Point, Study
from torchtrg.studies.text import key, write_atomically

_SHORTENED = 1e-4


def blank_row(study: Study, point: Point) -> Row:
    """The row of a point, before it is computed."""
    bars = [*(f"{name}_uncertainty" for name in study.observables), "converged", "checked_by"]
    return {
        "model": study.source_of(point).name,
        **point,
        "shape": values.shape_text(point["shape"]),
        **dict.fromkeys([*study.observables, *bars * (study.target is not None), *TRAILER]),
        "settings": " ".join(f"{n}={_word(v)}" for n, v in study.shared.items() if v is not None),
        "versions": f"{VERSIONS} {study.device.type}",
        "format": FORMAT,
    }


def _word(value: object) -> str:
    if isinstance(value, tuple):
        return values.shape_text(value)
    return "/".join(map(str, value)) if isinstance(value, list) else str(value).lower()


class ResultsFile:
    """Rows by point. A CSV file grows by appended lines; a JSON file gets them when it is closed,
    and they wait in a CSV file beside it until then.

    recompute: outdated rows count as missing. Each stays in the file until it is replaced.
    """

    def __init__(self, study: Study, path: Path | None, recompute: bool = False) -> None:
        self.study, self.path, self.recompute = study, path, recompute
        self.template = blank_row(study, next(iter(study)))
        self.rows: dict[Hashable, Row] = {}
        self.log = path and log_of(path)
        self.title = ""

    def has(self, point: Point) -> bool:
        row = self.rows.get(self._key(point))
        return row is not None and not (self.recompute and is_outdated(row))

    def add(self, row: Row) -> None:
        row = {name: row[name] for name in self.template} | {"format": self.template["format"]}
        outdated = self.rows.get(self._key(row))
        if outdated and row["status"] == "failed":
            row = outdated | {"message": f"computing it again failed: {row['message']}"}
        self.rows[self._key(row)] = row
        if outdated:  # a reader must never find a point twice
            self._rewrite()
        elif self.log is not None:
            _append(self.log, to_csv(list(self.template), [row]).encode())

    def results(self) -> Results:
        found = (self.rows.get(self._key(point)) for point in self.study)
        return Results([row for row in found if row is not None])

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Lock the file and take up its rows. If the scan gets to its end, write them in order."""
        if self.path is None:
            yield
            return
        check_results_name(self.path)
        with exclusively(self.path):
            self._read(self.path)
            self._rewrite()
            yield
            if (log := log_of(self.path)) == self.path:
                self._rewrite()
            else:
                self.results().save(self.path)
                log.unlink()

    def _key(self, point: Point | Row) -> Hashable:
        """The same for a point and for its row, which has the shape as text."""
        if not isinstance(point["shape"], str):
            point = point | {"shape": values.shape_text(point["shape"])}
        return tuple(point[name] for name in self.study.identifying)

    def _read(self, path: Path) -> None:
        wanted = {self._key(point) for point in self.study}
        spellings = {n: Spellings(axis) for n, axis in self.study.axes.items() if n != "shape"}
        spellings["model"] = Spellings(source.name for source in self.study.sources)
        for file in dict.fromkeys([path, log_of(path)]):
            for row in rows_so_far(file):
                if not self.rows:  # a file keeps its format as it grows
                    known = (n for n in self.template if ADDED_IN.get(n, 1) <= row["format"])
                    self.template = {n: self.template[n] for n in known} | {"format": row["format"]}
                row = self._checked(row, wanted, spellings)
                if row["status"] == "ok":  # a failed point gets another try
                    self.rows[self._key(row)] = row
        self.title = title_of(path)

    def _rewrite(self) -> None:
        assert self.log is not None
        text = to_csv(list(self.template), self.results().rows, header=True)
        write_atomically(self.log, (self.title + text).encode())

    def _checked(self, row: Row, wanted: set[Hashable], spellings: dict[str, Spellings]) -> Row:
        names = {key(name): name for name in self.template}
        if row.keys() != names.keys():
            difference = f"its columns differ in {', '.join(sorted(row.keys() ^ names.keys()))}"
        else:
            row = {name: row[simple] for simple, name in names.items()}
            row |= {name: known.usual(row[name]) for name, known in spellings.items()}
            own = ["settings"] if "model" in self.study.identifying else ["model", "settings"]
            if n := next((n for n in own if key(row[n]) != key(self.template[n])), None):
                difference = f"it has the {n} '{row[n]}', not '{self.template[n]}'"
            elif self._key(row) in wanted:
                return row | {name: self.template[name] for name in own}
            else:
                self._check_digits(row)
                point = ", ".join(f"{name}={row[name]}" for name in self.study.identifying)
                difference = f"this study lacks its point {point}"
        raise ValueError(
            f"{self.path} comes from other settings ({difference}); it is left as it is, so "
            "choose another file"
        )

    def _check_digits(self, row: Row) -> None:
        for name, axis in self.study.axes.items():
            short = row[name]
            if not isinstance(short, float) or short in axis:
                continue
            place = 10.0 ** int(Decimal(repr(short)).as_tuple().exponent)
            cut = [x for x in axis if abs(x - short) < min(place, _SHORTENED * abs(short))]
            if cut:
                raise ValueError(
                    f"{self.path} has {name} = {short!r} where this study has {cut[0]!r}: a "
                    "spreadsheet has saved the numbers as it showed them, and cut the results "
                    "short too. It is left as it is; restore the file, or choose another"
                )


def _append(path: Path, data: bytes) -> None:
    with path.open("ab", buffering=0) as file:
        end = file.tell()
        try:
            while data:
                data = data[file.write(data) :]
            os.fsync(file.fileno())
        except OSError:
            file.truncate(end)
            raise
