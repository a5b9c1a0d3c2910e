"""A slice of the soundness campaign, and the checks that the campaign itself can be trusted."""

import numpy as np
import pytest
from scipy import stats

import wassprop_gym as wp
from benchmarks.campaign.adversaries import fixed_adversaries
from benchmarks.campaign.ascent import ascend
from benchmarks.campaign.cases import ROUTES, draw_case
from benchmarks.campaign.claims import collect_claims, only_chances
from benchmarks.campaign.confidence import Projections, least_chance
from benchmarks.campaign.families import FAMILIES, Trial, run_trial
from benchmarks.campaign.hunters import hunters
from benchmarks.campaign.maps import KINDS
from benchmarks.campaign.oracle import hazards_of, in_any
from benchmarks.campaign.simulation import Process, price, simulate
from benchmarks.campaign.stalker import stalker
from benchmarks.campaign.steep import PATHS, WORLDS, draw_steep
from benchmarks.campaign.tangents import find_faces, linearize
from benchmarks.campaign.teeth import ROOT, source_of
from benchmarks.campaign.terms import TERMS
from benchmarks.campaign.verdicts import attack
from benchmarks.oracles.random_formulas import OPERATIONS
from benchmarks.oracles.random_maps import gaussian_ball, random_mixture
from wassprop_gym.dynamics.graph.nodes import NAMES

PAIRS = [(k, r) for k in KINDS for r in ROUTES if (k, r) != ("switching", "linearized")]


@pytest.mark.parametrize(("kind", "route"), PAIRS)
def test_no_bound_is_beaten(kind, route):
    rng = np.random.default_rng([PAIRS.index((kind, route)), 0, 1])
    case = draw_case(rng, kind, route)
    assert attack(case, rng).findings == [], case


@pytest.mark.parametrize(
    ("family", "route"),
    [(name, route) for name in list(FAMILIES)[1:] for route in FAMILIES[name].routes],
)
def test_no_bound_is_beaten_in_the_other_families(family, route):
    for number in range(1 if family == "laws" else 2):
        seed = FAMILIES[family].routes.index(route) + 1
        outcome = run_trial(Trial(family, number, seed, route=route))
        assert outcome.verdict is not None, outcome.text
        assert outcome.verdict.findings == [], outcome.text


def test_the_oracle_and_the_library_agree_on_changing_regions():
    rng, near = np.random.default_rng(0), 0
    for _ in range(40):
        case = draw_steep(WORLDS, rng)
        process, spec, angles = case.process, case.spec, case.angles
        states = simulate(
            process, None, 3 * process.draw(64, rng) - 2 * centers(process), rng
        ).states
        violated = in_any(spec.avoid, states, angles, False)
        if spec.stay_in:
            violated |= ~in_any([spec.stay_in], states, angles, True)
        for step, row in enumerate(states):
            assert np.array_equal(violated[step], spec.violated(row, step, angles))
        near += 0 < violated.mean() < 1
    assert near >= 15


def centers(process):
    return np.array([process.ball(k).center.mean for k in range(process.steps + 1)])[:, None]


def test_a_risk_that_is_a_third_of_the_path_bound_s_is_noticed():
    noticed = 0
    for number in range(12):
        rng = np.random.default_rng(number)
        case = draw_steep(PATHS._replace(steps=10), rng, "affine", "path")
        claims = collect_claims(case)
        risk = claims.risk._replace(bound=claims.risk.bound / 3)
        noticed += bool(attack(case, rng, only_chances(risk)).findings)
    assert noticed >= 4


def test_the_cases_cover_every_operation_dimension_and_scale():
    cases = [draw_case(np.random.default_rng([0, number])) for number in range(300)]
    assert {term.name for case in cases for term in case.dynamics.terms} == set(OPERATIONS)
    graphs = [case.system().graph for case in cases if case.library == "numpy"]
    drawn = {NAMES[op] for graph in graphs for op in graph.nodes["op"]}
    assert drawn == set(NAMES) - {"erf", "gelu", "outward"}  # which NumPy itself lacks
    assert {len(case.process.low) for case in cases} == set(range(1, 7))
    assert {round(np.log10(case.process.scale)) for case in cases} == set(range(-6, 7))


def test_a_radius_that_is_a_fifth_too_small_is_noticed():
    noticed = 0
    for number in range(12):
        rng = np.random.default_rng(number)
        case = draw_case(rng, "affine", "linearized")
        claims = collect_claims(case)
        balls = [wp.AmbiguityBall(b.center, 0.8 * b.radius, order=b.order) for b in claims.balls]
        findings = attack(case, rng, claims._replace(balls=balls)).findings
        noticed += any(finding.startswith("radius") for finding in findings)
    assert noticed >= 6


@pytest.mark.parametrize("seed", range(6))
def test_adversaries_keep_to_the_budget_on_either_side_of_any_past(seed):
    rng = np.random.default_rng(seed)
    case = draw_case(rng, "switching", "auto")
    process = case.process
    tangents, draws = linearize(process), process.draw(20_000, rng)
    faces = find_faces(hazards_of(case.spec, case.domain, ()), tangents, process.scale, rng)
    aimed = [*hunters(process, tangents, faces).values(), stalker(case, tangents, 0)]
    for adversary in (*fixed_adversaries(case, rng).values(), *aimed):
        with np.errstate(all="ignore"):
            run = simulate(process, adversary, draws, rng)
        past = run.states[-2, :, 0]
        if process.noise.radius > 0:
            costs = price(process.noise, run.states[-1] - run.points[-1]) ** process.noise.order
            for part in (costs[past <= np.median(past)], costs[past >= np.median(past)]):
                assert part.mean() <= 1 + 1e-6 + 5 * part.std() / len(part) ** 0.5
        else:
            assert np.array_equal(run.states[-1], run.points[-1])


def test_gradient_ascent_finds_the_best_shifts_of_a_linear_map():
    matrix, rng = np.array([[0.0, 1.5], [-0.2, 0.0]]), np.random.default_rng(0)
    ball, free = gaussian_ball([0, 0], 0, 0.1), np.full(2, np.inf)
    process = Process(lambda states, step: states @ matrix.T, ball, ball, 1, -free, free, 1.0)
    adversary = ascend(process, ball.center, np.ones(2), rng)
    last = simulate(process, adversary, process.draw(10, rng), rng).states[-1]
    assert np.linalg.norm(last.mean(axis=0)) == pytest.approx(0.1 * (1.5 + 1), rel=0.01)


@pytest.mark.parametrize("order", [1, 2])
def test_distances_are_below_the_exact_ones_and_near_them(order):
    rng, alive = np.random.default_rng(order), np.ones(4000, dtype=bool)
    mixture = random_mixture(rng, 3, 3)
    same = Projections(mixture, np.eye(3)).least_distances(mixture.sample(4000, rng), alive, order)
    assert (same == 0).all()
    view = Projections(wp.GaussianMixture.normal([0], 1), np.eye(1))
    exact = 2 * stats.norm.expect(lambda z: abs(z) ** order) ** (1 / order)
    assert 0.6 * exact < view.least_distances(rng.normal(0, 3, (4000, 1)), alive, order) < exact


def test_lost_mass_proves_no_distance():
    states = np.random.default_rng(0).normal(size=(4000, 1))
    view, alive = Projections(wp.GaussianMixture.normal([0], 1), np.eye(1)), states[:, 0] < 0.5
    low, high = view.shift_range(states, alive, True)
    assert low < 0 < high
    assert view.least_distances(states, alive, 2) == 0


def test_the_least_chance_leaves_the_sample_a_billionth():
    assert stats.binom.sf(39, 4000, least_chance(40, 4000)) == pytest.approx(1e-9, rel=1e-3)


@pytest.mark.parametrize("name", TERMS)
def test_each_term_to_drop_is_still_in_the_source(name):
    source = source_of(TERMS[name], ROOT).read_text(encoding="utf-8")
    assert source.count(TERMS[name].place.replace("`", "")) == 1
