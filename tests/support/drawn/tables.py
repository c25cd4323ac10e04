"""Monte Carlo, series and other values from tests/data, whose README gives their sources."""

import csv
import functools
import json
import math
from collections import defaultdict
from pathlib import Path

from drawn.truth import Truth

_DATA = Path(__file__).parents[2] / "data"
_FILES = "monte_carlo_values", "held_out_values", "infinite_values", "field_values"
_MODELS = {
    "ising": "Ising",
    "o2": "O2",
    "o3": "O3",
    "complex_phi4": "ComplexPhi4",
    "zn_gauge": "ZNGauge",
    "gauge_higgs": "GaugeHiggs",
    "gross_neveu": "GrossNeveu",
}
# A density of 0 from the worm only says that no winding occurred.
_UNSEEN_DENSITY = 1e-6


def _read(name):
    return list(csv.DictReader((_DATA / f"{name}.csv").read_text().splitlines()))


def _rows():
    for name in _FILES:
        yield from _read(name)
    for row in _read("reference_values"):
        if row["method"].startswith("worm"):
            yield row | {"arguments": f"beta={row['beta']} mu={row['mu']}"}
    for row in _read("silver_blaze_worm"):
        point = row | {"model": "o2", "arguments": f"beta={row['beta']} mu={row['mu']}"}
        for name in ("energy", "density"):
            found = {"observable": name, "value": row[name], "error": row[f"{name}_error"]}
            yield point | found | {"method": "worm"}


def _truth(row):
    value = float(row["value"])
    if not value:
        return Truth(0.0, _UNSEEN_DENSITY * row["method"].startswith("worm"))
    last_digit = 10.0 ** -len(row["value"].partition(".")[2])
    return Truth(value, max(float(row["error"]), last_digit))


@functools.cache
def systems():
    """A list of (model, arguments, shape, {name: Truth})."""
    groups = defaultdict(dict)
    for row in _rows():
        if not row["observable"].startswith("correlator"):
            groups[row["model"], row["arguments"], row["shape"]][row["observable"]] = _truth(row)
    found = []
    for (model, text, sides), truths in groups.items():
        pairs = (pair.split("=") for pair in text.split())
        arguments = {n: json.loads(value) if n == "q" else float(value) for n, value in pairs}
        shape = tuple(math.inf if side == "inf" else int(side) for side in sides.split("x"))
        found.append((_MODELS[model], arguments, shape, truths))
    return found
