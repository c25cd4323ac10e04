"""Gaussian bosons and free Wilson fermions, by sums over momenta."""

import math

import numpy as np

from drawn.solutions.jets import arcsinh, bessel, exp, log, sqrt, square


def _momenta(side, stand_in):
    """The trapezoid rule on an infinite side converges exponentially, given a gap."""
    count = stand_in if side == math.inf else side
    return 2 * np.pi / count * np.arange(count)


def gaussian(shape, fine, beta, anisotropy, h=0.0, lam=0.0):
    """Phi4 at lam = 0, in any dimension.

    With ln x = int (exp(-t) - exp(-t x)) dt / t, the mean over momenta splits by direction.
    """
    step = 0.2 if fine else 0.25
    hoppings = [beta * factor for factor in anisotropy]
    gap = 1 - sum(abs(each.value) for each in hoppings)
    t = np.exp(np.arange(-40, math.log(60 / gap), step))
    kernel = np.exp(-t * gap)
    for side, hopping in zip(shape, hoppings, strict=True):
        if side == math.inf:
            kernel = kernel * bessel(0, hopping * t)
        else:
            exponents = hopping * np.cos(_momenta(side, None)) - abs(hopping.value)
            kernel = kernel * exp(exponents * t[:, None]).mean(1)
    mean_log = (np.exp(-t) - kernel).sum() * step
    return (math.log(math.pi) - mean_log) / 2 + square(beta * h) / (4 * (1 - sum(hoppings)))


def gaussian_order(shape, beta, anisotropy, h=0.0, lam=0.0):
    """The length is where the propagator has its pole, along the first infinite side."""
    hoppings = [np.longdouble(beta) * factor for factor in anisotropy]
    if shape.count(math.inf) < 2 or min(hoppings) < 0:
        return {}
    along, found = hoppings[shape.index(math.inf)], {"spontaneous_magnetization": 0.0}
    if along:
        found["correlation_length"] = 1 / np.arccosh(1 + (1 - sum(hoppings)) / along)
    return found


def gaussian_three_links(shape, fine, beta, anisotropy, lattice, lam=0.0):
    """On the triangular or the honeycomb lattice."""
    k0, k1 = np.meshgrid(*(_momenta(side, 256 if fine else 192) for side in shape))
    a, b, c = anisotropy
    if lattice == "triangular":
        logs = log(1 - beta * (a * np.cos(k0) + b * np.cos(k1) + c * np.cos(k1 - k0)))
    else:
        logs = log(1 - square(beta * abs(a * np.exp(1j * k0) + b * np.exp(1j * k1) + c) / 2)) / 2
    return (math.log(math.pi) - logs.mean()) / 2


def complex_gaussian(shape, fine, eta, mu, anisotropy, lam=0.0):
    """ComplexPhi4 at lam = 0, in any dimension.

    At a momentum in space, the product over frequencies is J^T 2 (cosh T E - cosh T mu), where
    2 J cosh E is what is left of eta. So time must be coupled.
    """
    *space, length = shape
    *factors, hopping = anisotropy
    stand_in = {0: 1, 1: 4096, 2: 384, 3: 64}[len(space)] * (4 if fine else 3) // 4
    momenta = np.ix_(*(_momenta(side, stand_in) for side in space))
    waves = sum((2 * j * np.cos(p) for j, p in zip(factors, momenta, strict=True)), np.zeros(1))
    energy = 2 * arcsinh(sqrt((eta - waves.ravel() - 2 * hopping) / (4 * hopping)))
    total = energy + math.log(hopping)
    if length < math.inf:
        for excess in (mu - energy, -mu - energy):
            total += log(1 - exp(length * excess)) / length
    return -total.mean()


def wilson_fermions(shape, fine, mass, mu):
    """ln det D per site for mass > 0. On the infinite plane |mu| must be below ln(1 + mass).

    At a momentum p in space, the product over frequencies is M^T 2 (cosh T E + cosh T mu).
    """
    p, length = _momenta(shape[0], 16384 if fine else 8192), shape[1]
    wilson = mass + 2 * np.sin(p / 2) ** 2
    energy = 2 * arcsinh(sqrt((square(wilson) + np.sin(p) ** 2) / (4 * (1 + wilson))))
    total = log(1 + wilson) + energy
    for excess in (mu - energy, -mu - energy):
        total += excess * (excess.value > 0)
        if length < math.inf:
            total += log(1 + exp(-length * abs(excess))) / length
    return total.mean()
