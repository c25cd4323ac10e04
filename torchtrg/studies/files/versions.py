"""Which release computed a row, and whether a later one has corrected such rows."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch

import torchtrg
from torchtrg.diagnostics import Diagnostic
from torchtrg.measure.quantities import QUANTITIES
from torchtrg.scheme_table import having
from torchtrg.schemes.protocol.lattice import is_strip, stand_in
from torchtrg.studies import values
from torchtrg.studies.catalog import NO_TRUNCATOR, is_file

VERSIONS = f"torchtrg {torchtrg.__version__} torch {torch.__version__}"
Cells = Mapping[str, Any]
_MAGNETIC = {"magnetization", "spontaneous_magnetization", "susceptibility"}
_SECOND_DERIVATIVES = {name for name, quantity in QUANTITIES.items() if quantity.order == 2}


class Correction(NamedTuple):
    """What a release has corrected, and which rows of earlier ones that can touch."""

    version: tuple[int, int]
    subject: str
    touches: Callable[[Cells], bool]


def _has_order(row: Cells) -> bool:
    return row["shape"].count("inf") > 1 and not _MAGNETIC.isdisjoint(row)


def _has_currents(row: Cells) -> bool:
    has_mu = row.get("mu") or "number_susceptibility" in row
    return row["truncator"] != NO_TRUNCATOR and row.get("mu") is not None and bool(has_mu)


def _has_response(row: Cells) -> bool:
    is_fixed_point = row["shape"].count("inf") == 2 and row["scheme"] in having("pure_state")
    return is_fixed_point and not _SECOND_DERIVATIVES.isdisjoint(row)


def _is_strip(row: Cells) -> bool:
    return is_strip(stand_in(values.shape(row["shape"])))


# Add a line whenever a release corrects results, and a row to the table in docs/reference/files.md.
CORRECTIONS = (
    Correction(
        (0, 2),
        "repulsive couplings, skewed gauges, large multiplets, the Binder cumulant, the helicity "
        "modulus and the susceptibility of an ordered phase",
        lambda row: True,
    ),
    Correction((0, 4), "error bars", lambda row: "converged" in row),
    Correction((0, 4), "order parameters on infinite lattices", _has_order),
    Correction((0, 4), "correlation lengths", lambda row: "correlation_length" in row),
    Correction((0, 4), "the phase of an infinite cube", lambda row: row["shape"] == "infxinfxinf"),
    Correction((0, 4), "densities below the onset", _has_currents),
    Correction((0, 4), "second derivatives from an environment", _has_response),
    Correction((0, 4), "the order of blocking on strips", _is_strip),
    Correction((0, 4), "a model's own link cut", lambda row: row["model"] in ("o3", "phi4")),
    Correction((0, 4), "weights that are zero", lambda row: is_file(row["model"])),
)


def later_corrections(row: Cells) -> list[Correction]:
    """Those that can touch a row, of the releases after the one that computed it."""
    found = re.search(r"torchtrg\s+(\d+)\.(\d+)", str(row["versions"]), re.I)
    later = (
        each for each in CORRECTIONS if found and each.version > (int(found[1]), int(found[2]))
    )
    return [each for each in later if each.touches(row)]


def is_outdated(row: Cells) -> bool:
    return bool(later_corrections(row))


def outdated_rows(rows: Sequence[Cells]) -> Iterator[Diagnostic]:
    """The diagnostic of these rows, if any of them are outdated."""
    numbers: dict[str, list[int]] = {}
    for number, row in enumerate(rows, start=1):
        for each in later_corrections(row):
            numbers.setdefault(each.subject, []).append(number)
    if numbers:
        subjects = "; ".join(f"{subject} ({_ranges(own)})" for subject, own in numbers.items())
        yield Diagnostic(
            "outdated",
            f"{sum(map(is_outdated, rows))} of {len(rows)} rows predate corrections that can touch "
            f"them, of {subjects}. They are kept as they are",
            "to compute them again, scan with --recompute, or recompute=True in Python",
        )


def _ranges(numbers: list[int]) -> str:
    """Rising numbers as in "rows 1-3, 7"."""
    known = set(numbers)
    firsts, lasts = ([n for n in numbers if n + step not in known] for step in (-1, 1))
    spans = (f"{a}-{b}" if a < b else str(a) for a, b in zip(firsts, lasts, strict=True))
    return f"row{'s' * (len(numbers) > 1)} {', '.join(spans)}"
