import pytest
import torch
from helpers import PLANE, SPACE, TRUNCATORS, assert_matches, close, each

from torchtrg import ATRG, CTMRG, HOTRG, TRG, BoundaryPEPS, correlator, observables, spectrum
from torchtrg.models import O2, Ising, Phi4, Potts, SixVertex

SCHEMES = {name: HOTRG(5, truncator) for name, truncator in TRUNCATORS.items()}
SCHEMES |= {"trg": TRG(12), "atrg": ATRG(12)}
each_scheme = pytest.mark.parametrize("scheme", SCHEMES.values(), ids=SCHEMES)


@pytest.fixture
def hostile_defaults():
    torch.set_default_device("meta")
    torch.set_default_dtype(torch.float16)
    yield
    torch.set_default_device(None)
    torch.set_default_dtype(torch.float32)


@each_scheme
@pytest.mark.sampled(3)
def test_nothing_is_made_on_the_default_device(scheme, always_blocked, request):
    def results():
        return [observables(model, scheme, (4, 4)) for model in (Ising(0.4), O2(0.8, 0.3, n_max=2))]

    expected = results()
    request.getfixturevalue("hostile_defaults")
    for found, wanted in zip(results(), expected, strict=True):
        assert_matches(found, wanted, rel=1e-13, abs=1e-15)


def test_the_other_entry_points_ignore_the_defaults_too(request):
    def results():
        models = Potts(0.9, q=3), Phi4(0.5, lam=1), SixVertex()
        values = [HOTRG(6)(model, (6, 4)) for model in models]
        for method in ("forward", "finite_difference"):
            found = observables(
                O2(0.8, n_max=2), HOTRG(5), (4, 4), "helicity_modulus", method=method
            )
            values += found.values()
        return [*values, spectrum(Ising(0.44), HOTRG(6), 8).central_charge]

    expected = results()
    request.getfixturevalue("hostile_defaults")
    assert results() == expected


@pytest.mark.allows(
    "small_environment", "not_converged", "drift", "correlation_length", "small_bond"
)
@pytest.mark.long
def test_the_infinite_schemes_ignore_the_defaults(request):
    def results():
        values = []
        for model, scheme, shape in [
            (Ising(-0.6), CTMRG(4), PLANE),
            (Ising(0.05), CTMRG(2, cell=(3, 1)), PLANE),
            (O2(0.3, 0.2, dim=3, n_max=1), CTMRG(4, link_dim=5), (*PLANE, 2)),
            (O2(0.2, 0.2, dim=3), BoundaryPEPS(1), SPACE),
            (Ising(0.1, dim=3), BoundaryPEPS(3, max_iterations=1, environment_dim=4), SPACE),
        ]:
            found = observables(model, scheme, shape, ["specific_heat", "correlation_length"])
            values += [*found.values(), *correlator(model, scheme, shape, [2])]
        return [value.item() for value in values]

    expected = results()
    request.getfixturevalue("hostile_defaults")
    assert results() == close(expected, rel=1e-9)


@each_scheme
@pytest.mark.sampled(3)
def test_float32(scheme):
    names = ["ln_z", "energy", "specific_heat"]
    single = observables(Ising(0.4).float(), scheme, (16, 16), names)
    double = observables(Ising(0.4), scheme, (16, 16), names)
    for name, tolerance in zip(names, (2e-5, 3e-4, 5e-3), strict=True):
        assert single[name].dtype == torch.float32
        assert single[name].item() == close(double[name], rel=tolerance)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
class TestCuda:
    @each_scheme
    def test_a_run_matches_the_cpu(self, scheme, always_blocked):
        for model in (Ising(0.4), O2(0.8, 0.3, n_max=2)):
            expected = observables(model, scheme, (8, 8))
            found = observables(model.cuda(), scheme, (8, 8))
            assert found["energy"].is_cuda
            assert_matches(found, expected, rel=1e-8, abs=1e-12)

    @each(TRUNCATORS)
    def test_an_explicit_tensor_matches_the_cpu(self, truncator):
        tensor = torch.rand(6, 6, 6, 6, dtype=torch.float64)
        error = truncator(tensor.cuda(), (3,) * 4).error
        assert error.item() == close(truncator(tensor, (3,) * 4).error, rel=1e-10)
