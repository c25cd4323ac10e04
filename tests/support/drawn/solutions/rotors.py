"""O(2) and O(3) with a chemical potential, one sector of the conserved charge at a time."""

import math

import numpy as np

from drawn.solutions.jets import bessel, cosh, exp, log, log_sum_exp
from drawn.solutions.transfer import coupled, log_trace


def _over_sectors(sectors, length):
    """ln Z per slice, from ln Z per slice of each sector."""
    if length == math.inf:
        return max(sectors, key=lambda sector: sector.value)
    return log_sum_exp([sector * length for sector in sectors]) / length


def _charges(beta, mu, fine):
    """The currents of a link lie around beta sinh(mu), with the variance beta cosh(mu)."""
    beta, mu = abs(float(beta.value)), float(mu.value)
    reach = math.ceil((8 if fine else 7) * math.sqrt(beta * math.cosh(mu))) + (8 if fine else 6)
    return round(beta * math.sinh(mu)) + np.arange(-reach, reach + 1)


def _along_time(mu, anisotropy):
    """mu has no effect unless time has links."""
    return mu * (anisotropy is None or anisotropy[-1] != 0)


def o2(shape, fine, beta, mu, anisotropy=None):
    """For beta > 0, on a chain or a ladder of two sites in space."""
    (*width, length), (*across, along) = coupled(shape, anisotropy)
    mu = _along_time(mu, anisotropy)
    n = _charges(beta * along, mu, fine)
    logs = log(bessel(n, beta * along)) + beta.value * along + mu * n
    if not width:
        return _over_sectors([logs[i] for i in range(len(n))], length)
    assert width == [2]
    rung = 2 * beta * across[0]  # two links join the same two sites
    exchange, blocks = bessel(n[:, None] - n, rung), []
    for total in range(2 * len(n) - 1):
        first = np.arange(max(0, total - len(n) + 1), min(total + 1, len(n)))
        halves = (logs[first] + logs[total - first]) / 2
        weights = exp(halves - (peak := halves.value.max()))
        matrix = weights[:, None] * exchange[np.ix_(first, first)] * weights
        blocks.append((math.log(np.linalg.eigvalsh(matrix.value)[-1]) + 2 * peak, matrix, 2 * peak))
    # A sector that weighs under exp(-50) of the heaviest is not worth its time.
    least = max(block[0] for block in blocks) - 50 / length
    sectors = [log_trace(matrix, length) + scale for top, matrix, scale in blocks if top >= least]
    return (_over_sectors(sectors, length) + rung.value) / 2


def o3(shape, fine, beta, mu, h=0.0, anisotropy=None):
    """For beta > 0, on a chain or 2 x 2, by quadrature in cos t. The library takes harmonics."""
    sides, factors = coupled(shape, anisotropy)
    mu = _along_time(mu, anisotropy)
    heights, weights = np.polynomial.legendre.leggauss(32 if fine else 26)
    radii = np.sqrt(1 - heights**2)
    roots = exp(beta * h * heights / 2) * np.sqrt(weights / 2)
    # The radii come in equal pairs, which spares most of the Bessel functions.
    products, places = np.unique(np.outer(radii, radii), return_inverse=True)

    def kernels(charges, axial, planar):
        """(charge, cos t, cos t'): a link's weight, averaged over its angle around the axis."""
        around = bessel(charges[:, None], planar * products) * np.exp(planar.value * products)
        along = exp(axial * np.outer(heights, heights)) * roots[:, None] * roots
        return around[:, places.reshape(len(radii), -1)] * along

    if len(sides) == 1:
        link = beta * factors[0]
        m = _charges(link, mu, fine)
        matrices = kernels(m, link, link)
        sectors = [log_trace(matrices[i], sides[0]) + mu * m[i] for i in range(len(m))]
        return _over_sectors(sectors, sides[0])
    # A ring of four. The two links along time run in opposite senses, which leaves cosh(mu).
    assert sides == (2, 2)
    space, time = (2 * beta * factor for factor in factors)
    m = np.arange(20 if fine else 16)
    matrices = kernels(m, space, space) @ kernels(m, time, time * cosh(mu))
    return log_sum_exp([2 * log_trace(matrices[i], 2) + math.log(2 if i else 1) for i in m]) / 4


def o2_least_onset(beta, dim):
    """A lower bound on the mass gap, for beta < 1 / dim: that of a random walk with steps of weight
    beta / 2, which bounds the correlator (Simon, Commun. Math. Phys. 77, 111)."""
    return math.acosh(1 / beta - (dim - 1))
