"""Error estimates from the convergence in the bond dimension."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from torchtrg.studies.files.results import Results, Row
from torchtrg.studies.study import NO_TRUNCATOR
from torchtrg.studies.values import shape

# About the slowest that the errors of the Ising and O(2) models are seen to fall.
_EXPONENT_IN_A_PLANE = 2.0
_EXPONENT_ABOVE = 0.75
_SAFETY = 1.25
_OUTLIER = 8.0
_MOST_RUNS = 5
_ROUNDOFF = 1e3


def estimate(results: Results) -> Results:
    """One row for each point, with `<observable>_uncertainty` from its bond dimensions.

    The uncertainty is None where the runs give only one value, and were truncated or flagged.
    """
    others = [name for name in results.inputs if name != "bond_dim"]
    groups: dict[tuple[object, ...], dict[int, Row]] = defaultdict(dict)
    for row in results.unified().rows:
        if row["status"] == "ok":
            groups[tuple(row[name] for name in others)][row["bond_dim"]] = row
    rows = []
    for group in groups.values():
        dims = sorted(group)
        row = dict(group[dims[-1]], seconds=sum(row["seconds"] for row in group.values()))
        single = "float32" in row["settings"].lower()
        roundoff = _ROUNDOFF * float(np.finfo(np.float32 if single else np.float64).eps)
        exponent = _EXPONENT_IN_A_PLANE if len(shape(row["shape"])) <= 2 else _EXPONENT_ABOVE
        # A scheme without a truncator splits tensors, and counts the squares of what it loses.
        lost = row["discarded"] ** (0.5 if row["truncator"] == NO_TRUNCATOR else 1)
        for name in results.observables:
            if row[name] is None:  # it is another model's
                row[f"{name}_uncertainty"] = None
                continue
            value, spread = converged(dims, [group[d][name] for d in dims], exponent, roundoff)
            if spread is not None or (lost < roundoff and not row["message"]):
                spread = (spread or 0.0) + roundoff * max(abs(value), 1)
            row[name], row[f"{name}_uncertainty"] = value, spread
        rows.append(row)
    return Results(rows)


def converged(
    dims: Sequence[int],
    values: Sequence[complex],
    exponent: float = _EXPONENT_IN_A_PLANE,
    roundoff: float = 0.0,
) -> tuple[complex, float | None]:
    """The last of the values at rising bond dimensions, and its uncertainty.

    If the error falls like D^-exponent, each earlier value implies an error of the last one. The
    two nearest set the uncertainty, after one value that is far off the others is left out.
    """
    # Neighbouring bond dimensions often keep the same multiplets, so agreement proves nothing.
    runs = [
        (dim, value)
        for dim, value, later in zip(dims, values, [*values[1:], math.inf], strict=True)
        if abs(later - value) > roundoff * abs(value)
    ][-_MOST_RUNS:]
    if len(runs) < 2:
        return values[-1], None

    def implied_error(runs: list[tuple[int, complex]]) -> float:
        *earlier, (top, last) = runs
        return max(abs(value - last) / ((top / dim) ** exponent - 1) for dim, value in earlier)

    # It takes three to outvote the best run, and two on either side to outvote another.
    suspects = range(len(runs)) if len(runs) > 3 else range(1, len(runs) - 1)
    rest = min((runs[:i] + runs[i + 1 :] for i in suspects), key=implied_error, default=runs)
    if _OUTLIER * implied_error(rest) < implied_error(runs):
        runs = rest
    return runs[-1][1], _SAFETY * implied_error(runs[-3:])
