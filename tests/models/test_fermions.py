import itertools
import math

import numpy as np
import pytest
import torch
from fermions import DrawnAction, draw, ln_det, outcomes
from helpers import PLANE, TRUNCATORS, assert_matches, close, coarse, each, leaf
from reference import hard_cases

from torchtrg import ATRG, CTMRG, HOTRG, TRG, Truncator, converge, critical, observables
from torchtrg.models import FermionModel, GrossNeveu, TensorModel

TABLE = [case for case in hard_cases("field_values.csv") if case.name == "gross_neveu"]


def free(mass, mu, shape):
    mass, mu = leaf(mass), leaf(mu)
    z = ln_det(GrossNeveu(mass, mu), shape).real
    condensate, density = torch.autograd.grad(z, [mass, mu], create_graph=True)
    response = torch.autograd.grad(density, mu)[0]
    return {
        "ln_z": z,
        "density": density,
        "condensate": condensate,
        "number_susceptibility": response,
    }


@pytest.mark.parametrize("case", [case for case in TABLE if max(case.shape) <= 4], ids=str)
def test_the_tables_determinants(case):
    found = observables(GrossNeveu(**case.couplings), HOTRG(16), case.shape)
    assert_matches(found, case.values, rel=5e-7)


@pytest.mark.parametrize("shape", [(1, 1), (1, 4), (5, 1), (2, 3), (3, 2), (3, 3), (4, 4), (2, 9)])
@pytest.mark.parametrize(("mass", "mu"), [(0.3, 0.4), (-0.7, -0.2), (-2.5, 1.5)])
@pytest.mark.sampled(3)
def test_free_fermions_to_second_order_on_even_and_odd_sides(shape, mass, mu):
    model = GrossNeveu(mass, mu)
    if math.cos(ln_det(model, shape).imag * math.prod(shape)) < 0:
        with pytest.raises(ArithmeticError, match="negative"):
            HOTRG(64)(model, shape)
    else:
        found = observables(model, HOTRG(64), shape)
        assert_matches(found, free(mass, mu, shape), rel=1e-9, abs=1e-11)


@pytest.mark.parametrize(
    ("scheme", "shape"),
    [
        (TRG(32), (4, 4)),
        (TRG(4), (1, 1)),
        (ATRG(64), (2, 4)),
        (ATRG(16), (1, 2)),
        (ATRG(16), (2, 1)),
    ],
)
@pytest.mark.sampled(2)
def test_the_other_schemes_close_the_lattice_alike(scheme, shape):
    found = observables(GrossNeveu(0.3, 0.4), scheme, shape)
    assert_matches(found, free(0.3, 0.4, shape), rel=1e-8)


def test_the_interaction_is_a_sum_over_auxiliary_fields_to_second_order():
    """(psibar psi)^3 vanishes, so a field of +-sqrt(g2) on each site is as good as a Gaussian."""
    shape, couplings = (2, 2), {"mass": leaf(0.1), "mu": leaf(0.3), "g2": leaf(0.5)}
    model, shift = GrossNeveu(**couplings), torch.tensor([[0.0, 1], [1, 0]], dtype=torch.float64)
    one, around_time = torch.eye(2, dtype=torch.float64), shift * torch.tensor([[1], [-1]])
    matrix = torch.kron(torch.eye(4), model.on_site())
    for nu, step in enumerate([torch.kron(shift, one), torch.kron(one, around_time)]):
        forward, backward = model.hopping(nu)
        matrix = matrix + torch.kron(step, forward) + torch.kron(step.T.contiguous(), backward)
    fields = (
        torch.tensor(list(itertools.product([1.0, -1], repeat=4))).double().repeat_interleave(2, 1)
    )
    exact = torch.linalg.det(matrix + torch.diag_embed(fields) * model.g2.sqrt()).mean().log() / 4

    def hessian(z):
        firsts = torch.autograd.grad(z, list(couplings.values()), create_graph=True)
        return [torch.autograd.grad(d, list(couplings.values()), retain_graph=True) for d in firsts]

    torch.testing.assert_close(hessian(HOTRG(16)(model, shape)), hessian(exact), rtol=1e-9, atol=0)


@coarse
@each(TRUNCATORS)
@pytest.mark.sampled(3)
def test_every_truncator(truncator):
    found = observables(GrossNeveu(0.5, 0.8), HOTRG(16, truncator), (8, 8), ["ln_z", "density"])
    exact = free(0.5, 0.8, (8, 8))
    assert found["ln_z"].item() == close(exact["ln_z"], abs=8e-4)
    assert found["density"].item() == close(exact["density"], abs=6e-3)


@pytest.mark.long
def test_large_lattices():
    massless, dense = (case for case in TABLE if max(case.shape) > 4)
    assert TRG(40)(GrossNeveu(0), massless.shape).item() == close(massless.values["ln_z"], abs=1e-5)
    found = observables(GrossNeveu(0.5, 0.8), TRG(32), dense.shape, [*dense.values])
    assert_matches(found, dense.values, rel=2e-4)


@pytest.mark.parametrize(("mass", "mu"), [(0.5, 0.2), (-0.6, 0.1), (-3.2, 0)])
@pytest.mark.sampled(2)
def test_the_infinite_plane_below_the_onset(mass, mu):
    found = observables(GrossNeveu(mass, mu), CTMRG(16), PLANE, ["ln_z", "density", "condensate"])
    exact = free(mass, mu, (200, 200))
    assert_matches(found, {name: exact[name] for name in found}, rel=2e-5, abs=2e-5)


def test_error_bars_hold_the_determinant():
    found = converge(GrossNeveu(0.2, 0.5), (16, 16), ["density", "condensate"], rtol=2e-2)
    for name, value in found.items():
        assert abs(value - free(0.2, 0.5, (16, 16))[name]) <= found.uncertainty[name]


def test_an_imaginary_chemical_potential_and_a_twist():
    model = GrossNeveu(0.3, 0.4j)
    assert HOTRG(16)(model, (3, 2)).item() == close(ln_det(model, (3, 2)), rel=1e-12)
    twisted = HOTRG(16)(GrossNeveu(0.3), (3, 2), twist=(0, 0.8))
    assert twisted.item() == close(ln_det(model, (3, 2)), rel=1e-12)


@pytest.mark.parametrize("seed", range(0, 12, 2))
@pytest.mark.parametrize("shape", [(1, 2), (2, 2), (3, 2)])
def test_a_users_parities_against_a_graded_contraction(seed, shape):
    model = draw(seed).model
    exact = model.with_couplings(beta=model.beta + 0j).exact(shape) * math.prod(shape)
    found = HOTRG(81)(model.with_couplings(beta=model.beta + 0j), shape) * math.prod(shape)
    assert found.exp().item() == close(exact.exp(), rel=1e-11)


@pytest.mark.long
def test_no_random_fermionic_model_is_silently_wrong():
    runs = [outcome for seed in [*range(7), 103, 295, 319] for outcome in outcomes(seed)]
    assert [str(run) for run in runs if run.is_silently_wrong] == []
    assert len(runs) > 12 and len({run.case.seed for run in runs if run.flag}) <= 4


def test_what_fermions_cannot_do_is_refused():
    class Bare(Truncator):
        def frames(self, tensor):
            return {
                m: torch.eye(len(tensor.space(m)), 4, dtype=torch.float64) for m in tensor.limits
            }

    class Odd(TensorModel):
        def site_tensor(self):
            return torch.ones([2] * 2 * self.dim)

        def fermion_parities(self):
            return [0, 1]

    still = DrawnAction(0.0, np.eye(1), np.ones((2, 2, 1, 1)))
    for attempt, words in [
        (lambda: GrossNeveu(0.1, dim=3), "2 dimensions, not in 3"),
        (lambda: HOTRG(4)(Odd(dim=3), (2, 2, 2)), "2 dimensions, not in 3"),
        (lambda: HOTRG(4)(Odd(dim=2), (2, 2)), "must be even"),
        (lambda: HOTRG(4, Bare())(GrossNeveu(0.1), (4, 4)), "frames with charges"),
        (
            lambda: critical(GrossNeveu(0.1), HOTRG(4), (-1, 1), coupling="mass"),
            "signs of fermions",
        ),
        (lambda: observables(still, HOTRG(4), (2, 2), "energy"), "rank of a hopping matrix"),
        (lambda: DrawnAction(1.0, np.eye(2), np.ones((2, 2, 1, 1)))(), "n by n"),
    ]:
        with pytest.raises(ValueError, match=words):
            attempt()
    with pytest.raises(NotImplementedError, match="on_site"):
        FermionModel()()
