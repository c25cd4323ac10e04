"""The results file of a scan under way, which stays whole whenever the scan is stopped."""

import os
import re
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path

from torchtrg.studies import values
from torchtrg.studies.files import fingerprints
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


def _words_beyond(settings: str, others: str) -> str:
    known = set(map(key, others.split()))
    return " ".join(word for word in settings.split() if key(word) not in known) or "the default"


class ResultsFile:
    """Rows by point. A CSV file grows by appended lines; a JSON file gets them when it is closed,
    and they wait in a CSV file beside it until then.

    Rows count as missing if they are outdated and `recompute` is set, or if they did not converge
    within a shorter `max_seconds`. Each stays in the file until it is replaced.
    """

    def __init__(self, study: Study, path: Path | None, recompute: bool = False) -> None:
        self.study, self.path, self.recompute = study, path, recompute
        self.template = blank_row(study, next(iter(study)))
        self.template["settings"] += fingerprints.setting(study)
        self.rows: dict[Hashable, Row] = {}
        self.log = path and log_of(path)
        self.title = ""

    def has(self, point: Point) -> bool:
        row = self.rows.get(self._key(point))
        if row is None or row["settings"] != self.template["settings"]:
            return False
        return not (self.recompute and is_outdated(row))

    def add(self, row: Row) -> None:
        row = {name: row[name] for name in self.template}
        row |= {name: self.template[name] for name in ("settings", "format")}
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
                    self._take_fingerprint(row)
                row = self._checked(row, wanted, spellings)
                if row["status"] == "ok":  # a failed point gets another try
                    self.rows[self._key(row)] = row
        self.title = title_of(path)

    def _take_fingerprint(self, row: Row) -> None:
        """A file keeps its fingerprint, or its lack of one."""
        own, _ = fingerprints.split(self.template["settings"])
        others, stored = fingerprints.split(row["settings"])
        if key(own) == key(self._with_our_time(others)) and not fingerprints.holds(
            self.study, stored
        ):
            raise ValueError(
                f"{self.path} comes from a model with other weights, as after a change to a "
                "variable that it reads; it is left as it is, so choose another file"
            )
        self.template["settings"] = own + stored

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
            ours, settings = self.template["settings"], self._with_our_time(row["settings"])
            is_one_model = "model" not in self.study.identifying
            if is_one_model and key(row["model"]) != key(self.template["model"]):
                difference = f"it has the model '{row['model']}', not '{self.template['model']}'"
            elif key(settings) != key(ours):
                difference = (
                    f"it has {_words_beyond(settings, ours)}, not {_words_beyond(ours, settings)}"
                )
            elif self._key(row) in wanted:
                needs_time = settings != row["settings"] and not row["converged"]
                row |= {"model": self.template["model"]} if is_one_model else {}
                return row if needs_time else row | {"settings": ours}
            else:
                self._check_digits(row)
                point = ", ".join(f"{name}={row[name]}" for name in self.study.identifying)
                difference = f"this study lacks its point {point}"
        raise ValueError(
            f"{self.path} comes from other settings ({difference}); it is left as it is, so "
            "choose another file"
        )

    def _with_our_time(self, settings: str) -> str:
        """A study may give its points more time than a file's had, but not less."""
        found, target = re.search(r"max_seconds=([\d.e+-]+)", settings, re.I), self.study.target
        if found and target and float(found[1]) < target.max_seconds:
            return settings.replace(found[0], f"max_seconds={_word(target.max_seconds)}")
        return settings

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
