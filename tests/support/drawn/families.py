"""The families of systems that are drawn, and their weights.

The ranges are set by where the truth is known, and not by where the library does well.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import inf

from scipy.optimize import brentq

from drawn import tables
from drawn.solutions import baxter, enumeration, free_fields, ising, rotors, transfer
from drawn.truth import Truth, from_formulas, from_ln_z

THERMAL = ("ln_z", "free_energy", "energy", "entropy", "specific_heat")
MAGNETIC = ("magnetization", "susceptibility")
CHARGED = ("density", "number_susceptibility")
TOPOLOGICAL = ("ln_z", "energy", "topological_charge", "topological_susceptibility")
PLANE = (inf, inf)

FAMILIES = {}
"""For each name: its weight, and a function from a `random.Random` to a `System`."""


@dataclass(frozen=True)
class System:
    """A model on a lattice, and what is known of it.

    Attributes:
        ln_z: A solution, and `names` the observables that may be taken from it.
        known: From the shape and the arguments to a dictionary with the `Truth` of others.
        is_tabulated: The truth cannot follow couplings that are rounded to float32.
    """

    model: str
    arguments: dict
    shape: tuple
    ln_z: Callable | None = None
    names: tuple = ()
    known: Callable = lambda shape, arguments: {}
    is_tabulated: bool = False


def family(weight):
    def register(function):
        FAMILIES[function.__name__] = weight, function
        return function

    return register


def _formulas(function, *given):
    return partial(from_formulas, partial(function, *given))


def _zeros(*names):
    return lambda shape, arguments: dict.fromkeys(names, Truth(0.0, 0.0))


def _short(x, digits=4):
    return float(f"{x:.{digits}g}")


def _uniform(random, low, high):
    return _short(random.uniform(low, high))


def _spread(random, low, high):
    """Uniform in the logarithm."""
    return _short(math.exp(random.uniform(math.log(low), math.log(high))))


def _sign(random, negative=0.25):
    return -1 if random.random() < negative else 1


def _anisotropy(random, count, zero=0.08):
    """Isotropic in four of ten. Otherwise one factor is 1, and the others reach down to 0."""
    if random.random() < 0.4:
        return [1.0] * count
    factors = [1.0]
    for _ in range(count - 1):
        weak = _spread(random, 1e-3, 0.2) if random.random() < 0.3 else _uniform(random, 0.2, 1.5)
        factors.append(0.0 if random.random() < zero else weak)
    return random.sample(factors, count)


def _around(random, critical):
    """Half within 10^-3.5 to 10^-1 of a critical coupling, on either side, and half far from it."""
    if random.random() < 0.5:
        return _short(critical * (1 + _sign(random, 0.5) * _spread(random, 3e-4, 0.1)), 7)
    return _short(critical * _spread(random, 0.1, 3))


def _ising_beta_c(anisotropy):
    """Of the square lattice. A chain has none, and gets a coupling of order 1."""
    factors = [abs(factor) for factor in anisotropy if factor]
    if len(factors) == 1:
        return 0.8 / factors[0]
    return brentq(lambda beta: math.prod(math.sinh(2 * beta * f) for f in factors) - 1, 0, 20)


def _plane_ising(random, shape, anisotropy):
    beta = _around(random, _ising_beta_c(anisotropy))
    if all(side == inf or side % 2 == 0 for side in shape):
        beta *= _sign(random)
        anisotropy = [f and f * _sign(random, 0.06) for f in anisotropy]
    order = _formulas(ising.square_lattice_order)
    arguments = {"beta": beta, "anisotropy": anisotropy}
    return System("Ising", arguments, shape, ising.square_lattice, THERMAL, order)


def _torus(random):
    if random.random() < 0.5:
        return (2 ** random.randint(2, 10),) * 2
    return tuple(random.choice([3, 4, 6, 7, 8, 12, 16, 20, 25, 32, 48, 100, 128]) for _ in range(2))


def _strip(random):
    return tuple(random.sample([random.choice([2, 3, 4, 6, 8, 12, 16, 32, 64]), inf], 2))


def _bulk(random):
    """A lattice in three or four dimensions."""
    side, layers = random.choice([4, 8, 16, 64]), random.choice([2, 3, 4, 8])
    cubic = [(inf,) * 3, (inf,) * 3, (inf, inf, layers), (inf, inf, layers), (side,) * 3]
    return random.choice([*cubic, (6, 12, 4), (inf,) * 4, (side,) * 4, (side,) * 3 + (layers,)])


@family(9)
def ising_plane(random):
    if random.random() < 0.06:  # at the transition, where only these are finite
        anisotropy = _anisotropy(random, 2, zero=0)
        arguments = {"beta": _ising_beta_c(anisotropy), "anisotropy": anisotropy}
        return System("Ising", arguments, PLANE, ising.square_lattice, THERMAL[:4])
    return _plane_ising(random, PLANE, _anisotropy(random, 2))


@family(8)
def ising_torus(random):
    return _plane_ising(random, _torus(random), _anisotropy(random, 2))


@family(4)
def ising_strip(random):
    return _plane_ising(random, _strip(random), _anisotropy(random, 2))


@family(6)
def houtappel(random):
    lattice, anisotropy = random.choice(["triangular", "honeycomb"]), _anisotropy(random, 3)
    critical = math.log(3) / 4 if lattice == "triangular" else math.acosh(2) / 2
    beta = _around(random, critical * 3 / sum(anisotropy))  # only roughly, if anisotropic
    if random.random() < 0.4:
        beta = -_spread(random, 0.1, 3) if lattice == "triangular" else -beta
    arguments = {"beta": beta, "anisotropy": anisotropy, "lattice": lattice}
    order = _formulas(ising.houtappel_order)
    return System("Ising", arguments, PLANE, ising.houtappel, THERMAL, order)


@family(8)
def stacked_planes(random):
    shape = _bulk(random)
    anisotropy, factors = [0.0] * len(shape), _anisotropy(random, 2, zero=0)
    for nu, factor in zip(random.sample(range(len(shape)), 2), factors, strict=True):
        anisotropy[nu] = factor
    return _plane_ising(random, shape, anisotropy)


def _cyclic(random, model, q, shape, anisotropy):
    """Ising, Potts or Clock around its ordering coupling, in a field in four of ten."""
    critical = {"Ising": 0.44, "Potts": baxter.potts_beta_c(q), "Clock": min(0.22 * q, 1.1)}[model]
    scale = critical * 2 / sum(anisotropy)
    arguments = {"beta": _short(scale * _spread(random, 0.3, 2)) * _sign(random)}
    arguments["h"] = _sign(random) * _spread(random, 0.01, 2) if random.random() < 0.4 else 0.0
    arguments |= {"anisotropy": anisotropy} | ({} if model == "Ising" else {"q": q})
    return System(model, arguments, shape, partial(transfer.cyclic, model), THERMAL + MAGNETIC)


def _rotor(random, model, shape, anisotropy):
    """A third of them are cold."""
    coldest = 30 if model == "O2" else 6
    beta = _spread(random, 2, coldest) if random.random() < 1 / 3 else _spread(random, 0.2, 2)
    mu = 0.0 if random.random() < 0.15 else _sign(random, 0.1) * _uniform(random, 0.05, 1.2)
    arguments = {"beta": beta, "mu": mu, "anisotropy": anisotropy}
    if model == "O2":
        return System(model, arguments, shape, rotors.o2, THERMAL + CHARGED)
    if random.random() < 0.3:
        arguments["h"] = _spread(random, 0.05, 1)
    names = THERMAL + CHARGED + (MAGNETIC if "h" in arguments else ())
    return System(model, arguments, shape, rotors.o3, names)


def _phi4(random, shape, anisotropy):
    arguments = {
        "beta": _short(_spread(random, 0.3, 2) / sum(anisotropy)) * _sign(random, 0.15),
        "lam": _spread(random, 0.1, 5),
        "h": _spread(random, 0.02, 1) if random.random() < 0.4 else 0.0,
        "anisotropy": anisotropy,
    }
    names = (*THERMAL, *MAGNETIC, "d_lam", "d2_lam")
    return System("Phi4", arguments, shape, transfer.phi4, names)


def _any_chain(random, shape, anisotropy):
    model = random.choice(["Ising", "Potts", "Clock", "O2", "O3", "Phi4"])
    if model == "Phi4":
        return _phi4(random, shape, anisotropy)
    if model in ("O2", "O3"):
        return _rotor(random, model, shape, anisotropy)
    return _cyclic(
        random, model, 2 if model == "Ising" else random.randint(3, 6), shape, anisotropy
    )


@family(4)
def chain(random):
    return _any_chain(random, (random.choice([2, 3, 5, 8, 16, 100, 1024, inf]),), [1.0])


@family(5)
def bundled_chains(random):
    shape = _bulk(random) if random.random() < 0.7 else random.choice([PLANE, _torus(random)])
    along = random.randrange(len(shape))
    return _any_chain(random, shape, [float(nu == along) for nu in range(len(shape))])


@family(7)
def small_3d_4d(random):
    model, q = random.choice([("Ising", 2)] * 4 + [("Potts", 3), ("Clock", 4)])
    layers = [(2, 2), (2, 3), (2, 4), (2, 2, 2), (2, 2, 2)] if q == 2 else [(2, 2)]
    sides = [*random.choice(layers), random.choice([4, 4, 5, 8, 16, inf])]
    shape = tuple(random.sample(sides, len(sides)) if random.random() < 0.3 else sides)
    return _cyclic(random, model, q, shape, _anisotropy(random, len(shape)))


@family(7)
def potts_clock_strip(random):
    q = random.choice([3, 3, 4, 5, 6])
    width = random.randint(2, {3: 5, 4: 4, 5: 3, 6: 3}[q])
    shape = tuple(random.sample([width, random.choice([width, 4, 7, 8, 32, inf])], 2))
    return _cyclic(random, random.choice(["Potts", "Clock"]), q, shape, _anisotropy(random, 2))


@family(3)
def enumerated(random):
    lattice, model, q, shape = random.choice(
        [
            ("triangular", "Ising", 2, (4, 4)),
            ("triangular", "Ising", 2, (3, 5)),
            ("triangular", "Potts", 3, (3, 3)),
            ("honeycomb", "Ising", 2, (2, 4)),
            ("honeycomb", "Clock", 4, (2, 2)),
            (None, "Ising", 2, (4, 4)),
            (None, "Ising", 2, (2, 2, 4)),
            (None, "Ising", 2, (2, 2, 2, 2)),
        ]
    )
    system = _cyclic(random, model, q, shape, _anisotropy(random, 3 if lattice else len(shape)))
    arguments = system.arguments | ({"lattice": lattice} if lattice else {})
    ln_z, binder = partial(enumeration.spins, model), _formulas(enumeration.binder, model)
    return System(model, arguments, shape, ln_z, system.names, binder)


@family(3)
def potts_transition(random):
    q = random.choice([2, 3, 3, 4, 7, 10, 10, 15, 20])
    if q == 3 and random.random() < 0.5:
        arguments = {"beta": baxter.potts_beta_c(3) / 1.5, "q": 3}

        def clock(shape, given):
            return baxter.three_state_clock_near_transition(given["beta"])

        return System("Clock", arguments, PLANE, known=clock)
    # Two phases coexist if q > 4. This offset picks one, and survives rounding to float32.
    offset = _sign(random, 0.5) * 2e-7 * (q > 4)
    arguments = {"beta": baxter.potts_beta_c(q) * (1 + offset), "q": q}
    return System("Potts", arguments, PLANE, known=lambda _, a: baxter.potts_near_transition(**a))


@family(4)
def mapped_to_ising(random):
    model, q = random.choice([("Clock", 2), ("Clock", 4), ("Clock", 4), ("Potts", 2)])
    shape = random.choice([PLANE, PLANE, _torus(random), _strip(random)])
    arguments = _plane_ising(random, shape, _anisotropy(random, 2)).arguments | {"q": q}
    arguments["beta"] *= 1 if (model, q) == ("Clock", 2) else 2
    order = _formulas(ising.mapped_order, model)
    return System(model, arguments, shape, partial(ising.mapped, model), THERMAL, order)


@family(1)
def clock_critical_phase(random):
    # Well between the two BKT transitions, at beta near 1.11 and 1.44, 1.88 or 2.4.
    q, coldest = random.choice([(6, 1.36), (7, 1.7), (8, 2.1)])
    arguments = {"beta": _uniform(random, 1.18, coldest), "q": q}
    known = _zeros("spontaneous_magnetization", "magnetization")
    return System("Clock", arguments, PLANE, known=known)


@family(5)
def o2_ladder(random):
    length = random.choice([2, 3, 4, 8, 16, 64, inf])
    system = _rotor(random, "O2", (2, length), _anisotropy(random, 2, zero=0))
    if length == inf or random.random() < 0.8:
        return system

    def turned(shape, fine, anisotropy, **couplings):
        return rotors.o2(shape[::-1], fine, anisotropy=anisotropy[::-1], **couplings)

    def helicity(shape, given):
        # An imaginary twist is a chemical potential along the first direction.
        found = from_ln_z(turned, shape, given, ["d2_mu"])["d2_mu"]
        return {"helicity_modulus": Truth(*(x / given["beta"] for x in found))}

    return System("O2", system.arguments | {"mu": 0.0}, (length, 2), turned, THERMAL, helicity)


@family(2)
def o3_plaquette(random):
    return _rotor(random, "O3", (2, 2), _anisotropy(random, 2, zero=0))


@family(2)
def o2_below_onset(random):
    space = random.choice([(inf,), (inf,), (4,), (16,), PLANE, (4, 4), (8, 8), (4, 4, 4)])
    shape = (*space, inf)
    beta = _short(random.uniform(0.3, 0.9) / len(shape))
    mu = _short(random.uniform(0.2, 0.95) * rotors.o2_least_onset(beta, len(shape)))
    return System("O2", {"beta": beta, "mu": mu}, shape, known=_zeros(*CHARGED))


@family(8)
def gaussian(random):
    planar = [PLANE, PLANE, _torus(random), _strip(random)]
    shape = random.choice([(random.choice([8, 100, inf]),), *planar, _bulk(random), _bulk(random)])
    if len(shape) == 2 and max(shape) in (inf, *range(65)) and random.random() < 0.25:
        lattice, anisotropy = random.choice(["triangular", "honeycomb"]), _anisotropy(random, 3)
        edge = (2 if lattice == "honeycomb" else 1) / sum(anisotropy)
        arguments = {"beta": _short(edge * random.uniform(0.2, 0.97)), "lam": 0.0}
        arguments |= {"anisotropy": anisotropy, "lattice": lattice}
        return System("Phi4", arguments, shape, free_fields.gaussian_three_links, THERMAL)
    anisotropy = _anisotropy(random, len(shape))
    gap = _spread(random, 2e-3, 0.1) if random.random() < 0.4 else _uniform(random, 0.1, 0.8)
    arguments = {
        "beta": _short((1 - gap) / sum(anisotropy), 6) * _sign(random, 0.15),
        "lam": 0.0,
        "h": _short(gap * random.uniform(0.1, 2)) if random.random() < 0.3 else 0.0,
        "anisotropy": anisotropy,
    }
    order = _formulas(free_fields.gaussian_order)
    return System("Phi4", arguments, shape, free_fields.gaussian, THERMAL + MAGNETIC, order)


@family(4)
def complex_gaussian(random):
    chain, planar = (random.choice([2, 8, 100, inf]),), [PLANE, _torus(random), _strip(random)]
    shape = random.choice([chain, *planar, _bulk(random), _bulk(random)])
    anisotropy = _anisotropy(random, len(shape), zero=0)
    # A tenth of the mass or more is left at this mu, so Z is finite.
    mass_squared = _spread(random, 0.1, 4)
    share = 0.0 if random.random() < 0.2 else random.uniform(0.05, 0.9)
    mu = math.acosh(1 + share * mass_squared / max(2 * anisotropy[-1], 1)) * _sign(random, 0.1)
    arguments = {"eta": _short(2 * sum(anisotropy) + mass_squared, 6), "lam": 0.0, "mu": _short(mu)}
    arguments["anisotropy"], names = anisotropy, ("ln_z", "d_eta", "d2_eta", *CHARGED)
    return System("ComplexPhi4", arguments, shape, free_fields.complex_gaussian, names)


@family(2)
def phi4_plaquette(random):
    return _phi4(random, (2, 2), _anisotropy(random, 2))


@family(5)
def free_fermions(random):
    shape = random.choice([PLANE, _torus(random), _torus(random), _strip(random)])
    mass = _spread(random, 0.02, 1.5)
    # On the plane, a Fermi surface would put a kink into the sum over momenta.
    mu = _uniform(random, 0, 0.95 * math.log1p(mass) if shape == PLANE else 1.3)
    names = ("ln_z", "condensate", "d2_mass", *CHARGED)
    return System("GrossNeveu", {"mass": mass, "mu": mu}, shape, free_fields.wilson_fermions, names)


@family(4)
def six_vertex(random):
    a, b = 1.0, random.choice([1.0, _uniform(random, 0.4, 2)])
    ranges = [(-0.95, 0.95), (-0.95, 0.95), (-6, -1.05)] + [(1.02, 1.1)] * (abs(a - b) > 0.6)
    delta = random.uniform(*random.choice(ranges))
    arguments = {"a": a, "b": b, "c": _short(math.sqrt(a * a + b * b - 2 * a * b * delta))}
    names = ("ln_z", "d_a", "d_b", "d_c", "d2_c")
    if random.random() < 0.6:
        return System("SixVertex", arguments, PLANE, baxter.six_vertex, names)
    shape = random.choice([(4, 4), (8, 8), (5, 7), (6, 32), (16, 4)])
    return System("SixVertex", arguments, shape, transfer.six_vertex, names)


@family(2)
def zn_gauge(random):
    beta = _spread(random, 0.2, 2)
    if random.random() < 0.4:
        shape = random.choice([PLANE, (2, 2), (3, 5), (8, 8), (4, inf)])
        arguments = {"beta": beta, "q": random.randint(2, 6)}
        return System("ZNGauge", arguments, shape, enumeration.zn_gauge_plane, THERMAL)
    q, shape = random.choice([(2, (2, 2, 2)), (2, (2, 2, 2)), (2, (1, 2, 4)), (3, (1, 2, 2))])
    return System("ZNGauge", {"beta": beta, "q": q}, shape, enumeration.zn_gauge, THERMAL)


@family(2)
def gauge_higgs(random):
    arguments = {"beta": _spread(random, 0.5, 5), "theta": _uniform(random, -3.1, 3.1)}
    if random.random() < 0.4:
        shape = random.choice([PLANE, (2, 4), (4, 4), (5, 6), (32, 32)])
        return System("GaugeHiggs", arguments, shape, enumeration.u1_gauge_plane, TOPOLOGICAL)
    arguments["kappa"], shape = _spread(random, 0.1, 1.2), (2, random.choice([6, 8, 16, inf]))
    return System("GaugeHiggs", arguments, shape, transfer.gauge_higgs, (*TOPOLOGICAL, "d_kappa"))


@family(5)
def random_spins(random):
    q = random.choice([2, 2, 3, 4])
    shape = random.choice(
        {
            2: [(8, 8), (8, 64), (7, 9), (6, inf), (2, 4, 8), (2, 2, 2, 4)],
            3: [(4, 4), (5, 6), (4, 32), (4, inf), (2, 2, 8)],
            4: [(4, 4), (4, 16), (3, inf)],
        }[q]
    )

    def row():
        return [round(random.gauss(0, 1), 2) for _ in range(q)]

    links = [[row() for _ in range(q)] for _ in shape]
    if random.random() < 0.5:  # symmetric
        links = [[[m[min(s, t)][max(s, t)] for t in range(q)] for s in range(q)] for m in links]
    arguments = {"beta": _spread(random, 0.1, 1.5), "g": _uniform(random, 0.5, 1.2)}
    arguments |= {"delta": _uniform(random, -1, 1), "links": links, "levels": row()}
    names = (*THERMAL, "d_g", "d2_g", "d_delta", "d2_delta")
    return System("RandomSpins", arguments, shape, transfer.random_spins, names)


@family(8)
def tabulated(random):
    model, arguments, shape, truths = random.choice(tables.systems())
    return System(model, arguments, shape, known=lambda *_: truths, is_tabulated=True)
