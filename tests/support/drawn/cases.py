"""From a seed to a call of `converge` and its true values."""

import math
from dataclasses import dataclass
from random import Random

import numpy as np
import torch

from drawn.families import FAMILIES
from drawn.truth import Truth, from_ln_z
from torchtrg import models

# A fifth of all cases, since those from the tables stay in float64.
_SINGLE_SHARE = 0.215


class RandomSpins(models.SpinModel):
    """The weight exp(beta g sum_links links[nu][s, s'] + beta delta sum_sites levels[s])."""

    def __init__(self, beta, g, delta, links, levels, dim):
        super().__init__(beta=beta, g=g, delta=delta, dim=dim)
        self.links, self.levels = links, levels

    def link_weight(self, direction):
        return torch.exp(self.beta * self.g * self.beta.new_tensor(self.links[direction]))

    def site_weight(self):
        return torch.exp(self.beta * self.delta * self.beta.new_tensor(self.levels))


@dataclass(frozen=True)
class Case:
    """truths: for each observable, its `Truth` at the couplings as the model's dtype holds them."""

    seed: int
    family: str
    model_name: str
    arguments: dict
    is_single: bool
    shape: tuple
    rtol: float
    truths: dict[str, Truth]

    @property
    def model(self):
        name = self.model_name
        model = (RandomSpins if name == "RandomSpins" else getattr(models, name))(**self.arguments)
        return model.to(torch.float32) if self.is_single else model

    @property
    def description(self):
        """The call, as Python."""
        arguments = ", ".join(f"{name}={value!r}" for name, value in self.arguments.items())
        model = f"{self.model_name}({arguments})" + ".to(torch.float32)" * self.is_single
        return f"converge({model}, {self.shape}, {list(self.truths)}, rtol={self.rtol:g})"


def family_of(seed):
    """The family of `draw(seed)`, without the cost of its truth."""
    weights = [weight for weight, _ in FAMILIES.values()]
    return Random(f"family {seed}").choices(list(FAMILIES), weights)[0]


def draw(seed):
    """A `Case` with 2 to 4 observables, or with one if a table has no more."""
    family, random = family_of(seed), Random(seed)
    system = FAMILIES[family][1](random)
    shape, is_single = system.shape, random.random() < _SINGLE_SHARE and not system.is_tabulated
    held = _in_single_precision(system.arguments) if is_single else system.arguments
    known = {name: Truth(*each) for name, each in system.known(shape, held).items()}
    if len(shape) > 3 or (shape.count(math.inf) > 2 and held.get("beta", 0) < 0):
        known.pop("correlation_length", None)  # the cluster expansion refuses it
    # Order parameters and lengths are known for few systems, so they go first more often.
    names = sorted(
        [*system.names, *known], key=lambda name: random.random() * (0.4 if name in known else 1)
    )[: random.randint(2, 4)]
    solved = from_ln_z(system.ln_z, shape, held, [name for name in names if name not in known])
    truths = {name: (known | solved)[name] for name in names}
    arguments = system.arguments | ({} if system.model == "SixVertex" else {"dim": len(shape)})
    rtol = float(f"1e-{random.randint(1, _most_digits(shape, is_single))}")
    return Case(seed, family, system.model, arguments, is_single, shape, rtol, truths)


def _in_single_precision(arguments):
    return {
        name: np.float32(x).tolist() if isinstance(x, float) or name == "anisotropy" else x
        for name, x in arguments.items()
    }


def _most_digits(shape, is_single):
    """What a user might hope for within seconds."""
    dim, infinite = len(shape), shape.count(math.inf)
    if dim <= 2:
        digits = 9 if infinite == dim or math.prod(shape) <= 16 or dim == 1 else 6
    else:
        digits = 5 if dim == 3 and infinite >= 2 else 3
    return min(digits, 5) if is_single else digits
