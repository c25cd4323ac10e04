"""Whole transfer matrices, for chains, strips and lattices with a small cross-section."""

import itertools
import math

import numpy as np
import scipy.linalg

from drawn.solutions.jets import Jet, bessel, cos, exp, log, sqrt, square


def coupled(shape, anisotropy):
    """The sides and factors of the directions that have links. The rest only repeat the system."""
    pairs = zip(shape, anisotropy or [1.0] * len(shape), strict=True)
    return tuple(zip(*(pair for pair in pairs if pair[1]), strict=True))


def log_trace(matrix, length):
    """ln tr(matrix^length) / length, also in the limit of infinite length."""
    if length == math.inf:
        return log(_leading_eigenvalue(matrix))

    def normalised(product, log_scale):
        # The norm carries derivatives, or a variance would be a difference of large moments.
        norm = sqrt(square(product).sum())
        return product / norm, log_scale + log(norm)

    peak = abs(matrix.value).max()
    total, scale = step, step_scale = normalised(matrix / peak, math.log(peak))
    for digit in f"{length:b}"[1:]:
        total, scale = normalised(total @ total, 2 * scale)
        if digit == "1":
            total, scale = normalised(total @ step, scale + step_scale)
    return (log(total.linear(np.trace)) + scale) / length


def _leading_eigenvalue(matrix):
    """With its derivatives, by second-order perturbation theory."""
    values, lefts, rights = scipy.linalg.eig(matrix.value, left=True)
    best = values.real.argmax()
    value, left, right = values[best].real, lefts[:, best].real, rights[:, best].real
    left = left / (left @ right)
    first = left @ matrix.first @ right
    gaps = value * (np.eye(len(right)) + np.outer(right, left)) - matrix.value
    change = np.linalg.solve(gaps, matrix.first @ right - first * right)
    return Jet(value, first, left @ matrix.second @ right + 2 * left @ matrix.first @ change)


def from_weights(shape, site, links):
    """ln Z per site, from a weight for each state and a matrix of weights for each direction."""
    if shape == (2, 2):  # a ring of four sites, whose neighbours are joined twice
        across, along = (site[:, None] * link * link.linear(np.transpose) for link in links)
        return log_trace(across @ along, 2) / 2
    *others, longest = sorted(range(len(shape)), key=shape.__getitem__)
    layer = np.arange(math.prod(shape[nu] for nu in others)).reshape([shape[nu] for nu in others])
    states = np.array(list(itertools.product(range(len(site.value)), repeat=layer.size))).T
    within = math.prod(site[column] for column in states)
    for axis, nu in enumerate(others):
        for x, y in zip(layer.flat, np.roll(layer, -1, axis).flat, strict=True):
            within = within * links[nu][states[x], states[y]]
    between = links[longest]
    for _ in range(layer.size - 1):
        between = between.bilinear(np.kron, links[longest])
    # A similarity that balances the matrix, and stays finite where a weight is zero.
    root = np.sqrt(abs(within.value)) + 1e-100
    return log_trace(between * (within / root)[:, None] * root, shape[longest]) / layer.size


def from_exponents(shape, site, links):
    """`from_weights` for their logarithms."""
    peaks = [each.value.max() for each in (site, *links)]
    site, *links = (exp(each - peak) for each, peak in zip((site, *links), peaks, strict=True))
    return from_weights(shape, site, links) + sum(peaks)


def alignment(model, q=2):
    """What beta multiplies on a link between two states of "Ising", "Potts" or "Clock"."""
    distance = np.subtract.outer(np.arange(q), np.arange(q))
    return 1.0 * (distance == 0) if model == "Potts" else np.cos(2 * np.pi / q * distance)


def cyclic(model, shape, fine, beta, h=0.0, q=2, anisotropy=None):
    sides, factors = coupled(shape, anisotropy)
    matrix = alignment(model, q)
    return from_exponents(sides, beta * h * matrix[0], [beta * f * matrix for f in factors])


def random_spins(shape, fine, beta, g, delta, links, levels):
    links = [beta * g * np.array(link) for link in links]
    return from_exponents(shape, beta * delta * np.array(levels), links)


def phi4(shape, fine, beta, lam, h=0.0, anisotropy=None):
    """On a chain or 2 x 2, by Gauss-Legendre quadrature. The library uses the trapezoid rule."""
    sides, factors = coupled(shape, anisotropy)
    trial = np.linspace(0, 30, 3001)
    hopping = abs(beta.value) * sum(map(abs, factors))
    uniform = (hopping - 1) * trial**2 - lam.value * (trial**2 - 1) ** 2
    uniform += abs((beta * h).value) * trial
    reach = trial[uniform > uniform.max() - (48 if fine else 42)][-1]
    phi, weights = (reach * x for x in np.polynomial.legendre.leggauss(110 if fine else 90))
    potential = (phi**2 + lam * (phi**2 - 1) ** 2) / (2 * len(sides))
    links = [beta * f * np.outer(phi, phi) - potential[:, None] - potential for f in factors]
    return from_exponents(sides, beta * h * phi + np.log(weights), links)


def six_vertex(shape, fine, a, b, c):
    """On a torus. The model is the same with its two directions exchanged."""
    width, length = sorted(shape)
    kinds = np.zeros((3, 2, 2, 2, 2))  # (a, b or c; left, right, down, up)
    for s in (0, 1):
        kinds[0, s, s, s, s] = kinds[1, s, s, 1 - s, 1 - s] = kinds[2, s, 1 - s, 1 - s, s] = 1
    row = vertex = a * kinds[0] + b * kinds[1] + c * kinds[2]

    def joined(left, right):
        size = 2 * left.shape[2]
        return np.einsum("lmdu,mrev->lrdeuv", left, right).reshape(2, 2, size, size)

    for _ in range(width - 1):
        row = row.bilinear(joined, vertex)
    return log_trace(row.linear(np.trace), length) / width


def plaquette_weights(integers, beta, theta):
    """For each n, the mean over phi in (-pi, pi] of exp(beta cos phi + i (theta / 2 pi - n) phi).

    It is summed as sum_k I_k(beta) sinc(theta / 2 pi - n + k). The library integrates.
    """
    k = np.arange(-60, 61)
    nodes, weights = np.polynomial.legendre.leggauss(40)
    x = theta / 2 + np.pi * (k - integers[:, None])
    # Near x = 0 the derivatives of sin(x) / x cancel, so there it is the mean of cos(x t).
    near = abs(x.value) < 1
    centre = (cos((theta / 2) * nodes) * weights / 2).sum()
    sinc = cos(x - np.pi / 2) / (x + near * 3) * ~near + centre * near
    return (sinc * bessel(k, beta)).sum(1) * np.exp(abs(beta.value))


def gauge_higgs(shape, fine, beta, kappa, theta):
    """The character expansion on two sites' width, for |theta| < pi."""
    integers = np.arange(-7, 8) if fine else np.arange(-6, 7)
    link = bessel(integers[:, None] - integers, kappa)
    site = plaquette_weights(integers, beta, theta)
    return from_weights(shape, site, [link, link]) + 2 * abs(kappa.value)
