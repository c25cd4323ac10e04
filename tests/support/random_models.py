"""Seeded random spin models, and their exact ln Z and energy from the whole transfer matrix."""

import itertools
import math
import warnings
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator, eigs

from torchtrg import ATRG, CTMRG, HOTRG, TRG, AccuracyWarning, observables
from torchtrg.models import SpinModel

KINDS = ("symmetric", "asymmetric", "balanced repulsion", "gauged", "3D")
# Beyond these a result is wrong: by dimension, for ln Z and for the energy, in units of max(1, it).
TOLERANCES = {2: (2e-3, 2e-2), 3: (1e-2, 1e-1)}
INFINITE_TOLERANCES = 1e-5, 1e-5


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


def outcome(case, scheme, truths, tolerances):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        try:
            values = computed(case, scheme)
        except ArithmeticError as error:
            return Outcome(case, type(scheme).__name__, (math.inf,), str(error))
    errors = tuple(
        abs(value - truth) / max(abs(truth), 1) / tolerance
        for value, truth, tolerance in zip(values, truths, tolerances, strict=True)
    )
    return Outcome(case, type(scheme).__name__, errors, str(caught[0].message) if caught else None)


def outcomes(seed):
    case = draw(seed)
    truths = exact(case)
    for scheme in case.schemes():
        yield outcome(case, scheme, truths, TOLERANCES[len(case.shape)])


def strip_ln_z(log_links, log_site, width):
    """ln Z per site of an endless strip, from the largest eigenvalue of its row-to-row matrix."""
    count = len(log_site)
    spins = torch.cartesian_prod(*[torch.arange(count)] * width)
    within = (log_site[spins] + log_links[0][spins, spins.roll(-1, 1)]).sum(1)
    peaks = within.detach().max(), log_links[1].detach().max()
    root, step = ((within - peaks[0]) / 2).exp(), (log_links[1] - peaks[1]).exp()

    def times(vector, root, step):
        vector = vector * root
        for _ in range(width):
            vector = (step @ vector.reshape(count, -1)).T
        return vector.reshape(-1) * root

    def leading(step):
        def product(vector):
            return times(vector, root.detach().numpy(), step.detach().numpy())

        matrix = LinearOperator((len(root),) * 2, product, dtype=float)
        vector = eigs(matrix, 1, which="LR", v0=np.ones(len(root)), tol=1e-13)[1][:, 0]
        return torch.tensor(abs(vector))

    left, right = leading(step.T), leading(step)
    return ((left @ times(right, root, step) / (left @ right)).log() + peaks[0]) / width + peaks[1]


def infinite_outcomes(seed):
    """CTMRG against strips of two widths, for the plane models where those agree."""
    case = replace(draw(seed), shape=(math.inf, math.inf))
    model = case.model
    if model.dim > 2:
        return
    narrow, wide = (
        with_energy(lambda b, w=width: strip_ln_z(b * model.links, b * model.field, w), model.beta)
        for width in {2: (10, 12), 3: (6, 8), 4: (4, 6)}[len(model.field)]
    )
    if np.allclose(narrow, wide, rtol=1e-5, atol=1e-5):
        yield outcome(case, CTMRG(16), wide, INFINITE_TOLERANCES)
