"""Models with a U(1) charge as spins on rings of angles."""

import pytest
import torch
from helpers import close, leaf

from torchtrg.models import O2, O3, ComplexPhi4

MODELS = [
    O2(0.5, 0.4, 0.2, dim=3),
    O2(-0.5, dim=3),
    O3(0.7, dim=3),
    O3(0.6, 0.5, 0.3, dim=3, anisotropy=[1, 0.5, -1]),
    O3(0.4, 0.8, dim=4),
    ComplexPhi4(9, 1, 1.25, dim=4),
]


def ln_z_of_two_sites(spins):
    """Two sites along time, whose other links join each to itself."""
    *space, time = (link.ahead @ link.back.T for link in spins.links)
    step = time * spins.weights * torch.stack([link.diag() for link in space]).prod(0)
    return (step * step.T).sum().real.log() / 2 + spins.log_scale


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_the_reflection_conjugates_every_link(model):
    spins = model.with_couplings(mu=leaf(model.mu.item())).build_spins(16, 2)
    mirror = spins.reflection
    assert torch.allclose(spins.weights[mirror], spins.weights)
    assert torch.allclose(spins.values[mirror, 1], -spins.values[:, 1])
    for link in spins.links:
        weight = link.ahead @ link.back.T
        assert torch.allclose(weight[mirror][:, mirror], weight.conj())
        for end in (link.ahead, link.back):
            even, odd = ((end[mirror] - sign * end.conj()).abs().amax(0) for sign in (1, -1))
            assert torch.minimum(even, odd).max() < 1e-12


@pytest.mark.parametrize("kind", [O2, O3])
@pytest.mark.parametrize("couplings", [(0.5 + 0.1j, 0, 0), (0.5, 0.1j, 0), (0.5, 0, 0.1j)])
def test_a_complex_coupling_leaves_no_reflection(kind, couplings):
    assert kind(*couplings).build_spins(16, 2).reflection is None


def test_o3_keeps_whole_multiplets_on_one_real_link():
    spins = O3(0.7, dim=3).build_spins(20, 2)
    link = spins.links[0]
    assert all(other is link for other in spins.links)
    assert link.is_positive and not link.back.is_complex() and link.back.shape[1] == 16
    lengths = link.back.norm(dim=0)
    assert torch.allclose(lengths[1:4], lengths[1]) and torch.allclose(lengths[4:9], lengths[4])
    assert torch.allclose(spins.values.norm(dim=1), torch.ones(1).double())


@pytest.mark.parametrize("name", ["beta", "mu", "h"])
@pytest.mark.parametrize("at", [(0.7, 0.0, 0.0), (0.9, 0.6, 0.3)])
@pytest.mark.sampled(3)
def test_the_spins_of_o3_have_the_derivatives_of_its_site(name, at):
    model = O3(*at)

    def by_spins(x):
        return ln_z_of_two_sites(model.with_couplings(**{name: x}).build_spins(16, 2))

    def by_site(x):
        site = model.with_couplings(**{name: x}).build_site(16, 2)
        step = torch.einsum("iibf->bf", site.whole().data)
        return (step * step.T).sum().log() / 2 + site.log_scale

    x, grad = model.couplings[name], torch.func.grad
    assert by_spins(x).item() == close(by_site(x), abs=1e-7)
    assert grad(by_spins)(x).item() == close(grad(by_site)(x), abs=1e-6)
    assert torch.func.jacfwd(grad(by_spins))(x).item() == close(grad(grad(by_site))(x), abs=1e-5)
