"""What every model must do. A new model gets a line in MODELS."""

import copy
import math

import pytest
import torch
from fermions import graded_z
from helpers import assert_matches, close, coarse, contracted, leaf
from manual import defined

from torchtrg import ATRG, HOTRG, TRG, models, observables
from torchtrg.models import (
    O2,
    O3,
    Clock,
    ComplexPhi4,
    GaugeHiggs,
    GrossNeveu,
    Ising,
    Model,
    Phi4,
    Potts,
    SixVertex,
    ZNGauge,
)

MODELS = {
    "ising": Ising(0.35, 0.0),
    "antiferromagnet": Ising(-0.4, 1.5),
    "o2": O2(0.7, 0.3, n_max=1),
    "potts": Potts(0.7, 0.2, q=3),
    "clock": Clock(0.6, q=4),
    "phi4": Phi4(0.4, 0.1, lam=1.0, states=3),
    "complex_phi4": ComplexPhi4(3.0, 1.0, 0.4, states=4),
    "six_vertex": SixVertex(0.8, 1.1, 1.3),
    "o3": O3(0.7, 0.3, 0.2, l_max=1),
    "zn_gauge": ZNGauge(0.6, 3, dim=2),
    "gauge_higgs": GaugeHiggs(1.5, 0.4, 2.0, n_max=2),
    "gross_neveu": GrossNeveu(0.3, 0.4, 0.5),
    "triangular": Ising(-0.4, 0.3, lattice="triangular"),
    "honeycomb": Potts(0.7, q=3, lattice="honeycomb"),
    "manual": defined("HardSquares")(0.3),
}


@pytest.fixture(params=MODELS)
def model(request):
    return copy.deepcopy(MODELS[request.param])


def test_every_public_model_is_in_this_suite():
    public = {getattr(models, name) for name in models.__all__}
    bases = {Model, models.SpinModel, models.TensorModel, models.FermionModel}
    assert public - bases <= set(map(type, MODELS.values()))


@pytest.mark.parametrize("kind", [HOTRG, TRG, ATRG])
def test_a_run_is_the_whole_network_of_the_site_tensor(model, kind):
    tensor = model()
    assert tensor.ndim == 2 * model.dim
    if isinstance(model, models.FermionModel):
        z = graded_z(model.site_tensor(), model.fermion_parities()[0], (2, 2))
    else:
        z = contracted(tensor, (2, 2))
    assert kind(64)(model, (2, 2)).item() == close(z.log() / (4 * model.sites_per_cell), rel=1e-11)


def test_each_coupling_has_the_derivatives_of_the_value(model):
    for name, value in model.couplings.items():

        def ln_z(x, name=name):
            return HOTRG(16)(model.with_couplings(**{name: x}), (2, 4))

        assert torch.autograd.gradcheck(ln_z, leaf(value.item()), atol=1e-7, rtol=1e-6), name
        assert torch.autograd.gradgradcheck(ln_z, leaf(value.item()), atol=1e-6, rtol=1e-5), name


@coarse
@pytest.mark.sampled(3)
def test_declared_symmetries_change_no_observable(model, always_blocked):
    blocks, dense = (observables(model, HOTRG(7, symmetry=on), (4, 8)) for on in (True, False))
    assert_matches(blocks, dense, rel=1e-7, abs=1e-10)


@pytest.mark.sampled(3)
def test_forward_mode_agrees_with_backprop(model):
    found = observables(model, HOTRG(16), (2, 2), method="forward")
    assert_matches(found, observables(model, HOTRG(16), (2, 2)), rel=1e-9, abs=1e-12)


def test_the_bounds_hold(model):
    low, high = model.ln_z_bounds((2, 4), 16)
    assert low <= HOTRG(16)(model, (2, 4)) <= high


def test_a_copy_with_other_couplings_leaves_the_model_alone(model):
    (name, value), *_ = model.couplings.items()
    before, parameter = model(), torch.nn.Parameter(value + 0.1)
    other = model.with_couplings(**{name: parameter})
    assert list(other.parameters()) == [parameter] and not list(model.parameters())
    assert torch.equal(model(), before)
    model.load_state_dict(other.state_dict())
    assert HOTRG(16)(model, (2, 2)).item() == close(HOTRG(16)(other, (2, 2)), rel=1e-13)


def test_single_precision(model):
    expected = HOTRG(16)(model, (4, 4))
    found = HOTRG(16)(model.float(), (4, 4))
    assert found.dtype == model().dtype == torch.float32
    assert found.item() == close(expected, abs=2e-5)


def test_a_coupling_that_is_not_finite_is_named(model):
    name = next(iter(model.couplings))
    with pytest.raises(ValueError, match=f"{name} must be finite"):
        model.with_couplings(**{name: torch.tensor(math.nan)})()
