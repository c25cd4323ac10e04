"""Runs to an accuracy, against exact values; and the pieces that their error bars are made of."""

import math
import re
import time
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import PLANE, SPACE, close, enumerated, flagged, leaf
from reference import cases, infinite_values

from torchtrg import (
    ATRG,
    CTMRG,
    HOTRG,
    TRG,
    ClusterExpansion,
    Diagnostic,
    Oblique,
    Observables,
    Record,
    Sizes,
    Step,
    converge,
    scheme_table,
)
from torchtrg.exact import kaufman
from torchtrg.measure.accuracy.converge import to_target
from torchtrg.measure.accuracy.error_bars import estimate, reconciled
from torchtrg.measure.accuracy.history import History
from torchtrg.measure.accuracy.notation import with_bar
from torchtrg.measure.accuracy.planning import next_run
from torchtrg.measure.accuracy.target import Target
from torchtrg.measure.accuracy.trials import Trial, Trials
from torchtrg.measure.methods import METHODS
from torchtrg.measure.problem import Problem
from torchtrg.models import O2, Ising, Potts
from torchtrg.runtime import deadline
from torchtrg.scheme_table import Choice
from torchtrg.schemes.protocol.error_models import (
    Estimate,
    Sample,
    Series,
    of_clusters,
    without_loss,
)

EPS = torch.finfo(torch.float64).eps
ONSAGER = {"energy": -1.10607920374579, "specific_heat": 0.861698356830764}


def assert_within_bars(found, truth, rtol):
    assert found.converged
    for name, value in truth.items():
        assert abs(found[name] - value) <= found.uncertainty[name] <= rtol * abs(found[name]), name


def test_the_infinite_plane_to_eight_digits():
    found = converge(Ising(0.4), PLANE, rtol=1e-8)
    assert_within_bars(found, ONSAGER, 1e-8)
    assert abs(found["magnetization"]) <= found.uncertainty["magnetization"] < 1e-9
    assert isinstance(found.best.scheme, CTMRG) and found.best is found.runs[-1]
    assert re.search(r"energy +-1\.1060792037\d*\(\d+\)", str(found))


@pytest.mark.long
def test_infinite_3d_to_four_digits():
    series = infinite_values("ising", beta=0.15, dim=3)["energy"]
    found = converge(Ising(0.15, dim=3), SPACE, ["energy"], rtol=1e-4)
    assert_within_bars(found, {"energy": series}, 1e-4)


@pytest.mark.parametrize(
    ("beta", "shape", "kind"),
    [(0.41, (32, 32), TRG), (0.36, (12, 20), HOTRG), (0.52, (8, 64), HOTRG), (-0.4, (8, 8), TRG)],
)
def test_a_torus_is_within_its_bars(beta, shape, kind):
    z = kaufman(size := leaf(abs(beta)), shape)
    z.backward()
    found = converge(Ising(beta), shape, ["ln_z", "energy"], rtol=1e-4)
    assert_within_bars(found, {"ln_z": z.item(), "energy": -size.grad * np.sign(beta)}, 1e-4)
    assert isinstance(found.runs[0].scheme, kind)


@pytest.mark.long
def test_the_bars_in_3d_hold_monte_carlo():
    (case,) = (c for c in cases("worm Monte Carlo", 3) if c.shape == (16, 16, 4))
    found = converge(case.model(), case.shape, ["energy"], rtol=0.25)
    assert_within_bars(found, {"energy": case.values["energy"]}, 0.25)


def test_what_needs_no_truncation_is_exact_at_once():
    link = torch.tensor([[1.0, -1.0], [-1.0, 1.0]], dtype=torch.float64).mul(0.3).exp()
    for shape in [(7,), (2, 4), (1, 2, 3)]:
        exact = enumerated([link] * len(shape), link.new_ones(2), shape).log() / math.prod(shape)
        found = converge(Ising(0.3, dim=len(shape)), shape, ["ln_z"], rtol=1e-11)
        assert_within_bars(found, {"ln_z": exact}, 1e-11)


def test_it_passes_the_sizes_that_cannot_hold_a_multiplet():
    found = converge(Potts(2.5, q=20), (2, 2), ["energy"], rtol=1e-6)
    assert found.converged and found["energy"].item() == close(-1.994202342, abs=1e-9)


def test_a_model_that_the_best_scheme_refuses_gets_the_next():
    found = converge(Ising(-0.1, dim=3), SPACE, ["ln_z"], rtol=1e-2)
    assert found.converged and isinstance(found.runs[0].scheme, ClusterExpansion)
    series = math.log(2 * math.cosh(0.1) ** 3) + 3 * math.tanh(0.1) ** 4 + 22 * math.tanh(0.1) ** 6
    series += 187.5 * math.tanh(0.1) ** 8 + 1980 * math.tanh(0.1) ** 10
    assert abs(found["ln_z"] - series) <= found.uncertainty["ln_z"]


@pytest.mark.parametrize(
    "scheme", [HOTRG, "hotrg", HOTRG(99, Oblique()), lambda size: HOTRG(size, order="cyclic")]
)
def test_a_scheme_may_be_given(scheme):
    found = converge(Ising(0.3), (8, 8), ["ln_z"], rtol=1e-4, scheme=scheme)
    assert_within_bars(found, {"ln_z": kaufman(0.3, (8, 8))}, 1e-4)
    assert all(isinstance(run.scheme, HOTRG) and run.bond_dim < 20 for run in found.runs)


def test_a_bare_tensor_single_precision_and_complex_couplings():
    exact = kaufman(0.3, (8, 8))
    for model in (Ising(0.3)().numpy(), Ising(0.3).float(), Ising(0.3 + 0j), Ising(leaf(0.3))):
        found = converge(model, (8, 8), ["ln_z"], rtol=1e-3)
        assert_within_bars(found, {"ln_z": exact}, 1e-3)
        assert not found["ln_z"].requires_grad


def test_running_out_of_time_is_said():
    with flagged("no_error_bar", match="ln_z.*raise max_seconds"):
        found = converge(Ising(0.44), (64, 64), ["ln_z"], rtol=1e-9, max_seconds=1e-6)
    assert not found.converged and found.uncertainty["ln_z"] == math.inf
    assert str(found).endswith("(?)")


def test_a_run_past_its_deadline_is_given_up():
    for scheme, shape in [(HOTRG(4), (4, 4)), (CTMRG(8), PLANE)]:
        with pytest.raises(deadline.OutOfTime), deadline.until(0):
            scheme(Ising(0.4), shape)
        assert scheme(Ising(0.1), shape) > 0


def test_round_off_is_a_limit():
    with flagged("rtol_not_met", match="round-off"):
        assert not converge(Ising(0.4), (4, 4), ["energy"], rtol=1e-16).converged


def interrupting(after):
    starts = []

    def progress(done, total):
        starts.extend([done] * (done == 0))
        if len(starts) > after:
            raise KeyboardInterrupt

    return progress


def test_ctrl_c_gives_the_best_so_far():
    arguments = Ising(0.4), (16, 16), ["ln_z"]
    with flagged("rtol_not_met", match="interrupted"):
        found = converge(*arguments, rtol=1e-12, scheme=TRG, progress=interrupting(5))
    assert (len(found.runs), len(found.other_runs)) == (3, 2) and not found.converged
    assert abs(found["ln_z"] - kaufman(0.4, (16, 16))) < found.uncertainty["ln_z"] < 1e-5
    with flagged("no_error_bar", match="no second method"):
        converge(*arguments, rtol=1e-12, scheme=TRG, progress=interrupting(2))
    with pytest.raises(KeyboardInterrupt):
        converge(*arguments, progress=interrupting(0))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"rtol": -1}, "rtol must"),
        ({"rtol": "1e-4"}, "rtol must"),
        ({"rtol": math.nan}, "rtol must"),
        ({"max_seconds": 0}, "max_seconds must"),
        ({"scheme": "hotgr"}, "did you mean 'hotrg'"),
        ({"scheme": 16}, "scheme must be"),
        ({"scheme": CTMRG}, "CTMRG needs the shape"),
        ({"names": ["density"]}, "needs the coupling mu"),
        ({"shape": (4, 4, 4)}, "has 3 sides"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        converge(Ising(0.4), **{"shape": (4, 4)} | options)


def test_the_next_run_fits_the_time_that_is_left():
    run = converge(O2(0.1), (2, 2), ["ln_z"], scheme=TRG).runs[0]
    finished = tuple(replace(run, scheme=TRG(n), seconds=(n / 20) ** 5) for n in (11, 15, 20))
    trials = replace(Trials.of(TRG, (16, 16)), finished=finished, tried=20)
    sizes = trials.traits.sizes
    assert trials.next_size(math.inf, 1000) == round(20 * sizes.stride)
    assert 20 < trials.next_size(1.5, 1000) < round(20 * sizes.stride)
    for seconds in (4, 6, 8):
        assert seconds / 1.5 < (trials.next_size(math.inf, seconds) / 20) ** 5 < seconds
    # Less than a stride shows nothing, so it hopes that the least one will just fit.
    assert trials.next_size(math.inf, 3) == sizes.after(20, 0)
    assert trials.next_size(math.inf, 1) is None


def trials_of(kind, runs, diagnostics=(), **changes):
    """From (bond_dim, value, loss) of each run, at a second apiece."""
    finished = []
    for size, value, loss in runs:
        values = Observables(ln_z=torch.tensor(value, dtype=torch.float64))
        values.record = Record([Step(0, (size,), loss, 1.0, 0.0, heaviest=loss)])
        finished.append(Trial(kind(size), values, 1.0, diagnostics))
    tried = runs[-1][0] if runs else 0
    return replace(Trials.of(kind, (16, 16)), finished=tuple(finished), tried=tried, **changes)


FALLING = [(6, 1.01, 1e-3), (9, 1.001, 1e-4), (13, 1.0001, 1e-5)]


def planned(runs, seconds=100, rtol=1e-4, check=FALLING, **changes):
    problem = Problem(Ising(0.4), TRG(2), (16, 16))
    both = trials_of(TRG, runs, **changes), trials_of(HOTRG, check)
    plan = next_run(History(Target(rtol, 600), problem, ("ln_z",), *both), seconds)
    return plan if isinstance(plan, str) else (plan.trials.build, plan.size > plan.trials.tried)


def test_each_reason_to_stop_follows_from_the_runs_so_far():
    assert planned(FALLING, rtol=1e-2) == "converged"
    assert planned(FALLING) == (TRG, True)
    assert planned(FALLING, rtol=1e-2, diagnostics=(Diagnostic("any", "", ""),)) == (TRG, True)
    assert planned(FALLING, seconds=0.1) == "time"
    assert planned(FALLING, failures=(MemoryError(),)) == "failed"
    assert planned([(6, 1.0, 0.0), (9, 1.0, 0.0)], rtol=1e-16) == "round_off"
    unknown = replace(TRG(2).traits((16, 16)), error_model=None)
    assert planned(FALLING, rtol=1e-2, traits=unknown) == "no_error_model"
    assert planned(FALLING, traits=unknown) == (TRG, True)


def test_nothing_converges_until_a_second_method_agrees():
    assert planned(FALLING, rtol=1e-2, check=[]) == (HOTRG, True)
    assert planned(FALLING, rtol=1e-2, check=[], seconds=0) == "time"
    elsewhere = [(6, 2.01, 1e-3), (9, 2.001, 1e-4)]
    assert planned(FALLING, rtol=1e-2, check=elsewhere) == (HOTRG, True)


@pytest.mark.long
def test_a_check_that_ends_on_an_outlier_does_not_drive_the_lead_on(monkeypatch):
    """The specific heat of HOTRG(15) is off by 1e-3 here, and that of its neighbours by 6e-5."""
    now = [0.0]

    class Listed(Sizes):
        def after(self, size, wanted_gain):
            return next(n for n in (6, 7, 10, 15, 19, 28, 99) if n > size)

    class Check(HOTRG):
        def traits(self, shape):
            return replace(super().traits(shape), sizes=Listed(first=5, cost=6))

    def timed(problem, orders):
        scheme = problem.scheme
        assert scheme.bond_dim < 30, "the lead goes on, though it is right"
        seconds = 1 if isinstance(scheme, TRG) else 0.01 if scheme.bond_dim < 15 else 0.6
        now[0] += seconds * (not scheme.min_gap)
        return METHODS["backprop"](problem, orders)

    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    choices = [Choice(TRG, lambda size: Check(size, Oblique()), may_swap=True)]
    problem = Problem(Ising(0.42), TRG(2), (32, 32))
    found = to_target(Target(1e-6, 600), problem, ["specific_heat"], choices, timed)
    checks = [run.bond_dim for run in found.other_runs]
    assert checks == [5, 6, 7, 10, 15]
    exact = torch.func.hessian(kaufman)(torch.tensor(0.42, dtype=torch.float64), (32, 32))
    assert_within_bars(found, {"specific_heat": 0.42**2 * exact}, 1e-6)


def estimated(runs, kind=HOTRG, dim=2):
    samples, shape = [Sample(*run) for run in runs], (16,) * dim
    model = without_loss if samples[0].loss is None else kind(2).traits(shape).error_model
    return estimate("energy", model, shape, samples, EPS)


@pytest.mark.parametrize("has_loss", [True, False])
@pytest.mark.parametrize("outlier", range(5))
def test_one_outlier_moves_neither_the_value_nor_much_its_uncertainty(outlier, has_loss):
    value, bar = estimated(
        (d, 1 + 1e-4 * (20 / d) ** 3 + 0.013 * (i == outlier), d**-3 if has_loss else None)
        for i, d in enumerate([12, 14, 16, 18, 20])
    )
    assert abs(value - 1) < bar < 1.5e-3


def test_equal_values_count_only_if_the_loss_has_fallen_and_ln_z_has_moved():
    assert estimated([(6, 1.0, 0.1, 0.7), (8, 1.0, 0.1, 0.71)]).bar == math.inf
    assert estimated([(6, 1.0, 0.1, 0.7), (8, 1.0, 0.05, 0.7)]).bar > 0.05
    assert estimated([(6, 1.0, 0.1, 0.7), (8, 1.0, 0.05, 0.71)]).bar < 1e-12
    assert estimated([(6, 1.0, 0.1, 0.7), (8, 1.0, 0.05, 0.7), (12, 1.0, 0.02, 0.7)]).bar < 1e-12


@pytest.mark.parametrize(("shape", "rtol"), [((16, 16), 1e-3), ((2, 2), None)])
def test_a_second_method_with_another_ln_z_is_no_agreement(shape, rtol):
    class Off(HOTRG):
        def ln_z(self, state):
            return super().ln_z(state) + 0.02

    problem, target = Problem(Ising(0.3), TRG(2), shape), Target.of(rtol, 4)
    with flagged("no_error_bar", match="disagrees"):
        found = to_target(target, problem, ["energy"], [Choice(TRG, Off)], METHODS["backprop"])
    assert not found.converged and found.checked_by is None


def test_the_second_method_of_a_narrow_strip_makes_other_cuts():
    lead, check, *_ = scheme_table.preferred((4, math.inf))[0]
    first, second = (build(9)(Ising(0.5), (4, math.inf)) for build in (lead, check))
    assert 1e-9 < abs(first - second) < 1e-3


def test_a_steady_drift_in_3d_is_extrapolated_and_a_plateau_is_not():
    steady = estimated([(d, 1 - 0.3 / d, 0.5 / d) for d in (6, 8, 11, 15)], ATRG, 3)
    assert abs(steady.value - 1) < 0.3 / 15 / 4 < steady.bar
    flat = [(6, 0.9, 0.1), (8, 0.99, 0.08), (11, 0.9901, 0.06), (15, 0.9902, 0.04)]
    assert estimated(flat, ATRG, 3).value == 0.9902


def test_a_regular_series_is_extrapolated_and_one_that_turns_is_not():
    def summed(terms):
        samples = [Sample(n, x, None) for n, x in enumerate(np.cumsum(terms), start=1)]
        return of_clusters(Series(samples, SPACE, 1, EPS))

    regular = summed([n**-3.0 for n in range(1, 7)])
    assert abs(regular.value - 1.2020569) < regular.bar / 5 < 2e-3
    turning = summed([1, 0.1, 0.03, 0.005, -0.002])
    assert turning.value == close(1.133, abs=1e-12) and turning.bar > 0.01
    assert summed([1, 1e-6, 2e-6, 3e-6]).bar == math.inf
    assert summed([1 / n for n in range(1, 7)]).bar == math.inf


def test_a_slab_that_is_steady_in_its_environment_keeps_the_error_of_its_stack():
    assert estimated([(16, 1.0, 0.1), (24, 1.00001, 0.1), (36, 1.00001, 0.1)], CTMRG, 3).bar > 5e-3


def test_methods_that_disagree_widen_each_other():
    steady, right = Estimate(1.06, 0.005), Estimate(1.003, 0.01)
    assert reconciled(steady, [steady, right]).bar > 0.06
    assert reconciled(right, [Estimate(1.05, 0.1)]) == right


@pytest.mark.parametrize(
    ("value", "bar", "text"),
    [
        (1.10607920, 3.5e-6, "1.106079(4)"),
        (-1.10607920, 1.5e-5, "-1.106079(16)"),
        (0.99996, 4e-4, "1.0000(5)"),
        (-0.00004, 0.04, "0.00(5)"),
        (3.8e-8, 5e-8, "4(6)e-08"),
        (12345.6, 70, "12346(71)"),
        (2.5e9, 4e6, "2.500(4)e+09"),
        (1.5 - 0.25j, 0.04, "1.50(4)-0.25(4)j"),
        (1.23456789, math.inf, "1.23457(?)"),
    ],
)
def test_the_notation(value, bar, text):
    assert with_bar(value, bar) == text


def test_what_is_printed_holds_the_whole_interval():
    random = np.random.default_rng(0)
    for value, bar in zip(random.normal(size=300), 10 ** random.uniform(-12, 0, 300), strict=True):
        shown, places, digits = re.match(r"(-?\d+\.?(\d*))\((\d+)\)", with_bar(value, bar)).groups()
        width = int(digits) / 10 ** len(places)
        assert abs(float(shown) - value) + bar <= width * 1.001 < 1.6 * bar
