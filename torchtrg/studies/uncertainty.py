"""Error bars for the rows of a scan over bond dimensions."""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from torchtrg import scheme_table
from torchtrg.measure.accuracy import error_bars
from torchtrg.schemes.protocol import BaseScheme
from torchtrg.schemes.protocol.error_models import Estimate, Sample, without_loss
from torchtrg.schemes.protocol.scheme import at_size
from torchtrg.studies import values
from torchtrg.studies.catalog import NO_TRUNCATOR
from torchtrg.studies.files.results import Results, Row, grouped
from torchtrg.studies.study import NUMERICS

# A run that discarded less than this many times the precision has dropped nothing but round-off.
_NOTHING = 1e3


def estimate(results: Results) -> Results:
    """One row for each point, scheme and truncator, with `<observable>_uncertainty`.

    The method is that of `converge`. The uncertainty is None where the runs give only one value,
    and were truncated or flagged; and for a scheme of your own that declares no error model, or is
    not among `results.schemes`. Where two schemes or truncators differ by more than their bars,
    both bars grow. The rows of a scan to an accuracy have their bars, and stay as they are.
    """
    if results.has_target:
        return Results([dict(row) for row in results.rows if row["status"] == "ok"])
    others = [name for name in results.inputs if name != "bond_dim"]
    groups = [{r["bond_dim"]: r for r in rows} for rows in grouped(results.unified().rows, others)]
    series = [[group[dim] for dim in sorted(group)] for group in groups]
    rows = [runs[-1] | {"seconds": sum(run["seconds"] for run in runs)} for runs in series]
    physics = [name for name in others if name not in NUMERICS or name == "method"]
    for name in results.observables:
        points: dict[tuple[object, ...], list[tuple[Row, list[Row]]]] = defaultdict(list)
        for row, runs in zip(rows, series, strict=True):
            row[f"{name}_uncertainty"] = None
            if row[name] is not None:  # else it is another model's
                points[tuple(row[n] for n in physics)].append((row, runs))
        for methods in points.values():
            sound = [[run for run in runs if not run["message"]] for _, runs in methods]
            for own, (row, runs) in enumerate(methods):
                rest = [_estimate(results, r, name) for n, r in enumerate(sound) if r and n != own]
                row[name], bar = error_bars.reconciled(_estimate(results, runs, name), rest)
                row[f"{name}_uncertainty"] = bar if bar < math.inf else None
    return Results(rows)


def why_no_bars(results: Results) -> Iterator[str]:
    """For each scheme whose rows get no error bars, the cause and the remedy."""
    known = _known_schemes(results)
    for rows in [] if results.has_target else grouped(results.rows, ["scheme"]):
        name, last = rows[0]["scheme"], rows[-1]
        if name not in known:
            given = f"--scheme names {', '.join(results.schemes)}" if results.schemes else ""
            yield (
                f"the rows of {name} have no error bars, since these need that scheme's class, and "
                f"{given or 'no --scheme is given'}; give its file as --scheme FILE.py"
            )
        elif (
            not at_size(known[name], last["bond_dim"])
            .traits(values.shape(last["shape"]))
            .error_model
        ):
            yield f"the rows of {name} have no error bars; declare an error model in its `traits`"


def _known_schemes(results: Results) -> dict[str, type[BaseScheme]]:
    return results.schemes | {n: scheme_table.class_of(n) for n in scheme_table.SCHEMES}


def _estimate(results: Results, runs: list[Row], name: str) -> Estimate:
    last, shape = runs[-1], values.shape(runs[-1]["shape"])
    if (kind := _known_schemes(results).get(last["scheme"])) is None:
        return Estimate(last[name], math.inf)
    traits = at_size(kind, last["bond_dim"]).traits(shape)
    eps = float(np.finfo(np.float32 if "float32" in last["settings"].lower() else np.float64).eps)
    # A scheme without a truncator splits tensors, and counts the squares of what it loses.
    lost = last["discarded"] ** (0.5 if last["truncator"] == NO_TRUNCATOR else 1)
    is_exact = lost < _NOTHING * eps and not last["message"] and traits.exact_without_loss
    has_loss = all(run["format"] > 1 for run in runs)
    samples = [
        Sample(r["bond_dim"], r[name], r["loss"] if has_loss else None, r.get("ln_z")) for r in runs
    ]
    model = traits.error_model if has_loss else without_loss
    return error_bars.estimate(name, model, shape, samples, eps, is_exact)
