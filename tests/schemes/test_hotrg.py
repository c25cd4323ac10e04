"""HOTRG against exact solutions, enumeration and Monte Carlo."""

import math

import pytest
from helpers import BETA_C, HUGE, TRUNCATORS, assert_matches, close, coarse, contracted, each, rand
from reference import cases

from torchtrg import ATRG, HOTRG, TRG, Truncator, observables
from torchtrg.diagnostics import collected
from torchtrg.exact import kaufman
from torchtrg.models import O2, Ising


def measured(case, scheme):
    return observables(case.model(), scheme, case.shape, list(case.values))


@each(TRUNCATORS)
@pytest.mark.sampled(3)
def test_enumeration(truncator):
    for case in cases("enumeration"):
        assert_matches(measured(case, HOTRG(16, truncator)), case.values, rel=1e-10, abs=1e-13)


@pytest.mark.parametrize(
    "case", [c for c in cases("Onsager") if c.couplings["beta"] not in (0.2, 0.6)], ids=str
)
@pytest.mark.sampled(3)
def test_onsager(case):
    found = measured(case, HOTRG([16] * 18 + [8]))
    for name, tolerance in {"ln_z": 1e-7, "energy": 5e-6, "specific_heat": 1e-4}.items():
        assert found[name].item() == close(case.values[name], rel=tolerance)


def test_the_critical_point():
    assert HOTRG(16)(Ising(BETA_C), HUGE).item() == close(0.9296953983416102, rel=6e-7)


@pytest.mark.parametrize("case", cases("Kaufman"), ids=str)
def test_kaufman(case):
    assert_matches(measured(case, HOTRG(24)), case.values, rel=1e-6)


@pytest.mark.parametrize("case", cases("angle integral"), ids=str)
@pytest.mark.sampled(2)
def test_o2_against_the_angle_integral(case):
    assert_matches(measured(case, HOTRG(24)), case.values, rel=1e-9, abs=1e-13)


@pytest.mark.parametrize("case", cases("worm Monte Carlo", dim=2), ids=str)
@pytest.mark.sampled(2)
def test_o2_against_the_worm(case):
    assert_matches(measured(case, HOTRG(24)), case.values, rel=1e-3)


@pytest.mark.parametrize("bond_dim", [*range(3, 10), 12, 16])
@pytest.mark.sampled(3)
def test_o2_has_no_density_without_chemical_potential(bond_dim):
    """The response is nearly 0 here. Its error has either sign, and a negative one is flagged."""
    names = ["density", "number_susceptibility"]
    with collected() as diagnostics:
        found = observables(O2(1.0), HOTRG(bond_dim), (256, 256), names)
    assert abs(found["density"]) < 1e-10 and abs(found["number_susceptibility"]) < 1
    is_flagged = "range" in {each.code for each in diagnostics}
    assert is_flagged == (found["number_susceptibility"] < -1e-3)


def test_o2_is_even_in_mu():
    assert HOTRG(11)(O2(0.9, 0.7), (32, 32)).item() == close(
        HOTRG(11)(O2(0.9, -0.7), (32, 32)), rel=1e-13
    )


@pytest.mark.parametrize("scheme", [HOTRG(15), TRG(15), ATRG(15)], ids=["hotrg", "trg", "atrg"])
@pytest.mark.sampled(3)
def test_a_plane_below_its_onset_has_no_density_and_no_response(scheme):
    assert abs(observables(O2(0.7, 0.05), scheme, (32, 32), "density")["density"]) < 5e-5
    found = observables(O2(0.7), scheme, (32, 32), "number_susceptibility")
    assert abs(found["number_susceptibility"]) < 1e-3


@coarse
@pytest.mark.parametrize("method", ["forward", "finite_difference"])
@pytest.mark.parametrize("mu", [0.0, 0.5])
def test_the_methods_agree_through_a_rebalanced_frame(method, mu):
    model, names = O2(1.0, mu, n_max=2), ["density", "number_susceptibility"]
    found = observables(model, HOTRG(7), (8, 8), names, method=method)
    expected = observables(model, HOTRG(7), (8, 8), names)
    assert_matches(found, expected, rel=1e-9 if method == "forward" else 1e-5, abs=1e-10)


def test_silver_blaze():
    case = cases("worm Monte Carlo", dim=3)[2]
    found = measured(case, HOTRG(7))
    assert abs(found["density"]) < 1e-3
    assert found["energy"].item() == close(case.values["energy"], rel=0.05)


@pytest.mark.long
def test_the_default_order_suits_a_short_time_extent():
    case = cases("worm Monte Carlo", dim=3)[1]
    assert measured(case, HOTRG(9))["density"].item() == close(case.values["density"], rel=0.025)


def test_3d_ising_at_its_transition():
    ln_z = HOTRG([8] * 14 + [5], order="cyclic")(Ising(1 / 4.5115232, dim=3), (1024,) * 3)
    assert -4.5115232 * ln_z.item() == close(-3.5052, abs=2e-4)


def test_4d_ising_against_its_high_temperature_series():
    t = math.tanh(0.05)
    series = math.log(2 * math.cosh(0.05) ** 4) + 6 * t**4 + 76 * t**6
    assert HOTRG(4)(Ising(0.05, dim=4), (16,) * 4).item() == close(series, abs=3e-5)


@pytest.mark.parametrize("length", [1, 2, 7, 2**40])
def test_the_ising_chain(length):
    exact = math.log(2 * math.cosh(0.7)) + math.log1p(math.tanh(0.7) ** length) / length
    assert HOTRG(2)(Ising(0.7, dim=1), (length,)).item() == close(exact, rel=1e-14)


@pytest.mark.parametrize(
    ("sizes", "shape"),
    [
        ((2, 3), (4, 2)),
        ((3, 2), (1, 4)),
        ((2, 2), (1, 1)),
        ((2, 2), (3, 7)),
        ((2, 2), (6, 5)),
        ((2, 1, 3), (2, 4, 1)),
        ((2, 2, 1), (3, 2, 3)),
        ((2, 1, 1, 2), (2, 2, 1, 3)),
    ],
)
@pytest.mark.parametrize("order", ["cyclic", "adaptive", "reversed"])
def test_any_tensor_on_any_lattice_at_full_rank(sizes, shape, order):
    tensor = rand(*(size for size in sizes for _ in "bf"))
    scheme = HOTRG(64, order=range(len(shape))[::-1] if order == "reversed" else order)
    exact = contracted(tensor, shape).log() / math.prod(shape)
    assert scheme(tensor.numpy(), shape).item() == close(exact, rel=1e-12)


@pytest.mark.parametrize(("shape", "tolerance"), [((101, 67), 3e-7), ((33, 1000), 3e-6)])
def test_awkward_sides_against_kaufman(shape, tolerance):
    assert HOTRG(12)(Ising(0.4), shape).item() == close(kaufman(0.4, shape), rel=tolerance)


@pytest.mark.parametrize("bare", [False, True])
def test_a_users_truncator(bare):
    class Backward(Truncator):
        def frames(self, tensor):
            frames = {}
            for b, f in tensor.pairs:
                frame = tensor.leading(b, tensor.gram(b))
                frames[b] = frames[f] = frame.matrix if bare else frame
            return frames

    expected = HOTRG(6)(Ising(0.4), (32, 32))
    assert HOTRG(6, Backward())(Ising(0.4), (32, 32)).item() == close(expected, rel=1e-12)


@coarse
def test_the_record():
    record = HOTRG([4, 4, 6], order=(1, 1, 0)).run(Ising(0.4), (8, 16)).record
    assert [step.direction for step in record] == [1, 1, 0, 1, 1, 0, 0]
    assert [step.ranks for step in record[:4]] == [(4, 2), (4, 2), (4, 4), (6, 4)]
    assert record[0].discarded == 0 < record[1].discarded <= record.discarded < 1
    assert 0 < record[1].gap < 1
    assert len(str(record).splitlines()) == 8


def test_a_tolerance_keeps_fewer_states():
    run = HOTRG(24, tolerance=1e-3).run(Ising(0.3), (64, 64))
    assert max(max(step.ranks) for step in run.record[:-2]) < 24
    assert 1e-4 < run.record.discarded <= 2e-3
    assert run.ln_z.item() == close(0.790559070951263, rel=1e-4)
