"""Seeded random spin models, and their exact ln Z and energy from the whole transfer matrix."""

import itertools
import math
import warnings
from dataclasses import dataclass

import numpy as np
import torch

from torchtrg import ATRG, HOTRG, TRG, AccuracyWarning, observables
from torchtrg.models import SpinModel

KINDS = ("symmetric", "asymmetric", "balanced repulsion", "gauged", "3D")
# Beyond these a result is wrong: by dimension, for ln Z and for the energy, in units of max(1, it).
TOLERANCES = {2: (2e-3, 2e-2), 3: (1e-2, 1e-1)}


class Drawn(SpinModel):
    """The weight exp(beta sum_links J[nu][s, s'] + beta sum_sites field[s])."""

    def __init__(self, beta, links, field):
        super().__init__(beta=beta, dim=len(links))
        self.links, self.field = torch.tensor(links), torch.tensor(field)

    def link_weight(self, direction):
        return torch.exp(self.beta * self.links[direction])

    def site_weight(self):
        return torch.exp(self.beta * self.field)


class Gauged(Drawn):
    """The same model as a bare site tensor, with G and 1 / G on the two ends of each link."""

    def tensor(self, beta, gauges):
        tensor = self.with_couplings(beta=beta)()
        for nu, gauge in enumerate(gauges):
            gauge = torch.tensor(gauge[: tensor.shape[2 * nu], : tensor.shape[2 * nu]])
            for axis, matrix in enumerate((gauge, gauge.inverse().T), start=2 * nu):
                tensor = (tensor.movedim(axis, -1) @ matrix.T).movedim(-1, axis)
        return tensor


@dataclass
class Case:
    seed: int
    kind: str
    model: Drawn
    shape: tuple
    gauges: np.ndarray | None

    def schemes(self):
        """Every scheme that takes the shape, at a bond dimension that users start from."""
        plane, halves = len(self.shape) == 2, all(n & (n - 1) == 0 for n in self.shape)
        yield HOTRG(16 if plane else 6)
        if halves:
            yield ATRG(16)
        if halves and plane and self.shape[0] == self.shape[1]:
            yield TRG(16)


def draw(seed):
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    dim = 3 if kind == "3D" else 2
    states = int(random.choice([2, 2, 3] if dim == 3 else [2, 2, 3, 3, 4]))
    flavour = kind if kind in KINDS[:3] else random.choice(KINDS[:3])
    links, field = random.normal(size=(dim, states, states)), random.normal(size=states)
    if flavour == "balanced repulsion":
        # The field favours state 0, and its neighbours repel it about as much.
        links *= 0.1 * random.integers(2)
        links[:, 0, 0] -= (repulsion := random.uniform(2, 4, dim))
        field *= 0.1
        field[0] += 2 * repulsion.sum() * random.uniform(0.85, 1.1)
    if flavour == "symmetric":
        links = (links + links.transpose(0, 2, 1)) / 2**0.5
        links = links[[0] * dim] if random.integers(2) else links
    strength = math.exp(random.uniform(math.log(0.05), math.log(3)))
    beta = strength * (1 if flavour == "balanced repulsion" else random.choice([-1, 1]))
    shapes = {
        (2, 2): [(8, 8), (8, 8), (8, 8), (8, 64), (6, 10), (7, 9)],
        (2, 3): [(4, 4), (4, 4), (4, 32), (5, 6)],
        (2, 4): [(4, 4), (4, 4), (4, 16)],
        (3, 2): [(2, 4, 4), (2, 4, 8), (3, 3, 4)],
        (3, 3): [(2, 2, 4), (2, 2, 8)],
    }[dim, states]
    shape, gauges = shapes[random.integers(len(shapes))], None
    if kind == "gauged":
        turns = np.linalg.qr(random.normal(size=(2, dim, states, states))).Q
        gauges = turns[0] * np.exp(random.uniform(-1.5, 1.5, (dim, 1, states))) @ turns[1]
    return Case(
        seed, kind, (Drawn if gauges is None else Gauged)(beta, links, field), shape, gauges
    )


def transfer_matrix_ln_z(log_links, log_site, shape):
    """ln Z per site for the logarithms of positive weights. The last side may be long."""
    *across, length = shape
    rows = itertools.product(range(len(log_site)), repeat=math.prod(across))
    spins = torch.tensor(list(rows)).view(-1, *across)
    within = log_site[spins].flatten(1).sum(1)
    for nu in range(len(across)):
        within = within + log_links[nu][spins, spins.roll(-1, nu + 1)].flatten(1).sum(1)
    logs = (within[:, None] + within) / 2
    for column in spins.flatten(1).T:
        logs = logs + log_links[-1][column[:, None], column]

    def times(a, b):
        product = a[0] @ b[0]
        return product / (scale := product.detach().max()), a[1] + b[1] + scale.log()

    total = step = (logs - logs.detach().max()).exp(), logs.detach().max()
    for digit in f"{length:b}"[1:]:
        total = times(total, total)
        total = times(total, step) if digit == "1" else total
    return (total[0].trace().log() + total[1]) / math.prod(shape)


def with_energy(ln_z, beta):
    beta = beta.clone().requires_grad_()
    value = ln_z(beta)
    return value.item(), -torch.autograd.grad(value, beta)[0].item()


def exact(case):
    model = case.model
    return with_energy(
        lambda beta: transfer_matrix_ln_z(beta * model.links, beta * model.field, case.shape),
        model.beta,
    )


@dataclass
class Outcome:
    """errors: of ln Z and the energy, over their tolerances. flag: the warning or refusal."""

    case: Case
    scheme: str
    errors: tuple
    flag: str | None

    @property
    def is_silently_wrong(self):
        return self.flag is None and max(self.errors) > 1

    def __str__(self):
        case, errors = self.case, ", ".join(f"{error:.2g}" for error in self.errors)
        return f"seed {case.seed} ({case.kind}, {case.shape}), {self.scheme}: {errors}; {self.flag}"


def computed(case, scheme):
    if case.gauges is None:
        found = observables(case.model, scheme, case.shape, ["ln_z", "energy"])
        return [value.item() for value in found.values()]
    model = case.model
    return with_energy(lambda beta: scheme(model.tensor(beta, case.gauges), case.shape), model.beta)


def outcomes(seed):
    case = draw(seed)
    truths = exact(case)
    for scheme in case.schemes():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            try:
                values = computed(case, scheme)
            except ArithmeticError as error:
                yield Outcome(case, type(scheme).__name__, (math.inf,), str(error))
                continue
        errors = tuple(
            abs(value - truth) / max(abs(truth), 1) / tolerance
            for value, truth, tolerance in zip(
                values, truths, TOLERANCES[len(case.shape)], strict=True
            )
        )
        flag = str(caught[0].message) if caught else None
        yield Outcome(case, type(scheme).__name__, errors, flag)
