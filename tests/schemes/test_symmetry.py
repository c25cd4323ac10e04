"""Charge blocks and mirrors change the cost and nothing else."""

from functools import partial

import pytest
import torch
from helpers import TRUNCATORS, assert_matches, close, coarse, leaf
from torch.utils.flop_counter import FlopCounterMode

from torchtrg import ATRG, HOTRG, TRG, SuperQ, observables, with_charges
from torchtrg.models import O2, Clock, Ising, Potts, SixVertex
from torchtrg.truncators import network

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
@pytest.mark.parametrize(
    ("truncator", "system"),
    # Each truncator meets both symmetries and both dimensions, and two meet every system.
    [(name, system) for name in TRUNCATORS for system in ("ising", "o2_3d")]
    + [(name, system) for name in ("superq", "oblique") for system in ("ising3d", "o2")],
)
@pytest.mark.sampled(3)
def test_blocks_agree_with_the_dense_path(truncator, system, always_blocked):
    model, shape, bond_dim = SYSTEMS[system]
    assert_paths_agree(lambda on: HOTRG(bond_dim, TRUNCATORS[truncator], symmetry=on), model, shape)


@coarse
@pytest.mark.parametrize(
    ("scheme", "model"),
    [
        (HOTRG, Potts(0.9, q=3)),
        (HOTRG, Ising(-0.4)),
        (HOTRG, O2(0.9, 0.4, n_max=2)),
        (TRG, Ising(-0.4)),
        (TRG, O2(0.9, 0.4, n_max=2)),
        (ATRG, Potts(0.9, q=3)),
    ],
    ids=lambda x: getattr(x, "__name__", None) or str(x),
)
@pytest.mark.sampled(3)
def test_every_scheme_in_thin_slices(scheme, model, always_blocked):
    assert_paths_agree(
        lambda on: scheme(7, symmetry=on, slice_bytes=8192 if on else None), model, (8, 8)
    )


def multiplications(scheme, model, side):
    formulas = {torch.ops.aten.addmm_: lambda _, a, b, **__: 2 * a[0] * a[1] * b[1]}
    with FlopCounterMode(display=False, custom_mapping=formulas) as counter:
        scheme(model, (side, side))
    return counter.get_total_flops()


def test_symmetry_spares_multiplications(always_blocked, monkeypatch):
    monkeypatch.setattr(network, "SMALLEST_FOLDED", 12**4)
    dense, symmetric = (
        multiplications(HOTRG(12, symmetry=on), Ising(0.44), 64) for on in (False, True)
    )
    assert dense > 7 * symmetric


@coarse
@pytest.mark.parametrize(
    "model",
    [
        O2(0.9, 0.4, n_max=2),
        O2(0.6, 0.3, h=0.2, n_max=2),
        Potts(0.9, q=3),
        Clock(1.0, q=5),
        SixVertex(c=1.5),
    ],
    ids=str,
)
@pytest.mark.sampled(3)
def test_the_inversion_spares_multiplications_and_changes_nothing(model, always_blocked, request):
    class Plain(SuperQ):
        keeps_inversion = False

    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(1)  # the counter sees one thread
    schemes = [HOTRG(12, kind(), slice_bytes=16384) for kind in (SuperQ, Plain)]
    folded, whole = (observables(model, scheme, (8, 4)) for scheme in schemes)
    assert_matches(folded, whole, rel=1e-8, abs=1e-12)
    assert multiplications(schemes[0], model, 8) < 0.85 * multiplications(schemes[1], model, 8)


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


@coarse
@pytest.mark.parametrize(("model", "shape", "bond_dim"), [SYSTEMS["ising"], SYSTEMS["ising3d"]])
def test_a_fold_of_mirrored_slices_changes_nothing(model, shape, bond_dim, always_blocked):
    assert_paths_agree(
        lambda on: HOTRG(bond_dim, symmetry=on, slice_bytes=32768 if on else None), model, shape
    )


@coarse
@pytest.mark.parametrize(
    ("model", "shape", "bond_dim", "slice_bytes"),
    [
        (O2(0.9, 0.4, n_max=2), (8, 8), 8, 16384),
        (Potts(0.9, q=3), (8, 4), 7, 16384),
        (Ising(0.42), (16, 16), 8, 65536),
        (O2(0.45, 0.5, dim=3, n_max=1), (4, 4, 4), 5, 131072),
    ],
    ids=str,
)
@pytest.mark.sampled(2)
def test_a_fold_within_slices_changes_nothing(model, shape, bond_dim, slice_bytes, inner_folds):
    order = "cyclic" if len(shape) == 2 else "auto"  # a strip's own order closes before it folds
    assert_paths_agree(
        lambda on: HOTRG(
            bond_dim, order=order, symmetry=on, slice_bytes=slice_bytes if on else None
        ),
        model,
        shape,
    )


@coarse
@pytest.mark.parametrize("shape", [(4,), (1, 4), (4, 1), (1, 4, 4), (4, 4, 1), (2, 1, 1)])
def test_the_inversion_with_sides_that_are_closed_from_the_start(shape, always_blocked):
    model = O2(0.5, 0.3, dim=len(shape), n_max=1)
    assert_paths_agree(lambda on: HOTRG(5, symmetry=on), model, shape)
