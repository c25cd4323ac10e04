"""A small draw of scripts/check_error_bars.py, and its truths against one another."""

import importlib
import itertools
import json
import math
from dataclasses import replace
from functools import partial
from math import inf

import numpy as np
import pytest
import torch
from click.testing import CliRunner
from drawn import FAMILIES, draw, family_of, tables
from drawn.scores import MOST_BARS, Score, Summary, scored
from drawn.solutions import baxter, enumeration, free_fields, ising, rotors, transfer
from drawn.truth import from_ln_z
from helpers import ROOT
from reference import cases, infinite_values
from scipy.special import spherical_in

PLANE = (inf, inf)
THERMAL = ["ln_z", "energy", "specific_heat"]
ISING, CLOCK = partial(transfer.cyclic, "Ising"), partial(transfer.cyclic, "Clock")


def seeds(family, count):
    return list(itertools.islice((s for s in itertools.count() if family_of(s) == family), count))


@pytest.fixture(scope="module")
def small_draw():
    # Every call converges long before its time is over, so the clock decides nothing.
    families = "chain", "ising_plane", "ising_strip", "phi4_plaquette", "zn_gauge", "gauge_higgs"
    drawn = [draw(seed) for family in families for seed in seeds(family, 4)]
    return [s for case in drawn for s in scored(replace(case, rtol=0.03), max_seconds=600)]


def beyond(scores, bars):
    return [(score.name, score.bars, score.description) for score in scores if score.bars > bars]


def test_the_bars_of_a_small_draw_hold(small_draw):
    summary = Summary.of(small_draw)
    assert summary.converged == len(small_draw) >= 60
    # Values of one call miss together, so a draw this small scatters widely around the goal.
    assert summary.within >= 0.85, beyond(small_draw, 1)


def test_no_value_of_a_small_draw_is_far_beyond_its_bar(small_draw):
    assert not beyond(small_draw, MOST_BARS)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_seed_fixes_a_case_and_its_description_rebuilds_it(family):
    (seed,) = seeds(family, 1)
    case = draw(seed)
    assert case == draw(seed)
    assert all(math.isfinite(value) and 0 <= error < 0.01 for value, error in case.truths.values())
    names = {"torch": torch, "inf": inf, case.model_name: type(case.model)}
    names["converge"] = lambda *given, rtol: (*given, rtol)
    model, *rest = eval(case.description, names)
    assert rest == [case.shape, list(case.truths), case.rtol]
    assert dict(model.couplings) == dict(case.model.couplings)


def test_the_truth_in_float32_is_at_the_couplings_that_the_model_holds():
    case = next(c for c in map(draw, seeds("ising_torus", 40)) if c.is_single)
    held = {"beta": case.model.beta.item(), "anisotropy": case.model.anisotropy.tolist()}
    assert held["beta"] != case.arguments["beta"]
    assert case.truths == from_ln_z(ising.square_lattice, case.shape, held, case.truths)


def test_the_summary_counts_what_it_says():
    score = partial(Score, 0, "", "", "energy", 0.01, 1.0)
    scores = [
        score(0.0, 1.001, 0.002, converged=True),
        score(0.1, 1.1, 0.0),  # within the truth's own error
        score(0.0, 1.006, 0.001, converged=True, codes=("rtol_not_met",)),
        score(0.0, 1.0, inf, codes=("no_error_bar",)),
        score(0.0, exception="ValueError"),
    ]
    summary = Summary.of(scores)
    assert summary == Summary(4, 2 / 3, 1 / 4, 2, pytest.approx(6), 1 / 3, 1)
    assert not summary.meets_goal and Summary.of(scores[:2]).meets_goal
    assert score(0.0, math.nan, 1.0).bars == inf


def test_the_script_appends_its_values_and_fails_on_a_miss(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    monkeypatch.setattr(torch, "set_num_threads", lambda count: None)
    script, out = importlib.import_module("check_error_bars"), tmp_path / "values.jsonl"
    options = ["--values", "1", "--family", "chain", "--seconds", "600", "--out", str(out)]
    first = CliRunner().invoke(script.main, options, catch_exceptions=False)
    assert first.exit_code == 0 and "The goal is met" in first.output
    case = draw(*seeds("chain", 1))
    wrong = replace(
        case, truths={name: (value + 1, 0.0) for name, (value, _) in case.truths.items()}
    )
    monkeypatch.setattr(script.drawn, "draw", lambda seed: wrong)
    second = CliRunner().invoke(script.main, options, catch_exceptions=False)
    assert second.exit_code == 1 and case.description in second.output
    assert [json.loads(line)["name"] for line in out.read_text().splitlines()] == [*case.truths] * 2


def solved(solution, shape, names=THERMAL, **arguments):
    return from_ln_z(solution, shape, arguments, names)


def assert_agree(first, second, slack=0.0):
    """Within their own errors, which tests those too."""
    for (a, a_error), (b, b_error) in zip(first.values(), second.values(), strict=True):
        assert abs(a - b) <= 2 * (a_error + b_error) + slack
        assert max(a_error, b_error) <= 1e-5


@pytest.mark.parametrize("shape", [(4, 6), (6, 2), (inf, 6), (4, 1024)])
@pytest.mark.parametrize("beta", [0.2, 0.6, -0.9])
@pytest.mark.parametrize("anisotropy", [[1.0, 0.4], [-0.002, 1.0]])
def test_kaufman_against_transfer_matrices(shape, beta, anisotropy):
    given = {"beta": beta, "anisotropy": anisotropy}
    assert_agree(solved(ising.square_lattice, shape, **given), solved(ISING, shape, **given))


@pytest.mark.parametrize("beta", [0.4, 0.55, 0.9])
def test_onsager_against_a_wide_strip_and_houtappel(beta):
    plane = solved(ising.square_lattice, PLANE, beta=beta, anisotropy=[1.0, 0.7])
    assert_agree(plane, solved(ising.square_lattice, (4096, inf), beta=beta, anisotropy=[1.0, 0.7]))
    given = {"beta": beta, "anisotropy": [0.7, 0.0, 1.0], "lattice": "triangular"}
    assert_agree(plane, solved(ising.houtappel, PLANE, **given))
    order = ising.square_lattice_order(PLANE, beta, [1.0, 0.7])
    (magnetization,) = ising.houtappel_order(PLANE, **given).values()
    assert magnetization == pytest.approx(order["spontaneous_magnetization"])


@pytest.mark.parametrize("beta", [0.4, 0.5])
def test_yang_against_the_table(beta):
    table = infinite_values("ising", beta=beta, dim=2)
    for name, value in ising.square_lattice_order(PLANE, beta).items():
        assert value == pytest.approx(table[name], rel=1e-9)


@pytest.mark.parametrize(("lattice", "shape"), [("triangular", (4, 4)), ("honeycomb", (3, 3))])
@pytest.mark.parametrize("beta", [0.02, -0.02])
def test_houtappel_against_enumeration_where_the_boundary_hardly_counts(lattice, shape, beta):
    given = {"beta": beta, "anisotropy": [1.0, 0.8, 0.5], "lattice": lattice}
    small = solved(partial(enumeration.spins, "Ising"), shape, ["ln_z"], **given)
    assert_agree(small, solved(ising.houtappel, PLANE, ["ln_z"], **given), slack=1e-7)


def test_houtappel_against_wannier_and_the_critical_points():
    cold = solved(ising.houtappel, PLANE, ["entropy"], beta=-4.0, lattice="triangular")
    assert cold["entropy"].value == pytest.approx(0.323066, abs=1e-5)
    for lattice, beta_c in ("triangular", math.log(3) / 4), ("honeycomb", math.acosh(2) / 2):
        hot, cold = (ising.houtappel_order(PLANE, beta_c + x, lattice) for x in (-1e-9, 1e-9))
        assert hot["spontaneous_magnetization"] == 0 < cold["spontaneous_magnetization"]


@pytest.mark.parametrize(
    ("model", "q", "shape"),
    [
        ("Ising", 2, (2, 4, 2)),
        ("Ising", 2, (2, 2, 2, 2)),
        ("Potts", 3, (3, 3)),
        ("Clock", 5, (2, 2)),
    ],
)
def test_transfer_matrices_against_enumeration(model, q, shape):
    given = {"beta": -0.3, "h": 0.7, "q": q, "anisotropy": [1.0, 0.6, 0.0, 1.3][: len(shape)]}
    names = [*THERMAL, "magnetization", "susceptibility"]
    ways = transfer.cyclic, enumeration.spins
    assert_agree(*(solved(partial(way, model), shape, names, **given) for way in ways))


@pytest.mark.parametrize(("model", "q"), [("Clock", 2), ("Clock", 4), ("Potts", 2)])
def test_mappings_to_ising_against_transfer_matrices(model, q):
    given = {"beta": 0.8, "q": q, "anisotropy": [1.0, 0.5]}
    ways = ising.mapped, transfer.cyclic
    assert_agree(*(solved(partial(way, model), (3, 8), **given) for way in ways))


def test_baxter_against_onsager_and_known_numbers():
    given = {"beta": baxter.potts_beta_c(2), "q": 2}
    onsager = solved(partial(ising.mapped, "Potts"), PLANE, THERMAL[:2], anisotropy=[1, 1], **given)
    assert_agree(baxter.potts_near_transition(**given), onsager)
    assert baxter.potts_ln_z(4) == pytest.approx(
        (baxter.potts_ln_z(3.9) + baxter.potts_ln_z(4.1)) / 2, abs=2e-4
    )
    assert baxter.potts_jumps(10) == pytest.approx((0.696049, 0.857107, 10.559519), abs=1e-6)
    beta = baxter.potts_beta_c(3) / 1.5
    # A critical strip exceeds the plane by pi c / (6 width^2), with c = 4 / 5.
    strip = solved(CLOCK, (5, inf), ["ln_z"], beta=beta, q=3)["ln_z"].value - math.pi * 0.8 / 150
    assert baxter.three_state_clock_near_transition(beta)["ln_z"][0] == pytest.approx(
        strip, abs=1e-3
    )


@pytest.mark.long
def test_the_six_vertex_plane_against_lieb_and_tori():
    ice = solved(baxter.six_vertex, PLANE, ["ln_z"], a=1.0, b=1.0, c=1.0)
    assert_agree(ice, {"ln_z": (1.5 * math.log(4 / 3), 0.0)})
    for a, b, c, slack in (1.0, 0.7, 1.2, 0.015), (0.6, 1.0, 8.0, 1e-5), (1.0, 3.0, 1.0, 1e-3):
        plane = solved(baxter.six_vertex, PLANE, ["ln_z", "d_a", "d_c"], a=a, b=b, c=c)
        torus = solved(transfer.six_vertex, (8, 2**14), ["ln_z", "d_a", "d_c"], a=a, b=b, c=c)
        assert_agree(plane, torus, slack)


@pytest.mark.parametrize("shape", [(inf,), (5,), (2, 2)])
def test_gaussian_momentum_sums_against_quadrature(shape):
    given = {"beta": 0.4, "lam": 0.0, "h": 0.3, "anisotropy": [1.0, 0.5][: len(shape)]}
    names = [*THERMAL, "magnetization", "susceptibility"]
    ways = free_fields.gaussian, transfer.phi4
    assert_agree(*(solved(way, shape, names, **given) for way in ways))


def test_gaussian_lattices_with_a_link_cut():
    square = solved(free_fields.gaussian, (inf, 6), beta=0.6, anisotropy=[1.0, 0.5])
    three = partial(solved, free_fields.gaussian_three_links, beta=0.6)
    assert_agree(square, three((inf, 6), anisotropy=[1.0, 0.5, 0.0], lattice="triangular"))
    chain = solved(free_fields.gaussian, (12,), beta=0.6, anisotropy=[1.0])
    assert_agree(chain, three((6, 3), anisotropy=[1.0, 0.0, 1.0], lattice="honeycomb"))


@pytest.mark.parametrize(
    ("model", "solution"),
    [
        ("GrossNeveu", free_fields.wilson_fermions),
        ("GaugeHiggs", transfer.gauge_higgs),
        ("O3", rotors.o3),
    ],
)
def test_field_theories_against_the_table(model, solution):
    checked = 0
    for name, arguments, shape, truths in tables.systems():
        given = {n: x for n, x in arguments.items() if (n, x) != ("g2", 0)}
        if name == model and "g2" not in given and max(shape) <= 32:
            assert_agree(solved(solution, shape, truths, **given), truths)
            checked += 1
    assert checked


def test_o2_against_the_angle_integral_and_the_worm():
    ladders = [case for case in cases("angle integral") if case.shape == (2, 2)]
    ladders = [case for case in ladders if not case.couplings["h"]]
    assert ladders
    for case in ladders:
        given = {name: case.couplings[name] for name in ("beta", "mu")}
        names = case.values.keys() - {"magnetization", "susceptibility"}
        for name, (value, _) in solved(rotors.o2, case.shape, names, **given).items():
            assert value == pytest.approx(case.values[name], abs=1e-8)
    (worm,) = (
        truths for name, _, shape, truths in tables.systems() if (name, shape) == ("O2", (2, 4))
    )
    for name, (value, _) in solved(rotors.o2, (2, 4), worm, beta=1.0, mu=0.5).items():
        assert value == pytest.approx(worm[name].value, abs=3 * worm[name].error)


def test_a_ladder_has_no_density_below_the_least_onset():
    mu = rotors.o2_least_onset(0.3, 2)
    found = solved(rotors.o2, (2, inf), ["density"], beta=0.3, mu=mu)
    assert_agree(found, {"density": (0.0, 0.0)})


def test_an_o3_chain_against_its_harmonics():
    degrees = np.array([(n, m) for n in range(25) for m in range(-n, n + 1)]).T
    z = ((spherical_in(degrees[0], 2.5) * np.exp(0.7 * degrees[1])) ** 5).sum()
    assert_agree(solved(rotors.o3, (5,), ["ln_z"], beta=2.5, mu=0.7), {"ln_z": (np.log(z) / 5, 0)})


def test_a_cold_o3_plaquette_against_its_complex_weight():
    beta, mu, (nodes, weights) = 3.707, 1.177, np.polynomial.legendre.leggauss(20)
    z, phi = (x.ravel() for x in np.meshgrid(nodes, 2 * np.pi / 32 * np.arange(32)))

    def both_links(mu):
        radii = np.sqrt(np.outer(1 - z**2, 1 - z**2))
        link = np.outer(z, z) + radii * np.cos(phi[:, None] - phi - 1j * mu)
        return np.exp(beta * (link + link.T)) * np.tile(weights / 64, 32)

    half = both_links(0) @ both_links(mu)
    direct = {"ln_z": (np.log((half * half.T).sum().real) / 4, 1e-9)}
    assert_agree(solved(rotors.o3, (2, 2), ["ln_z"], beta=beta, mu=mu), direct)


def test_a_phi4_plaquette_against_the_moments_of_a_plain_sum():
    beta, lam, h, weak, nodes = 0.3937, 3.05, 0.2536, 0.04338, np.linspace(-2.1, 2.1, 40)
    a, b, c, d = fields = np.meshgrid(*[nodes] * 4, sparse=True)
    quartic = sum((phi**2 - 1) ** 2 for phi in fields)
    links = 2 * (a * b + c * d) + 2 * weak * (a * c + b * d)
    weights = np.exp(beta * links + sum(beta * h * x - x**2 for x in fields) - lam * quartic)
    mean = np.average(quartic, weights=weights)
    direct = {"d2_lam": (np.average((quartic - mean) ** 2, weights=weights) / 4, 5e-12)}
    given = {"beta": beta, "lam": lam, "h": h, "anisotropy": [1.0, weak]}
    assert_agree(solved(transfer.phi4, (2, 2), ["d2_lam"], **given), direct)


def test_gauge_fields_in_the_plane_by_two_routes():
    ways = enumeration.zn_gauge, enumeration.zn_gauge_plane
    assert_agree(*(solved(way, (2, 3), beta=0.9, q=3) for way in ways))
    given, names = {"beta": 2.0, "theta": 2.5}, [*THERMAL, "topological_susceptibility"]
    pure = solved(enumeration.u1_gauge_plane, (2, 8), names, **given)
    assert_agree(pure, solved(transfer.gauge_higgs, (2, 8), names, kappa=0.0, **given))
