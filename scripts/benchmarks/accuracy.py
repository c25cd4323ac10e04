"""Accuracy figures that involve no clock."""

from __future__ import annotations

import itertools
import warnings

import numpy as np

from benchmarks.tools import Rows
from torchtrg import HOTRG, AccuracyWarning, observables
from torchtrg.linalg.rank import WIDE_GAP
from torchtrg.measure.methods import METHODS
from torchtrg.models import O2, Ising
from torchtrg.studies import Study, estimate, scan
from torchtrg.studies.exact_values import exact_value


def methods(device: str) -> Rows:
    """Relative deviation of each method from backprop, by HOTRG at D = 16."""
    warnings.simplefilter("ignore", AccuracyWarning)
    others = [method for method in METHODS if method != "backprop"]
    yield ["system", "observable", "backprop", *others]
    for title, model, shape, names in [
        ("Ising, β = 0.4, 64²", Ising(0.4), (64, 64), ["energy", "specific_heat"]),
        (
            "O(2), β = 1, μ = 0.5, 16²",
            O2(1.0, 0.5),
            (16, 16),
            ["energy", "specific_heat", "density"],
        ),
    ]:
        found = {
            m: observables(model.to(device), HOTRG(16), shape, names, method=m) for m in METHODS
        }
        for name in names:
            value = found["backprop"][name].item()
            deviations = (f"{abs(found[m][name].item() / value - 1):.0e}" for m in others)
            yield [title, name, f"{value:.6f}", *deviations]


def uncertainties(device: str) -> Rows:
    """2D Ising on 64², at 33 couplings from 0.36 to 0.52, with D = 10, 12, 14 and 16."""
    yield ["observable", "exact value covered", "median uncertainty over median error"]
    settings = {
        "beta": "0.36:0.52:33",
        "shape": "64x64",
        "bond_dim": "10,12,14,16",
        "device": device,
    }
    study = Study("ising", observables="energy,specific_heat", **settings)
    rows = estimate(scan(study)).rows
    for name in study.observables:
        errors = np.array([abs(row[name] - exact_value(row, name)) for row in rows])
        stated = np.array([row[f"{name}_uncertainty"] for row in rows])
        yield [
            name,
            f"{np.mean(errors <= stated):.0%}",
            f"{np.median(stated) / np.median(errors):.1f}",
        ]


def binder(device: str) -> Rows:
    """The Binder cumulant of 2D Ising by HOTRG, at every D from 6 to 20. It takes half an hour."""
    yield ["β", "side", "least", "most"]
    for beta, side in itertools.product((0.35, 0.5), (8, 16, 32, 64, 256, 1024)):
        model, shape = Ising(beta).to(device), (side, side)
        # Bond dimensions that keep the same ranks at every step are the same computation.
        distinct = {
            tuple(step.ranks for step in HOTRG(d, min_gap=WIDE_GAP).run(model, shape).record): d
            for d in range(6, 21)
        }
        found = [
            observables(model, HOTRG(d), shape, ["binder"])["binder"] for d in distinct.values()
        ]
        yield [str(beta), str(side), f"{min(found):.4f}", f"{max(found):.4f}"]
