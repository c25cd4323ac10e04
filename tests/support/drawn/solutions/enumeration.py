"""Sums over every configuration of spins or gauge fields."""

import functools
import itertools
import math

import numpy as np

from drawn.solutions.jets import Jet, exp, log
from drawn.solutions.transfer import alignment, plaquette_weights


def _configurations(q, count):
    """(variable, configuration)"""
    return np.indices((q,) * count, dtype=np.int8).reshape(count, -1)


def _log_sum(exponents, counts=1):
    # Taking out the mean derivatives too keeps a variance from being a difference of moments.
    peak = exponents.value.max()
    weights = np.exp(exponents.value - peak) * counts
    centre = Jet(peak, (weights * exponents.first).sum() / weights.sum())
    return centre + log((exp(exponents - centre) * counts).sum())


def _spin_sums(model, shape, q, anisotropy, lattice):
    """For each configuration, what beta and what beta h multiply; and the number of spins."""
    cells = np.arange(math.prod(shape)).reshape(shape)
    ends, count = [np.roll(cells, -1, nu) for nu in range(len(shape))], cells.size
    if lattice == "triangular":
        ends.append(np.roll(cells, (1, -1), (0, 1)))
    if lattice == "honeycomb":
        ends, count = [end + count for end in (*ends, cells)], 2 * count
    spins, matrix = _configurations(q, count), alignment(model, q)
    links = sum(
        factor * matrix[spins[cells.ravel()], spins[end.ravel()]].sum(0)
        for factor, end in zip(anisotropy, ends, strict=True)
    )
    return links, matrix[0][spins].sum(0), count


def spins(model, shape, fine, beta, anisotropy, h=0.0, q=2, lattice=None):
    links, moment, count = _spin_sums(model, shape, q, anisotropy, lattice)
    return _log_sum(beta * links + beta * h * moment) / count


def binder(model, shape, beta, anisotropy, h=0.0, q=2, lattice=None):
    links, moment, _ = _spin_sums(model, shape, q, anisotropy, lattice)
    exponents = beta * (links + h * moment)
    weights = np.exp(exponents - exponents.max())
    second, fourth = (np.average(moment**power, weights=weights) for power in (2, 4))
    return {"binder": 1 - fourth / (3 * second**2)}


@functools.cache
def _plaquette_sums(shape, q):
    """Each value of sum cos(phi_p), and its share of the configurations."""
    sites, dim = list(np.ndindex(shape)), len(shape)
    # Gauge transformations set the links of a spanning tree to zero.
    tree = {
        (x, nu) for x in sites for nu in range(dim) if not any(x[:nu]) and x[nu] < shape[nu] - 1
    }
    free = [link for link in itertools.product(sites, range(dim)) if link not in tree]
    angles = dict.fromkeys(tree, 0) | dict(zip(free, _configurations(q, len(free)), strict=True))

    def ahead(x, nu):
        return (*x[:nu], (x[nu] + 1) % shape[nu], *x[nu + 1 :])

    cosines, total = alignment("Clock", q)[0], 0
    for x, (mu, nu) in itertools.product(sites, itertools.combinations(range(dim), 2)):
        flux = angles[x, mu] + angles[ahead(x, mu), nu] - angles[ahead(x, nu), mu] - angles[x, nu]
        total = total + cosines[flux % q]
    values, counts = np.unique(total, return_counts=True)
    return values, counts / counts.sum()


def zn_gauge(shape, fine, beta, q):
    values, shares = _plaquette_sums(shape, q)
    return _log_sum(beta * values, shares) / math.prod(shape)


def _independent_plaquettes(weights, shape):
    """On a torus in 2D, Z is the sum over characters of a plaquette's weight to the power V."""
    volume, largest = math.prod(shape), weights[weights.value.argmax()]
    if volume == math.inf:
        return log(largest)
    ratios = weights / largest
    r = ratios.value
    slope, curvature = volume * r ** (volume - 1), volume * (volume - 1) * r ** (volume - 2)
    return log(largest) + log(ratios.chain(r**volume, slope, curvature).sum()) / volume


def zn_gauge_plane(shape, fine, beta, q):
    angles = 2 * np.pi / q * np.arange(q)
    characters = np.cos(np.outer(np.arange(q), angles))
    return _independent_plaquettes((exp(beta * np.cos(angles)) * characters).mean(1), shape)


def u1_gauge_plane(shape, fine, beta, theta):
    reach = 200 if fine else 100
    weights = plaquette_weights(np.arange(-reach, reach + 1), beta, theta)
    return _independent_plaquettes(weights, shape)
