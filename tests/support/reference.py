"""Reference values that owe nothing to tensor renormalization; see data/README.md."""

import csv
import json
import math
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from torchtrg.models import O2, Clock, Ising, Potts

DATA = Path(__file__).parents[1] / "data"


@dataclass
class Case:
    name: str
    couplings: dict
    shape: tuple
    values: dict

    def model(self):
        kinds = {"ising": Ising, "o2": O2, "potts": Potts, "clock": Clock}
        return kinds[self.name](**self.couplings, dim=len(self.shape))

    def __str__(self):
        couplings = ",".join(f"{name}={value:g}" for name, value in self.couplings.items())
        return f"{couplings},{'x'.join(map(str, self.shape))}"


def cases(method, dim=None):
    groups = defaultdict(dict)
    with (DATA / "reference_values.csv").open() as file:
        for row in csv.DictReader(file):
            couplings = tuple((n, float(row[n])) for n in ("beta", "mu", "h") if row[n])
            shape = tuple(map(int, row["shape"].split("x")))
            if row["method"] == method and dim in (None, len(shape)):
                groups[row["model"], couplings, shape][row["observable"]] = float(row["value"])
    return [Case(name, dict(c), shape, values) for (name, c, shape), values in groups.items()]


def hard_cases(file_name="hard_cases.csv"):
    groups = defaultdict(dict)
    with (DATA / file_name).open() as file:
        for row in csv.DictReader(file):
            groups[row["model"], row["arguments"], row["shape"]][row["observable"]] = row["value"]
    return [
        Case(
            name,
            {n: json.loads(v) for n, v in (pair.split("=") for pair in arguments.split())},
            tuple(math.inf if side == "inf" else int(side) for side in shape.split("x")),
            {observable: float(value) for observable, value in values.items()},
        )
        for (name, arguments, shape), values in groups.items()
    ]


def infinite_values(name, **couplings):
    """Those of one point of an infinite lattice, or of a finite one that stands for it."""
    (values,) = (
        case.values
        for case in hard_cases("infinite_values.csv")
        if case.name == name and case.couplings | {"dim": len(case.shape)} == couplings
    )
    return values
