"""Reference values that owe nothing to tensor renormalization; see data/README.md."""

import csv
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from torchtrg.models import O2, Ising

DATA = Path(__file__).parent / "data"


@dataclass
class Case:
    name: str
    couplings: dict
    shape: tuple
    values: dict

    def model(self):
        return {"ising": Ising, "o2": O2}[self.name](**self.couplings, dim=len(self.shape))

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
