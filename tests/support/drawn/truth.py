"""Observables, as docs/observables.md defines them, from an exact solution."""

import functools
from typing import NamedTuple

from drawn.solutions.jets import Jet

# The second evaluation of a solution moves its couplings by a few units in the last place. It then
# rounds differently, and the difference shows round-off as well as truncation.
_NUDGE = 1 + 2.0**-51
# What that one difference may miss by chance, relative to the larger of 1 and the value.
_ROUND_OFF = 4e-15
# name: the coupling, the order of the derivative, and the factor on it as a function of beta
_DERIVATIVES = {
    "free_energy": ("beta", 0, lambda beta: -1 / beta),
    "energy": ("beta", 1, lambda beta: -1),
    "specific_heat": ("beta", 2, lambda beta: beta**2),
    "magnetization": ("h", 1, lambda beta: 1 / beta),
    "susceptibility": ("h", 2, lambda beta: 1 / beta),
    "density": ("mu", 1, lambda beta: 1),
    "number_susceptibility": ("mu", 2, lambda beta: 1),
    "condensate": ("mass", 1, lambda beta: 1),
    "topological_charge": ("theta", 1, lambda beta: -1),
    "topological_susceptibility": ("theta", 2, lambda beta: -1),
}


class Truth(NamedTuple):
    """error: one standard deviation for Monte Carlo, and otherwise an estimate."""

    value: float
    error: float


def _moved(arguments, factor):
    return {name: x * factor if isinstance(x, float) else x for name, x in arguments.items()}


def _compared(fine, coarse, scale=1.0):
    fine, coarse = float(fine), float(coarse)
    return Truth(fine, abs(fine - coarse) + _ROUND_OFF * max(scale, abs(fine)))


def from_ln_z(ln_z, shape, arguments, names):
    """The `Truth` of each name, from a solution for ln Z. Every float argument is a coupling."""
    couplings = [name for name, value in arguments.items() if isinstance(value, float)]
    beta = arguments.get("beta")

    @functools.cache
    def derivatives(coupling, fine):
        given = _moved(arguments, 1 if fine else _NUDGE)
        jets = {name: Jet(given[name], float(name == coupling)) for name in couplings}
        return ln_z(shape, fine, **given | jets).parts

    def derivative(coupling, order, factor):
        assert coupling in couplings, f"{coupling} is not among the float arguments"
        fine, coarse = (factor * derivatives(coupling, each)[order] for each in (True, False))
        return _compared(fine, coarse, abs(factor) * 4**order)

    def observable(name):
        if name == "ln_z":
            return derivative(couplings[0], 0, 1)
        if name == "entropy":
            terms = [derivative(c, 1, -arguments[c]) for c in ("beta", "mu") if c in couplings]
            return Truth(*map(sum, zip(observable("ln_z"), *terms, strict=True)))
        if name in _DERIVATIVES:
            coupling, order, factor = _DERIVATIVES[name]
            return derivative(coupling, order, factor(beta))
        prefix, coupling = name.split("_")
        return derivative(coupling, {"d": 1, "d2": 2}[prefix], 1)

    return {name: observable(name) for name in names}


def from_formulas(formulas, shape, arguments):
    """The `Truth` of each value in the dictionary that `formulas(shape, **arguments)` returns."""
    first, second = (formulas(shape, **_moved(arguments, factor)) for factor in (1, _NUDGE))
    return {name: _compared(first[name], second[name]) for name in first}
