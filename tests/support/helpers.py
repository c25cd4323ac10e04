import itertools
import math
import os
import re
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import torch

from torchtrg import HOOI, HOSVD, ISQ, AccuracyWarning, Oblique, Projective, SuperQ, Xie

ROOT = Path(__file__).parents[2]
BETA_C = math.log(1 + math.sqrt(2)) / 2
HUGE = (2**20, 2**20)
PLANE, SPACE = (math.inf,) * 2, (math.inf,) * 3
ENVIRONMENT = os.environ | {"PYTHONPATH": str(ROOT)}

PAIRED = {
    "xie": Xie(),
    "superq": SuperQ(),
    "superq_interlaced": SuperQ(interlaced=True),
    "isq": ISQ(max_sweeps=3),
    "isq_inner": ISQ(omega=0.5, inner_iterations=2, max_sweeps=2),
    "projective": Projective(max_sweeps=3),
}
ORTHOGONAL = PAIRED | {
    "hosvd": HOSVD(),
    "hosvd_interlaced": HOSVD(interlaced=True),
    "hooi": HOOI(max_sweeps=3),
}
TRUNCATORS = ORTHOGONAL | {"oblique": Oblique()}


# For tests of the machinery, which run at bond dimensions too small for the physics.
coarse = pytest.mark.allows("heavy_cuts", "crossing", "stiffness")


@contextmanager
def flagged(*codes, match=""):
    """The block must fail these checks, with a message that matches. It may fail others too."""
    with pytest.warns(AccuracyWarning) as caught:
        yield caught
    found = [w.message.diagnostic for w in caught if w.category is AccuracyWarning]
    assert set(codes) <= {each.code for each in found}, found
    assert any(re.search(match, str(each)) for each in found if each.code in codes), found


def each(truncators):
    return pytest.mark.parametrize("truncator", truncators.values(), ids=truncators)


def leaf(value, dtype=torch.float64):
    return torch.tensor(value, dtype=dtype, requires_grad=True)


def rand(*shape, dtype=torch.float64):
    return torch.rand(*shape, dtype=dtype)


def close(value, rel=0.0, abs=0.0):
    return pytest.approx(
        value.item() if isinstance(value, torch.Tensor) else value, rel=rel, abs=abs
    )


def assert_matches(found, expected, rel, abs=0.0):
    for name, value in expected.items():
        assert found[name].item() == close(value, rel=rel, abs=abs), name


def enumerated(links, site, shape):
    """Z as the sum over every configuration, for links[nu][s, s'] and site[s], in torch."""
    volume = math.prod(shape)
    spins = torch.tensor(list(itertools.product(range(len(site)), repeat=volume))).view(-1, *shape)
    weight = site[spins].flatten(1).prod(1)
    for nu, link in enumerate(links):
        weight = weight * link[spins, spins.roll(-1, nu + 1)].flatten(1).prod(1)
    return weight.sum()


def contracted(tensor, shape):
    """Z as the whole network of a site tensor, in one einsum."""
    import opt_einsum

    operands = []
    for x in np.ndindex(*shape):
        labels = []
        for nu, side in enumerate(shape):
            behind = (*x[:nu], (x[nu] - 1) % side, *x[nu + 1 :])
            labels += [f"{behind}{nu}", f"{x}{nu}"]
        operands += [tensor, labels]
    return opt_einsum.contract(*operands, [], optimize="greedy")


def python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, env=ENVIRONMENT, capture_output=True, text=True, timeout=300, **options
    )


def frozen_triangles():
    """The triangular antiferromagnet at T = 0. Each link of the tensor holds two spins."""
    tensor = torch.zeros(4, 4, 4, 4, dtype=torch.float64)
    for a, b, c, d in itertools.product(range(2), repeat=4):
        tensor[2 * a + d, 2 * b + c, 2 * a + b, 2 * d + c] = not (a == b == c or a == d == c)
    return tensor
