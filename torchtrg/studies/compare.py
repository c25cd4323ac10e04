"""The error and the cost of several methods on one model."""

import os
from collections.abc import Callable
from dataclasses import replace

from torchtrg.studies.exact_values import exact_value
from torchtrg.studies.files.results import Results, grouped
from torchtrg.studies.scan import scan
from torchtrg.studies.study import NUMERICS, Study

_ZERO = 1e-14  # an exact value this small is round-off


def compare(
    study: Study,
    out: str | os.PathLike[str] | None = None,
    *,
    recompute: bool = False,
    progress: Callable[[float, int], None] | None = None,
) -> Results:
    """A scan whose rows gain the columns `<observable>_error`.

    An error is the distance from the exact value: relative, unless that is zero. Where none is
    known, the first row of the largest bond dimension stands in, and gets no error. The rest is as
    for `scan`.
    """
    if study.target is not None:
        raise ValueError("a comparison takes bond dimensions; leave rtol and max_seconds out")
    results = scan(study, out, recompute=recompute, progress=progress)
    physics = [name for name in results.inputs if name not in NUMERICS]
    rows = [row | {f"{name}_error": None for name in results.observables} for row in results.rows]
    for group in grouped(rows, physics):
        best = max(group, key=lambda row: (row["bond_dim"], row["method"] != "impurity"))
        for name in (name for name in results.observables if best[name] is not None):
            exact = exact_value(best, name)
            truth = best[name] if exact is None else exact
            scale = abs(truth) if abs(truth) > _ZERO else 1
            for row in group:
                if exact is not None or row is not best:
                    row[f"{name}_error"] = abs(row[name] - truth) / scale
    return replace(results, rows=rows)


def reference_name(results: Results, observable: str) -> str:
    rows = [row for row in results.rows if row[observable] is not None]
    known = {exact_value(row, observable) is not None for row in rows}
    names = {True: "the exact value", False: "the largest bond dimension"}
    used = [name for is_known, name in names.items() if is_known in known]
    return ", or else ".join(used) or "nothing"
