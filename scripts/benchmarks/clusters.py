"""The cluster expansion: what it reaches, what it costs, and how quimb's loop expansion does."""

from __future__ import annotations

import importlib.util
import itertools
import math
import multiprocessing
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from benchmarks.references import Reference, by_title
from benchmarks.tools import Rows, isolated, timed
from torchtrg import HOTRG, AccuracyWarning, ClusterExpansion, converge, observables
from torchtrg.models import O2, O3, Clock, ComplexPhi4, Ising, Model, Phi4, Potts

_SECONDS = 60
# Each reference, and the lattice that it stands for.
_INFINITE = {
    "ising beta=0.14 12x12x12x12": "inf^4",
    "ising beta=0.1496947 infxinfxinfxinf": "inf^4",
    "ising beta=0.16 16x16x16x16": "inf^4",
    "o2 beta=0.25 mu=0.3 12x12x12x12": "inf^4",
    "o2 beta=0.28 mu=0.8 12x12x12x12": "inf^4",
    "o2 beta=0.35 mu=0 12x12x12x12": "inf^4",
    "complex_phi4 eta=9 lam=1 mu=0.8 10x10x10x16": "inf^4",
    "complex_phi4 eta=9 lam=1 mu=1.25 10x10x10x16": "inf^4",
    "complex_phi4 eta=7.44 lam=1 mu=0.4 10x10x10x16": "inf^4",
    "ising beta=-0.3 h=3 16x16x16": "inf^3",
    "ising beta=-0.15 h=2 16x16x16": "inf^3",
}
_FINITE = {
    "ising beta=0.2 16x16x16": "16^3",
    "ising beta=0.22 16x16x16": "16^3",
    "ising beta=0.25 16x16x16": "16^3",
    "o2 beta=0.45 mu=0.5 16x16x16": "16^3",
    "o2 beta=0.3 mu=0.3 16x16x16": "16^3",
    "o2 beta=0.5 mu=0 inf^3": "32^3",  # which is where it was measured
    "o2 beta=0.45 mu=0.5 inf^3": "32^3",
    "o2 beta=0.35 mu=0.3 inf^3": "32^3",
    "ising beta=-0.3 h=3 16x16x16": "16^3",
    "ising beta=-0.15 h=2 16x16x16": "16^3",
    "ising beta=0.14 8x8x8x8": "8^4",
    "ising beta=0.17 8x8x8x8": "8^4",
    "o2 beta=0.44 mu=0.4 40x40x8": "infxinfx8",
}
_HEADER = ["system", "value", "scheme", "error", "bar", "reference's deviation", "seconds"]
# A smaller density is zero, or would be on the infinite lattice.
_NEARLY_ZERO = 1e-4
# Each Ising system, and the bond dimensions of HOTRG.
_AGAINST_QUIMB = {
    "ising beta=0.2 infxinfxinf": (4, 6, 8, 10),
    "ising beta=0.1496947 infxinfxinfxinf": (2, 3, 4),
}


def clusters(device: str) -> Rows:
    """`converge` on infinite lattices, with 60 s a system, against Monte Carlo and series.

    Figures are relative, but absolute for a value below 1e-4. Most references are from large finite
    lattices, and their standard deviation does not include the effect of that.
    """
    yield _HEADER
    yield from (row[:-1] for row in _in_pairs(device, _INFINITE))


def finite(device: str) -> Rows:
    """`converge` on finite lattices and a slab, with 60 s a system, against Monte Carlo.

    Figures are relative, but absolute for a value of zero. A second scheme is that of the infinite
    lattice. The last column is the best run of the first scheme, with no such correction.
    """
    yield [*_HEADER, "error by blocking alone"]
    yield from _in_pairs(device, _FINITE)


def _in_pairs(device: str, lattices: dict[str, str]) -> Rows:
    known = by_title()
    systems = [replace(known[title], lattice=lattice) for title, lattice in lattices.items()]
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield from itertools.chain.from_iterable(
            pool.map(partial(_converged, device, _SECONDS), systems)
        )


def _converged(device: str, limit: float, reference: Reference) -> list[list[str]]:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", AccuracyWarning)
    model, names = reference.model().to(device), list(reference.truth)
    found, seconds = timed(partial(converge, model, reference.shape, names, max_seconds=limit))
    rows = []
    for name, (value, sigma) in reference.truth.items():
        scheme = str(found.best)
        if found.infinite_lattice is not None and found.budget[name].get("infinite_lattice"):
            scheme += f" and {found.infinite_lattice.best}"
        scale = abs(value) if abs(value) >= _NEARLY_ZERO else 1
        error, alone = (abs(each[name].item() - value) for each in (found, found.best.values))
        figures = (f"{x / scale:.1e}" for x in (error, found.uncertainty[name].item(), sigma))
        last = f"{seconds:.0f}", f"{alone / scale:.1e}"
        rows.append([str(reference), name, scheme, *figures, *last])
    return rows


def orders(device: str) -> Rows:
    """ClusterExpansion(5) on the infinite 4D lattice, with first derivatives, in a new process."""
    yield ["system", "observables", "seconds", "GB"]
    cases: list[tuple[Model, list[str]]] = [
        (Ising(0.14, dim=4), ["energy"]),
        (Phi4(0.27, dim=4, lam=1), ["energy"]),
        (Potts(0.35, dim=4, q=3), ["energy"]),
        (Potts(0.4, dim=4, q=4), ["energy"]),
        (Clock(0.28, dim=4, q=6), ["energy"]),
        (O2(0.28, mu=0.8, dim=4), ["energy", "density"]),
        (ComplexPhi4(9, lam=1, mu=1.25, dim=4), ["d_eta", "density"]),
        (O3(0.42, dim=4), ["energy"]),
    ]
    for model, names in cases:
        title = repr(model) + (f", q = {model.q}" if isinstance(model, Potts | Clock) else "")
        try:
            seconds, peak = isolated(_seconds, model.to(device), names, 5)
        except MemoryError:
            yield [title, ", ".join(names), "does not fit", ""]
        else:
            yield [title, ", ".join(names), f"{seconds:.1f}", f"{peak:.1f}"]


def _seconds(model: Model, names: list[str], order: int) -> float:
    return timed(observables, model, ClusterExpansion(order), (math.inf,) * 4, names)[1]


def loop_expansions(device: str) -> Rows:
    """The absolute error of ln Z per site, against series. That of 4D is itself good to 2e-5.

    quimb runs on the CPU, on the smallest torus that its regions do not wrap. Its time includes
    the network and belief propagation, but no compiling. It does not know that all sites are
    alike, so the rows "one site" sum only its regions through one site.
    """
    warnings.simplefilter("ignore", AccuracyWarning)
    yield ["system", "method", "error", "seconds"]
    known = by_title()
    for title, bond_dims in _AGAINST_QUIMB.items():
        model, shape = known[title].model().to(device), known[title].shape
        truth, _ = known[title].truth["ln_z"]
        for kind, sizes in ((ClusterExpansion, range(2, 7)), (HOTRG, bond_dims)):
            observables(model, kind(1), shape, ["ln_z"])  # or the first row pays for the imports
            for size in sizes:
                found, seconds = timed(observables, model, kind(size), shape, ["ln_z"])
                error = abs(found["ln_z"].item() - truth)
                yield [title, f"{kind.__name__}({size})", f"{error:.1e}", f"{seconds:.2f}"]
        if importlib.util.find_spec("quimb") is None:
            yield [title, "quimb is missing: `pip install quimb`", "", ""]
            continue
        for method, ln_z, seconds in _by_quimb(model.couplings["beta"].item(), model.dim):
            yield [title, f"quimb, {method}", f"{abs(ln_z - truth):.1e}", f"{seconds:.2f}"]


def _by_quimb(beta: float, dim: int) -> Iterator[tuple[str, float, float]]:
    """Loops of 6 sites on the whole torus, or of 8 through one site, take too long for this."""
    runs: dict[str, Callable[[float, int], float]] = {
        f"loops of 4 sites, all of 5^{dim}": partial(_on_the_torus, size=4),
        f"unit {'hyper' * (dim > 3)}cubes, all of 3^{dim}": _by_unit_cells,
        f"loops of 4 sites, one site of 5^{dim}": partial(_through_one_site, size=4),
        f"loops of up to 6 sites, one site of 7^{dim}": partial(_through_one_site, size=6),
    }
    for method, run in runs.items():
        run(beta, 2)  # lets numba compile
        yield method, *timed(run, beta, dim)


def _propagated(beta: float, dim: int, side: int) -> Any:
    """quimb's default messages are symmetric. So it does not order too early, as it would in 4D."""
    from quimb.tensor import TN_classical_partition_function_from_edges
    from quimb.tensor.belief_propagation import D1BP

    links = [
        (site, (*site[:nu], (site[nu] + 1) % side, *site[nu + 1 :]))
        for site in itertools.product(range(side), repeat=dim)
        for nu in range(dim)
    ]
    propagation = D1BP(TN_classical_partition_function_from_edges(links, beta), inplace=True)
    propagation.run(tol=1e-12)
    return propagation


def _expanded(propagation: Any, regions: int | list[list[int]]) -> float:
    """The default search for contraction paths costs far more than it saves on regions so small."""
    mantissa, exponent = propagation.contract_gloop_expand(
        regions, strip_exponent=True, optimize="greedy"
    )
    return (math.log(mantissa) + exponent * math.log(10)) / propagation.tn.num_tensors


def _on_the_torus(beta: float, dim: int, size: int) -> float:
    return _expanded(_propagated(beta, dim, size + 1), size)


def _by_unit_cells(beta: float, dim: int) -> float:
    propagation = _propagated(beta, dim, 3)
    network = propagation.tn
    cells = (
        itertools.product(*((x, (x + 1) % 3) for x in corner))
        for corner in itertools.product(range(3), repeat=dim)
    )
    regions = [[n for s in cell for n in network.tag_map[network.site_tag(s)]] for cell in cells]
    return _expanded(propagation, regions)


def _through_one_site(beta: float, dim: int, size: int) -> float:
    """What `contract_gloop_expand` gives, from each region's share in one of its sites."""
    from quimb.tensor.belief_propagation.regions import gen_region_counts
    from quimb.tensor.tnag.core import gloop_remove_dangling

    propagation = _propagated(beta, dim, size + 1)
    propagation.normalize_message_pairs()
    network = propagation.tn
    site, neighbors = next(iter(network.tensor_map)), network.get_tid_neighbor_map()
    bethe = math.log(propagation.local_tensor_contract(site))
    shares: dict[frozenset[int], float] = {}
    for region, count in gen_region_counts(network.gen_gloops(max_size=size, tids=[site])):
        if len(core := gloop_remove_dangling(region, neighbors)) > 1:
            shares[core] = shares.get(core, 0.0) + count / len(region)
    ln_z = bethe
    for core, share in shares.items():
        z = propagation.get_cluster(core).contract(optimize="greedy")
        ln_z += share * (math.log(z) - len(core) * bethe)
    return ln_z
