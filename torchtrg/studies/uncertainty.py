"""Error estimates from the convergence in the bond dimension."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

from torchtrg.studies.results import Results, Row

_SAFETY = 2.0


def estimate(results: Results) -> Results:
    """One row for each point, with `<observable>_uncertainty` from its bond dimensions.

    The uncertainty is None where only one bond dimension was computed.
    """
    others = [name for name in results.inputs if name != "bond_dim"]
    groups: dict[tuple[object, ...], dict[int, Row]] = defaultdict(dict)
    for row in results.rows:
        if row["status"] == "ok":
            groups[tuple(row[name] for name in others)][row["bond_dim"]] = row
    rows = []
    for group in groups.values():
        dims = sorted(group)
        row = dict(group[dims[-1]], seconds=sum(row["seconds"] for row in group.values()))
        for name in results.observables:
            row[name], row[f"{name}_uncertainty"] = converged(dims, [group[d][name] for d in dims])
        rows.append(row)
    return Results(rows)


def converged(dims: Sequence[int], values: Sequence[complex]) -> tuple[complex, float | None]:
    """A value and its uncertainty, from the values at rising bond dimensions."""
    raise NotImplementedError
