"""Random fermionic models, and their exact Z by means that know nothing of planar networks."""

import math

import numpy as np
import torch
from random_models import TOLERANCES, Case, outcome, with_energy

from torchtrg.models import FermionModel, TensorModel


class DrawnTensor(TensorModel):
    """Entries amplitudes * exp(beta * energies), between states of these parities."""

    def __init__(self, beta, amplitudes, energies, odd):
        super().__init__(beta=beta)
        self.amplitudes, self.energies, self.odd = *map(torch.tensor, (amplitudes, energies)), odd

    def site_tensor(self):
        return self.amplitudes * torch.exp(self.beta * self.energies)

    def fermion_parities(self):
        return self.odd

    def exact(self, shape):
        return graded_z(self.site_tensor(), self.odd, shape).log() / math.prod(shape)


class DrawnAction(FermionModel):
    """Free fermions, whose hops (direction, forward or backward) are multiplied by beta."""

    def __init__(self, beta, mass, hops):
        super().__init__(beta=beta)
        self.matrix, self.hops = torch.tensor(mass), torch.tensor(hops)

    def on_site(self):
        return self.matrix

    def hopping(self, direction):
        return tuple(self.beta * self.hops[direction])

    def exact(self, shape):
        return ln_det(self, shape).real


def ln_det(model, shape):
    """Of the quadratic part of a model's action, per site, in momentum space."""
    steps = [(torch.arange(n, dtype=torch.float64) + nu / 2) / n for nu, n in enumerate(shape)]
    matrix = model.on_site()
    for nu, k in enumerate(torch.meshgrid(steps, indexing="ij")):
        forward, backward = model.hopping(nu)
        phase = torch.exp(2j * math.pi * k)[..., None, None]
        matrix = matrix + forward * phase + backward / phase
    return torch.linalg.det(matrix).log().mean()


def graded_z(tensor, odd, shape):
    """The Grassmann integral, site by site, with a sign for every exchange of two odd numbers."""
    parity = torch.tensor(odd, dtype=torch.float64)
    exchange, whole, labels = 1 - 2 * torch.outer(parity, parity), tensor.new_ones(()), []
    for t, x in np.ndindex(*shape[::-1]):
        behind = ((x - 1) % shape[0], t, 0), (x, (t - 1) % shape[1], 1)
        labels += [end for nu in (0, 1) for end in ((behind[nu], "back"), ((x, t, nu), "ahead"))]
        whole = torch.tensordot(whole, tensor, 0)
        for link in [link for link, end in labels if end == "back" and (link, "ahead") in labels]:
            for label in ((link, "ahead"), (link, "back")):
                for axis in range(labels.index(label), len(labels) - 1):
                    signs = exchange.view(*exchange.shape, *[1] * (len(labels) - axis - 2))
                    whole = whole.transpose(axis, axis + 1) * signs
                labels = [*(other for other in labels if other != label), label]
            is_antiperiodic = link[1:] == (shape[1] - 1, 1)
            whole = (whole.diagonal(0, -2, -1) * (1 - 2 * parity * is_antiperiodic)).sum(-1)
            labels = labels[:-2]
    return whole


def draw(seed):
    random = np.random.default_rng(seed)
    if seed % 2:
        count = int(random.integers(1, 3))
        hops = random.normal(size=(2, 2, count, 1)) * random.normal(size=(2, 2, 1, count))
        mass = 2 * np.eye(count) + 0.3 * random.normal(size=(count, count))
        shape = [(8, 8), (8, 8), (4, 32), (6, 10), (7, 9)][random.integers(5)]
        return Case(seed, "action", DrawnAction(random.uniform(-1, 1), mass, hops), shape, None)
    odd = [[0, 1], [1, 0], [0, 1, 1], [0, 1, 0]][random.integers(4)]
    count = sum(np.ix_(*[odd] * 4))
    signs = random.choice([-1, 1], size=count.shape) ** (count > 0)
    amplitudes = signs * (count % 2 == 0) * random.uniform(0.3, 1) ** count
    shapes = [(4, 4), (4, 4), (4, 8), (3, 7)] if len(odd) == 2 else [(2, 8), (3, 4), (3, 3)]
    model = DrawnTensor(random.uniform(-1, 1), amplitudes, random.normal(size=count.shape), odd)
    return Case(seed, "tensor", model, shapes[random.integers(len(shapes))], None)


def outcomes(seed):
    """None where the exact Z is negative."""
    case = draw(seed)
    model, shape = case.model, case.shape
    truths = with_energy(lambda beta: model.with_couplings(beta=beta).exact(shape), model.beta)
    turns = 0 if case.kind == "tensor" else ln_det(model, shape).imag * math.prod(shape)
    if math.isfinite(truths[0]) and math.cos(turns) > 0:
        for scheme in case.schemes():
            yield outcome(case, scheme, truths, TOLERANCES[2])
