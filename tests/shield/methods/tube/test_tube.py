"""The tube method against values worked by hand, exact expectations and simulation."""

import functools
import itertools
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr

import safe_envs
import shield
from safe_envs import (
    Box,
    Gaussian,
    InputError,
    Polytope,
    Problem,
    SampleTable,
    System,
    Task,
)
from safe_envs.support import limits
from shield.core.proof import INPUT_ROUNDING
from shield.methods import tube
from shield.methods.tube import solver
from shield.methods.tube.candidates import candidate_plans, narrowed
from shield.methods.tube.mean_model import MeanModel
from shield.verify.tube import check

SQUARE, STICK = Box([-2, -2], [2, 2]), Box([-1], [1])
SHEAR = [[[0.8, 0.2], [-0.1, 0.7]], [[0.85, 0.15], [-0.15, 0.75]]]
TOPPLE = [[[1.05, 0.2], [0.1, 1.0]], [[1.1, 0.2], [0.1, 0.95]]]
LEVERS = [[[0.5, 0.0], [0.1, 0.6]], [[0.6, 0.1], [0.0, 0.5]]]
HEXAGON = Polytope([[2, 0], [1, 2], [-1, 2], [-2, 0], [-1, -2], [1, -2]])
TRIANGLE = Polytope([[1.5, -1], [-1.5, -1], [0, 1.5]])
PLANTS = {
    "stable": (
        System(SHEAR, [[0.0], [0.3]], STICK, disturbance=Box([-0.05, 0], [0.02, 0])),
        SQUARE,
    ),
    "unstable": (System(TOPPLE, LEVERS, Box([-1, -1], [1, 1]), offset=[0.05, 0]), SQUARE),
    "polytopes": (System(TOPPLE, LEVERS, TRIANGLE, disturbance=Polytope(np.eye(2) / 30)), HEXAGON),
    "flat inputs": (System(SHEAR, LEVERS, Polytope([[-1, -0.5], [1, 0.7]])), SQUARE),
    "unbounded": (System(TOPPLE, LEVERS, TRIANGLE), Box([-2, -np.inf], [np.inf, 2])),
}
NOISES = {
    "skewed": lambda rng: 0.08 * (rng.exponential(size=(400, 2)) - 1),
    "heavy": lambda rng: 0.03 * rng.standard_t(2, size=(400, 2)),
}
CASES = [
    *itertools.product(["stable", "unstable"], NOISES),
    *((p, "skewed") for p in list(PLANTS)[2:]),
]


@functools.cache
def solved(plant, noise):
    """The true noise is uniform on a table, so that expectations are plain sums."""
    rng = np.random.default_rng(1)
    system, safe = PLANTS[plant]
    task = Task(6, safe, Box([-0.3, -0.3], [0.3, 0.3]))
    problem = Problem(system, SampleTable(NOISES[noise](rng)), task, grid=SQUARE)
    return tube.solve(problem, problem.noise.sample(rng, 50_000), 0.01)


def line(a, deviation, horizon, b=0.0, mean=0.0, safe=STICK, **system):
    return Problem(
        System(np.reshape(a, (-1, 1, 1)), [[b]], STICK, **system),
        Gaussian([[deviation**2]], [mean]),
        Task(horizon, safe, Box([-0.1], [0.1])),
        grid=STICK,
    )


def exact(problem, **options):
    return tube.solve(problem, problem.noise, 0.0, **options)


def at(proof, states, step=0):
    states = np.array(states, dtype=float).reshape(-1, proof.problem.system.state_dimension)
    return proof.values(states, np.full(len(states), step))


def assert_control_attains_the_bound(proof, count=3000):
    problem, rng = proof.problem, np.random.default_rng(2)
    states = np.vstack([problem.domain.sample(rng, count), problem.domain.sample_corners(rng, 32)])
    steps = rng.integers(problem.task.horizon, size=len(states))
    values, inputs = proof.values(states, steps), proof.controls(states, steps)
    assert ((values >= 0) & (values <= 1)).all()
    assert problem.task.safe.contains(states[values > 0]).all()
    assert problem.system.inputs.contains(inputs[values > 0]).all()
    assert (proof.q_values(states, steps, inputs[:, None])[:, 0] >= values).all()


def test_one_step_is_two_normal_tails_at_the_worst_vertex_and_disturbance():
    proof = exact(line([0.5, 0.9], 0.3, 1, mean=0.05, disturbance=Box([-0.1], [0.2])))
    q = proof.q_values(np.array([[0.5]]), np.array([0]), np.zeros((1, 1, 1)))[0, 0]
    by_hand = 1 - ndtr((0.45 + 0.25 - 1) / 0.3) - ndtr((-1 - (0.25 - 0.05)) / 0.3)
    assert by_hand - 1e-3 < q <= by_hand


def test_a_random_walk_is_close_to_its_first_passage_probability():
    grid = np.linspace(-1, 1, 1001)
    centres = (grid[1:] + grid[:-1]) / 2
    moves = np.diff(ndtr((grid - centres[:, None]) / 0.06), axis=1)
    truth = np.linalg.matrix_power(moves, 20).sum(axis=1)
    proof = exact(line(1.0, 0.06, 20))
    values = at(proof, centres)
    assert (values <= truth + 1e-4).all()
    # A sum over deadlines alone would lose about 0.2.
    assert truth.mean() - 0.015 < proof.mean() <= truth.mean()


@pytest.mark.parametrize("horizon", [5, 100_000])
def test_a_plant_with_no_memory_pays_the_same_at_each_step(horizon):
    deviation = 0.3 if horizon == 5 else 0.2
    loss = 2 * horizon * ndtr(-1 / deviation)
    proof = exact(line(0.0, deviation, horizon))
    assert 1 - 1.05 * loss < at(proof, 0.7)[0] <= 1 - loss
    assert proof.details()["terms"] == 4
    assert_control_attains_the_bound(proof)


def test_with_no_noise_the_bound_is_the_set_that_never_leaves():
    values = at(exact(line(2.0, 0.0, 3)), [-0.126, -0.124, 0.124, 0.126])
    assert values == pytest.approx([0, 1, 1, 0], abs=1e-8)


def test_singular_noise_costs_nothing_across_its_line():
    strip = Polytope([[-9, -9.01], [-9, -8.99], [9, 9.01], [9, 8.99]])
    task = Task(5, strip, Box([0, 0], [0, 0]))
    problem = Problem(System(np.eye(2), [[0], [0]], STICK), Gaussian(np.full((2, 2), 0.04)), task)
    proof = exact(problem)
    assert proof.lowest(task.initial) > 0.9999
    assert proof.risk == 0
    assert check(proof) == []


def test_samples_cost_only_the_mass_outside_their_box_when_the_faces_are_far():
    """The leak solves `P(Binomial(N, leak) < 2) = risk / 4`."""
    problem = line(0.9, 0.01, 200)
    proof = tube.solve(problem, problem.noise.sample(np.random.default_rng(0), 20_000), 0.01)
    leak = (1 - at(proof, 0.0)[0]) / 200
    miss = (1 - leak) ** 20_000 + 20_000 * leak * (1 - leak) ** 19_999
    assert 0.0024 < miss <= 0.0025


def test_model_error_is_allowed_for():
    """The corners give a = 0 only, but a is 0.25 halfway."""
    system = System.from_parameters(lambda p: ([[p * (1 - p)]], [[0.0]]), {"p": (0, 1)}, STICK)
    problem = replace(line(0.0, 0.4, 1), system=system)
    assert 0 < at(exact(problem), 1.0)[0] <= ndtr(0.75 / 0.4) - ndtr(-1.25 / 0.4)


def test_q_covers_the_float32_cast_of_an_input():
    proof = exact(line(0.0, 0.0, 1, b=1.0))
    inputs = np.array([[[1 - INPUT_ROUNDING * share] for share in (0.9, 1.5)]])
    assert proof.q_values(np.zeros((1, 1)), np.array([0]), inputs)[0] == pytest.approx([0, 1])


@pytest.mark.parametrize(("plant", "noise"), CASES)
def test_q_is_below_the_exact_expectation_of_v(plant, noise):
    proof, rng = solved(plant, noise), np.random.default_rng(3)
    problem, system = proof.problem, proof.problem.system
    states = SQUARE.sample(rng, 120)
    steps = rng.integers(6, size=len(states))
    inputs = np.stack([proof.controls(states, steps), system.inputs.sample(rng, len(states))], 1)
    q = proof.q_values(states, steps, inputs)
    assert ((q > 0.05) & (q < 0.95)).sum() >= 5
    for row, column in np.argwhere(q > 0):
        means = system.vertices @ np.concatenate([states[row], inputs[row, column], [1]])
        for mean, push in itertools.product([*means, means.mean(0)], system.disturbance.vertices):
            expected = at(proof, mean + push + problem.noise.rows, steps[row] + 1).mean()
            assert q[row, column] <= expected


@pytest.mark.parametrize(("plant", "noise"), CASES)
def test_the_proof_is_useful_attained_and_verified(plant, noise):
    proof = solved(plant, noise)
    assert proof.lowest(proof.problem.task.initial) > 0.9
    assert_control_attains_the_bound(proof)
    assert check(proof) == []


def test_enough_finds_the_first_input_that_reaches_it():
    proof, rng = solved("unstable", "skewed"), np.random.default_rng(4)
    states, steps, inputs = (
        SQUARE.sample(rng, 200),
        np.full(200, 2),
        rng.uniform(-1, 1, (200, 9, 2)),
    )
    full = proof.q_values(states, steps, inputs)
    enough = np.sort(full, axis=1)[:, -3].copy()
    quick, first = proof.q_values(states, steps, inputs, enough), (enough <= full.T).argmax(axis=0)
    assert (quick[range(200), first] == full[range(200), first]).all()
    assert (quick <= full).all()
    assert (quick < full).any()


@pytest.mark.parametrize("plant", ["stable", "polytopes"])
def test_lowest_is_just_below_a_fine_grid(plant):
    proof, box = solved(plant, "skewed"), Box([-0.9, -1.0], [1.0, 0.8])
    least = at(proof, list(itertools.product(*np.linspace(box.low, box.high, 80).T))).min()
    assert 0 < least - 2e-3 < proof.lowest(box) <= least
    assert proof.lowest(Box([0, 0], [0, 2.01])) == 0


def test_feedback_that_saturates_is_used_where_it_does_not():
    """No admissible linear law is stable on the whole of this safe set."""
    wide = Box([-10], [10])
    proof = exact(replace(line([1.15, 1.25], 0.05, 40, b=1.0, safe=wide), grid=wide))
    assert at(proof, [-1.5, 1.5]).min() > 0.99
    assert at(proof, 5.0) == 0


@pytest.mark.parametrize("a", [3.0, 1e9, 1e40, -1e-200])
def test_extreme_dynamics_give_finite_bounds(a):
    proof = exact(line(a, 0.1, 100_000, b=1.0))
    assert_control_attains_the_bound(proof)
    assert at(proof, [1e308, -1e308]).tolist() == [0, 0]
    assert (proof.mean() > 0.99) == (abs(a) < 1)
    assert check(proof) == []


@pytest.mark.parametrize("unit", [1e-40, 1e40])
def test_units_do_not_matter(unit):
    safe = Box([-unit], [unit])
    scaled = line(1.1, 0.2 * unit, 5, b=0.5 * unit, safe=safe)
    scaled = replace(scaled, grid=safe, task=Task(5, safe, Box([-unit / 10], [unit / 10])))
    assert exact(scaled).mean() == pytest.approx(exact(line(1.1, 0.2, 5, b=0.5)).mean(), abs=2e-3)


@pytest.mark.parametrize("count", [1, 3])
def test_too_few_samples_certify_nothing(count):
    assert tube.solve(line(0.5, 0.1, 5), np.zeros((count, 1)), 0.01).mean() == 0


def test_the_risk_covers_every_plan_that_the_samples_could_have_chosen():
    proof = solved("unstable", "heavy")
    plant = MeanModel(proof.problem)
    plans = [each for plan in candidate_plans(plant) for each in (plan, *narrowed(plant, plan))]
    assert proof.record()["noise"]["directions"] >= 6 * sum(len(plan.offsets) for plan in plans)


@pytest.mark.parametrize(("name", "mean"), [("anaesthesia", 0.89), ("building", 0.98)])
def test_benchmarks(name, mean):
    problem = safe_envs.load(name)
    proof = tube.solve(problem, problem.noise.sample(np.random.default_rng(0), 200_000), 0.005)
    assert proof.mean() >= mean
    assert proof.lowest(problem.task.initial) >= 0.99
    assert "estimate" in proof.details()["mean_bound_note"]
    assert_control_attains_the_bound(proof)
    assert check(proof) == []


def test_twenty_rooms_never_list_their_vertices():
    problem = safe_envs.load("building", rooms=20)
    proof = exact(replace(problem, task=replace(problem.task, horizon=2)))
    assert proof.lowest(problem.task.initial) > 0.99
    assert_control_attains_the_bound(proof, 100)


def test_a_users_plan_is_used(monkeypatch):
    """With u = -x the next state is the noise alone."""
    monkeypatch.setattr(solver, "candidate_plans", lambda plant: candidate_plans(plant)[:1])
    problem = line(1.0, 0.3, 4, b=1.0)
    by_hand = 1 - 8 * ndtr(-1 / 0.3)
    assert at(exact(problem), 0.9) < 0.5
    proof = exact(problem, plans=[([0.0], [[-1.0]])])
    assert by_hand - 1e-4 < at(proof, 0.9)[0] <= by_hand
    assert proof.controls(np.array([[0.9]]), np.array([0])) == -0.9
    assert check(proof) == []


@pytest.mark.parametrize(
    ("plans", "message"),
    [
        ([([0.0], [[-1.5]])], r"plans\[0\] is not admissible.* by 0.5"),
        ([([0.0], [[0.0]]), ([1.0], [[1e-9]])], r"plans\[1\] is not admissible"),
        ([([0.0, 0.0], [[1.0]])], r"u0 has shape \(2,\), expected \(1,\)"),
        ([([0.0], [[np.nan]])], "F contains NaN"),
        ([[0.0]], "must be a pair"),
        (3, "list of pairs"),
    ],
)
def test_bad_plans_are_named(plans, message):
    with pytest.raises(InputError, match=message):
        exact(line(1.0, 0.1, 2), plans=plans)


def test_feedback_from_an_unbounded_state_is_not_admissible():
    with pytest.raises(InputError, match="without bound"):
        exact(line(1.0, 0.1, 2, safe=Box([-1], [np.inf])), plans=[([0.0], [[0.1]])])


@pytest.mark.parametrize(
    ("evidence", "risk", "message"),
    [
        (np.zeros((9, 2)), 0.01, r"expected \(N, 1\)"),
        (np.full((9, 1), np.inf), 0.01, "finite"),
        (np.full((9, 1), 1e200), 0.01, "change the units"),
        (np.zeros((9, 1)), 0.0, "risk"),
        (Gaussian(np.eye(2)), 0.0, r"expected \(1,\)"),
    ],
)
def test_bad_evidence_is_named(evidence, risk, message):
    with pytest.raises(InputError, match=message):
        tube.solve(line(1.0, 0.1, 2), evidence, risk)


@pytest.mark.parametrize("field", ["goal", "obstacles"])
def test_other_tasks_name_a_method_that_can(field):
    problem = line(1.0, 0.1, 2)
    problem = replace(problem, task=replace(problem.task, **{field: [Box([0.5], [0.6])]}))
    with pytest.raises(InputError, match=f"{field}; try the method setvalued or interval"):
        shield.certify(problem, method="tube", samples="exact")
    with pytest.raises(InputError, match=field):
        exact(problem)


def test_tables_too_large_for_memory_are_refused(monkeypatch):
    monkeypatch.setattr(limits, "memory_budget", lambda: 2**26)
    with pytest.raises(InputError, match="tables needs about.*shorten the horizon"):
        exact(line(1.0, 0.001, 2000))


def test_records_and_pickles_give_the_same_bounds():
    proof, states = solved("polytopes", "skewed"), SQUARE.sample(np.random.default_rng(5), 200)
    stored = tube.TubeProof.from_record(proof.problem, proof.record())
    for copy in (stored, pickle.loads(pickle.dumps(proof))):
        assert (at(copy, states) == at(proof, states)).all()
        assert copy.risk == 0.01
