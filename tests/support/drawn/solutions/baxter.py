"""The six-vertex model, and the Potts model at its transition, on the infinite plane.

The formulas are Lieb's, Sutherland's and Baxter's, as in chapters 8 and 12 of Baxter's Exactly
Solved Models in Statistical Mechanics.
"""

import math

import numpy as np

from drawn.solutions.jets import Jet, arcsinh, arctan, exp, log, sqrt, square, tanh


def six_vertex(shape, fine, a, b, c):
    b, a = sorted((a, b), key=lambda weight: weight.value)
    delta = (square(a) + square(b) - square(c)) / (2 * a * b)
    if delta.value > 1:  # frozen
        return log(a)
    skew = (b - a) / (b + a)
    if delta.value < -1:  # antiferroelectric, with delta = -cosh(lam)
        lam = arcsinh(sqrt(square(delta) - 1))
        ratio = skew * tanh(lam / 2)
        u, m = lam + log((1 + ratio) / (1 - ratio)), np.arange(1, 4000 if fine else 2000)
        terms = (exp(m * (u - 2 * lam)) - exp(-m * (u + 2 * lam))) / (1 + exp(-2 * m * lam)) / m
        return log(a) + u / 2 + terms.sum()
    tangent = sqrt((1 + delta) / (1 - delta))  # disordered, with delta = -cos(mu)
    mu = 2 * arctan(tangent)
    u, step = mu + 2 * arctan(skew * tangent), 0.05 if fine else 0.07
    x = np.arange(step / 2, 40 / mu.value, step)
    above = exp(x * (u - 2 * mu)) * (1 - exp(-2 * x * u)) * (1 - exp(-2 * x * (np.pi - mu)))
    below = x * -np.expm1(-2 * np.pi * x) * (1 + exp(-2 * x * mu))
    return log(a) + (above / below).sum() * step


def potts_beta_c(q):
    return math.log(1 + math.sqrt(q))


def potts_ln_z(q):
    """At the transition, where it is a six-vertex model with two vertices for each spin."""
    if q == 4:  # delta = -1, between the two formulas
        vertex = 2 * math.log(math.gamma(0.25) / (2 * math.gamma(0.75)))
    else:
        weights = Jet(1.0), Jet(1.0), Jet(math.sqrt(2 + math.sqrt(q)))
        vertex = float(six_vertex(None, True, *weights).value)
    return math.log(q) / 2 + 2 * vertex


def potts_jumps(q):
    """For q > 4: the latent heat, the jump of the order parameter, and the disordered length.

    Baxter, J. Phys. C 6, L445 and J. Phys. A 15, 3329; Buffenoir and Wallon, J. Phys. A 26, 3045.
    """
    theta, n = math.acosh(math.sqrt(q) / 2), np.arange(1, 200)
    latent = 2 * (1 + q**-0.5) * math.tanh(theta / 2) * np.prod(np.tanh(n * theta) ** 2)
    x = math.exp(-2 * theta)
    order = np.prod((1 - x ** (2 * n - 1)) / (1 + x ** (2 * n)))
    w = 1 / (math.sqrt(2) * np.cosh((n[:20] - 0.5) * math.pi**2 / theta))
    return latent, order, 1 / (8 * np.arctanh(w).sum())


def potts_near_transition(beta, q):
    """(value, error) of each observable, for a beta so near the transition that it stands for it.

    The side of beta picks the phase if q > 4. The errors bound what the distance changes.
    """
    shift = beta - potts_beta_c(q)
    distance, energy, found = abs(shift) + 2e-16, -(1 + q**-0.5), {}
    if q <= 4:
        drift = 3 * distance ** {2: 0.8, 3: 2 / 3, 4: 1 / 3}[q]  # the power is 1 - alpha, or less
    else:
        latent, order, length = potts_jumps(q)
        drift = 5 * distance * length**1.5  # as scaling with nu = 2 / 3 has it, generously
        energy -= math.copysign(latent / 2, shift)
        found["spontaneous_magnetization"] = (1 + (q - 1) * order) / q, drift
        if shift < 0:
            found["spontaneous_magnetization"] = 1 / q, 1e-16
            found["correlation_length"] = length, drift * length
    found["ln_z"] = potts_ln_z(q) - energy * shift, drift * distance + 1e-14
    return found | {"energy": (energy, drift)}


def three_state_clock_near_transition(beta):
    """cos(t - t') is (3 delta - 1) / 2, so this is the Potts model at 3 beta / 2."""
    potts = potts_near_transition(1.5 * beta, 3)
    (ln_z, error), (energy, drift) = potts["ln_z"], potts["energy"]
    return {"ln_z": (ln_z - beta, error), "energy": (1.5 * energy + 1, 1.5 * drift)}
