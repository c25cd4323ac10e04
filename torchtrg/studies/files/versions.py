"""Which release computed a row, and whether a later one has corrected such rows."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch

import torchtrg
from torchtrg.diagnostics import Diagnostic

VERSIONS = f"torchtrg {torchtrg.__version__} torch {torch.__version__}"
# Raise this whenever a release corrects results, and say in docs/studies.md which ones.
_CORRECTED_IN = (0, 2)


def is_outdated(row: Mapping[str, Any]) -> bool:
    found = re.search(r"torchtrg\s+(\d+)\.(\d+)", str(row["versions"]), re.I)
    return found is not None and (int(found[1]), int(found[2])) < _CORRECTED_IN


def outdated_rows(rows: Sequence[Mapping[str, Any]]) -> Iterator[Diagnostic]:
    """The diagnostic of these rows, if any of them are outdated."""
    if count := sum(map(is_outdated, rows)):
        version = ".".join(map(str, _CORRECTED_IN))
        yield Diagnostic(
            "outdated",
            f"{count} of {len(rows)} rows predate the corrections of torchtrg {version}, to "
            "repulsive couplings, skewed gauges, large multiplets, the Binder cumulant, the "
            "helicity modulus and the susceptibility of an ordered phase, and "
            "they were not checked for such errors. They are kept as they are",
            "to compute them again, scan with --recompute, or recompute=True in Python",
        )
