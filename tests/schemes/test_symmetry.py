"""Charge blocks and mirrors change the cost and nothing else."""

import pytest
import torch
from helpers import TRUNCATORS, close, coarse, each, leaf

from torchtrg import ATRG, HOTRG, TRG, observables, with_charges
from torchtrg.contraction import products
from torchtrg.models import O2, Ising, Potts

SYSTEMS = {
    "ising": (Ising(0.42), (8, 16), 7),
    "ising3d": (Ising(0.22, dim=3), (4, 4, 4), 4),
    "o2": (O2(0.9, 0.4, n_max=2), (8, 8), 7),
    "o2_3d": (O2(0.45, 0.5, dim=3, n_max=1), (4, 2, 4), 4),
}


def assert_paths_agree(make_scheme, model, shape):
    names = ["ln_z", "energy", "specific_heat"]
    names += ["density", "number_susceptibility"] if "mu" in model.couplings else []
    blocks, dense = (observables(model, make_scheme(on), shape, names) for on in (True, False))
    for name in names:
        assert blocks[name].item() == close(dense[name], rel=1e-10 if name == "ln_z" else 1e-7), (
            name
        )


@coarse
@each(TRUNCATORS)
@pytest.mark.parametrize("system", SYSTEMS)
def test_blocks_agree_with_the_dense_path(truncator, system, always_blocked):
    model, shape, bond_dim = SYSTEMS[system]
    assert_paths_agree(lambda on: HOTRG(bond_dim, truncator, symmetry=on), model, shape)


@coarse
@pytest.mark.parametrize("scheme", [HOTRG, TRG, ATRG])
@pytest.mark.parametrize("model", [Potts(0.9, q=3), Ising(-0.4), O2(0.9, 0.4, n_max=2)], ids=str)
def test_every_scheme_in_thin_slices(scheme, model, always_blocked):
    assert_paths_agree(
        lambda on: scheme(7, symmetry=on, slice_bytes=8192 if on else None), model, (8, 8)
    )


def test_symmetry_spares_multiplications(always_blocked, monkeypatch):
    counts, multiply = [], products.Product.__call__

    def counting(self, *arguments, **options):
        counts[-1] += sum(x[0][0] * x[0][1] * y[0][1] for x, y, _ in self.calls)
        return multiply(self, *arguments, **options)

    monkeypatch.setattr(products.Product, "__call__", counting)
    for symmetry in (True, False):
        counts.append(0)
        HOTRG(12, symmetry=symmetry)(Ising(0.44), (64, 64))
    assert counts[1] > 7 * counts[0]


@pytest.mark.parametrize("model", [Ising(0.35), O2(0.6, 0.3, n_max=3)], ids=str)
def test_a_derivative_in_the_field_leaves_the_blocks(model, always_blocked):
    found = observables(model, HOTRG(8), (8, 8), ["magnetization", "susceptibility"])
    up = HOTRG(8)(model.with_couplings(h=1e-4), (8, 8))
    assert abs(found["magnetization"]) < 1e-14
    curvature = 2 * (up - HOTRG(8)(model, (8, 8))) / 1e-8
    assert found["susceptibility"].item() == close(curvature / model.beta, rel=1e-4)


def test_declared_charges_give_the_same_result_and_are_checked(always_blocked):
    tensor = O2(0.9, 0.4, n_max=2)()
    declared = with_charges(tensor, [[-2, -1, 0, 1, 2]] * 2)
    assert HOTRG(7)(declared, (8, 8)).item() == close(HOTRG(7)(tensor, (8, 8)), rel=1e-12)
    with pytest.raises(ValueError, match=r"entry \(.*\) is not zero"):
        with_charges(tensor, [0, 1, 0, 1, 1])
    with pytest.raises(ValueError, match="charge for each state"):
        with_charges(tensor, [0, 1])


def test_a_users_derivative_may_break_the_symmetries_of_the_value(always_blocked):
    base, change = Ising(0.4)(), torch.rand(2, 2, 2, 2, dtype=torch.float64)

    def curvature(wrap):
        t = leaf(0.0)
        (first,) = torch.autograd.grad(
            HOTRG(5)(wrap(base + t * change), (8, 8)), t, create_graph=True
        )
        return torch.autograd.grad(first, t)[0].item()

    values = [HOTRG(5)(base + t * change, (8, 8)).item() for t in (-1e-4, 0, 1e-4)]
    expected = close((values[0] - 2 * values[1] + values[2]) / 1e-8, rel=1e-4)
    assert curvature(lambda tensor: tensor) == expected
    assert curvature(lambda tensor: with_charges(tensor, [0, 1], modulus=2)) == expected
