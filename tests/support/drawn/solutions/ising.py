"""The planar Ising model in zero field, and the models that map onto it."""

import math

import numpy as np

from drawn.solutions import transfer
from drawn.solutions.jets import Jet, arcsinh, cosh, exp, log, sinh, sqrt, square, tanh

PI = 4 * np.arctan(np.longdouble(1))


def _gathered_nodes(count):
    """Nodes and weights for a mean over (0, pi), dense at the ends, where the gap closes."""
    t = (np.arange(count) + np.longdouble(0.5)) / count
    return PI * t - np.sin(2 * PI * t) / 2, (1 - np.cos(2 * PI * t)) / count


def square_lattice(shape, fine, beta, anisotropy=None):
    """Onsager, Phys. Rev. 65, 117, and Kaufman, Phys. Rev. 76, 1232.

    At most two directions may have links, and a side with repulsive links must be even.
    """
    sides, factors = transfer.coupled(shape, anisotropy)
    if len(sides) == 1:
        return transfer.cyclic("Ising", shape, fine, beta, anisotropy=anisotropy)
    (width, across), (length, along) = sorted(zip(sides, factors, strict=True))
    across, along = abs(beta.extended() * across), abs(beta.extended() * along)
    dual, prefactor = -log(tanh(along)) / 2, log(2 * sinh(2 * along)) / 2

    def energies(k):
        hopping = sinh(2 * dual) * sinh(2 * across) * np.sin(k / 2) ** 2
        return 2 * arcsinh(sqrt(square(sinh(dual - across)) + hopping))

    if width == math.inf:
        k, weights = _gathered_nodes(8192 if fine else 4096)
        return prefactor + (energies(k) * weights).sum() / 2
    gamma = energies(PI / width * np.arange(1, 2 * width))
    odd, even, zero_mode = gamma[::2], gamma[1::2], 2 * (across - dual)
    bulk = prefactor + odd.mean() / 2
    if length == math.inf:
        return bulk

    def product(modes, sign):
        return exp(log(1 + sign * exp(-length * modes)).sum())

    splitting = length / 2 * (even.sum() - odd.sum())
    up, down = (exp(splitting + sign * length / 2 * zero_mode) for sign in (1, -1))
    total = product(odd, 1) + product(odd, -1)
    total += (up + down) * product(even, 1) + (up - down) * product(even, -1)
    return bulk + log(total / 2) / (width * length)


def square_lattice_order(shape, beta, anisotropy=None):
    """Yang's magnetization (Phys. Rev. 85, 808), and the length along the first infinite side.

    The gap is that of one fermion in the disordered phase, and of two in the ordered one.
    """
    if shape.count(math.inf) < 2:
        return {}
    factors = anisotropy or [1.0] * len(shape)
    linked = [nu for nu, factor in enumerate(factors) if factor]
    found = {"spontaneous_magnetization": 0.0}
    if any(shape[nu] < math.inf for nu in linked):
        return found
    couplings = [np.longdouble(beta) * factors[nu] for nu in linked]
    along, across = (*map(abs, couplings), 0.0)[:2]
    gap = -np.log(np.tanh(along)) - 2 * across
    if gap < 0 and min(couplings) > 0:
        modulus = 1 / (np.sinh(2 * along) * np.sinh(2 * across))
        found["spontaneous_magnetization"] = (1 - modulus**2) ** 0.125
    if linked[0] == shape.index(math.inf):
        found["correlation_length"] = 1 / gap if gap > 0 else -0.5 / gap
    return found


def _star_triangle(couplings):
    """The triangle's couplings, and ln of the factor, that summing a star's centre leaves."""
    total = sum(couplings)
    aligned, flipped = log(cosh(total)), [log(cosh(total - 2 * k)) for k in couplings]
    triangle = [(aligned + 2 * each - sum(flipped)) / 4 for each in flipped]
    return triangle, np.log(np.longdouble(2)) + (aligned + sum(flipped)) / 4


def houtappel(shape, fine, beta, lattice, anisotropy=(1.0, 1.0, 1.0)):
    """The infinite triangular or honeycomb lattice: Houtappel, Physica 16, 425."""
    couplings, offset, spins = [beta.extended() * f for f in anisotropy], 0.0, 1
    if lattice == "honeycomb":
        (couplings, offset), spins = _star_triangle(couplings), 2
    s, c = [sinh(2 * k) for k in couplings], [cosh(2 * k) for k in couplings]
    k, weights = _gathered_nodes(16384 if fine else 8192)
    # The mean of ln(a - b cos) over the second momentum is ln((a + sqrt(a^2 - b^2)) / 2).
    a = math.prod(c) + math.prod(s) - s[0] * np.cos(k)
    b_squared = square(s[1]) + square(s[2]) + 2 * s[1] * s[2] * np.cos(k)
    mean = (log(2 * (a + sqrt(square(a) - b_squared))) * weights).sum()
    return (mean / 2 + offset) / spins


def houtappel_order(shape, beta, lattice, anisotropy=(1.0, 1.0, 1.0)):
    """For a ferromagnet: Potts, Phys. Rev. 88, 352. Both sublattices of a honeycomb have it."""
    couplings = [Jet(beta).extended() * f for f in anisotropy]
    if min(k.value for k in couplings) < 0:
        return {}
    if lattice == "honeycomb":
        couplings = _star_triangle(couplings)[0]
    u, v, w = (np.tanh(k.value) for k in couplings)
    above = ((1 - u**2) * (1 - v**2) * (1 - w**2)) ** 2
    below = 16 * (1 + u * v * w) * (u + v * w) * (v + w * u) * (w + u * v)
    return {"spontaneous_magnetization": (1 - above / below) ** 0.125 if below > above else 0.0}


def mapped(model, shape, fine, beta, q, anisotropy):
    """Clock with q = 2 is Ising, and with q = 4 two at beta / 2. Potts with q = 2 is one there."""
    if model == "Potts":
        return square_lattice(shape, fine, beta / 2, anisotropy) + beta * sum(anisotropy) / 2
    return q // 2 * square_lattice(shape, fine, beta / (q // 2), anisotropy)


def mapped_order(model, shape, beta, q, anisotropy):
    is_halved = model == "Potts" or q == 4
    found = square_lattice_order(shape, beta / 2 if is_halved else beta, anisotropy)
    if model == "Potts" and found:
        found["spontaneous_magnetization"] = (1 + found["spontaneous_magnetization"]) / 2
    return found
