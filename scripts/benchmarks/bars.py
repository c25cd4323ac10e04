"""`converge`: whether its error bars hold, and what it costs."""

from __future__ import annotations

import itertools
import math
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from statistics import median
from typing import NamedTuple

import torch

from benchmarks.references import Reference, references
from benchmarks.tools import Rows, least_time, timed
from torchtrg import AccuracyWarning, converge, observables
from torchtrg.measure.accuracy.trials import Trials
from torchtrg.scheme_table import preferred

_SECONDS = {2: 3, 3: 10, 4: 10}
_TARGETS = {
    "ising beta=0.42 infxinf": 1e-8,
    "ising beta=0.435 infxinf": 1e-6,
    "ising beta=0.41 64x64": 1e-4,
    "ising beta=0.42 32x32": 1e-6,
    "ising beta=0.43 48x20": 1e-2,
    "o2 beta=1.0 mu=0.5 16x16": 2e-3,
    "ising beta=0.2 infxinfxinf": 1e-3,
    "o2 beta=0.45 mu=0.5 inf^3": 1e-2,
    "o2 beta=0.44 mu=0.4 infxinfx4": 3e-2,
    "ising beta=0.2 16x16x16": 3e-2,
    "o2 beta=0.45 mu=0.5 16x16x16": 0.2,
    "ising beta=0.1 8x8x8x8": 5e-2,
}


class Outcome(NamedTuple):
    """The bar, the error and the reference's own standard deviation are relative to the truth."""

    reference: Reference
    name: str
    bar: float
    error: float
    sigma: float

    @property
    def is_covered(self) -> bool:
        return self.error <= self.bar + 2 * self.sigma


def error_bars(device: str) -> Rows:
    """Against references, with 3 s a system in 2D, 10 s above, and 25 s for infinite 3D.

    A value is covered if its bar reaches within two standard deviations of the reference.
    """
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        found = list(itertools.chain(*pool.map(partial(_outcomes, device), references())))
    yield [
        "dimensions",
        "systems",
        "values",
        "covered",
        "median bar",
        "over median error",
        "median ratio",
    ]
    for dims, kinds in itertools.product(([2], [3], [4], [2, 3, 4]), ([True], [False, True])):
        some = [
            o for o in found if len(o.reference.shape) in dims and o.reference.held_out in kinds
        ]
        bar, error = median(o.bar for o in some), median(o.error for o in some)
        covered = sum(o.is_covered for o in some) / len(some)
        title = ", ".join(map(str, dims)), "all" if len(kinds) > 1 else "held out"
        ratio = median(o.bar / (o.error or 1e-17) for o in some)
        figures = f"{covered:.0%}", f"{bar:.1e}", f"{bar / error:.1f}", f"{ratio:.1f}"
        yield [*title, str(len(some)), *figures]
    for miss in (o for o in found if not o.is_covered):
        share = f"{miss.bar / miss.error:.2f}"
        yield ["missed", str(miss.reference), miss.name, "", f"{miss.bar:.1e}", "", share]


def _outcomes(device: str, reference: Reference) -> list[Outcome]:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", AccuracyWarning)
    shape, truth = reference.shape, reference.truth
    seconds = 25 if len(shape) == 3 and shape[0] == math.inf else _SECONDS[len(shape)]
    # There is no judging a bar that is much shorter than the reference's own.
    rtol = max(min(sigma / (abs(value) or 1) for value, sigma in truth.values()), 1e-9)
    model = reference.model().to(device)
    found = converge(model, shape, list(truth), rtol=rtol, max_seconds=seconds)
    outcomes = []
    for name, (value, sigma) in truth.items():
        figures = found.uncertainty[name].item(), abs(found[name].item() - value), sigma
        outcomes.append(Outcome(reference, name, *(x / (abs(value) or 1) for x in figures)))
    return outcomes


def targets(device: str) -> Rows:
    """The time of `converge`, over that of its best run, and of the cheapest one that is right.

    Only the true value tells that this cheapest run is accurate enough.
    """
    warnings.simplefilter("ignore", AccuracyWarning)
    yield ["system", "rtol", "ends at", "seconds", "over that run", "cheapest D", "over that"]
    known = {str(reference): reference for reference in references()}
    for title, rtol in _TARGETS.items():
        model, shape = known[title].model().to(device), known[title].shape
        truth = {n: value for n, (value, _) in known[title].truth.items()}
        lead, names = Trials.of(preferred(shape)[0].lead, shape), list(truth)
        for size in itertools.count(lead.traits.sizes.first):
            run = partial(observables, model, lead.scheme(size), shape, names)
            values, single = timed(run)
            if all(abs(values[n].item() / value - 1) <= rtol for n, value in truth.items()):
                break
        single = least_time(run) if single < 1 else single
        found, seconds = timed(partial(converge, model, shape, names, rtol=rtol, max_seconds=60))
        last = f"{type(found.best.scheme).__name__} {found.best.bond_dim}"
        last += "" if found.converged else ", unconverged"
        figures = f"{seconds:.1f}", f"{seconds / found.best.seconds:.1f}", str(size)
        yield [title, f"{rtol:g}", last, *figures, f"{seconds / single:.1f}"]


def deadlines(device: str) -> Rows:
    """The time of `converge` over its `max_seconds`."""
    warnings.simplefilter("ignore", AccuracyWarning)
    cases = [(["energy"], 2), (["energy"], 5), (None, 8)]
    yield ["system", *(f"{'energy' if names else 'all'}, {limit} s" for names, limit in cases)]
    known = {str(reference): reference for reference in references()}
    for title in list(_TARGETS)[3::2]:
        model, shape = known[title].model().to(device), known[title].shape
        runs = [timed(partial(converge, model, shape, n, max_seconds=s))[1] / s for n, s in cases]
        yield [title, *(f"{ratio:.2f}" for ratio in runs)]
