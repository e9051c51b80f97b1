from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import shield
from agents.evaluation.evaluate import evaluate
from agents.simulation.adversary import Adversary
from agents.simulation.montecarlo import simulate
from safe_envs import Box, Choices, Hazards, InputError, Part, Problem, System
from scripts.measure.hazards import at_nearest_hazard
from shield import verify
from tests.shield.methods.funnel.plants import CART, NOISE, PUSH, SILENT, STAY, A, B
from tests.test_docs import ROOT, blocks

POSTS = Hazards(2, 0.3, [0])
WALKERS = Hazards(2, 0.3, [0], speed=0.04, harmless=Box([-np.inf, -0.3], [np.inf, 0.3]))
DRIFTING = System([A, A + np.array([[0, 0], [0.01, 0]])], [0.7 * B, 1.3 * B], PUSH)
GEARED = System(A, [0.9 * B, B], Choices([[-1], [0], [1]]))


def among(hazards, system=CART, noise=SILENT, **changes):
    return Problem(system, noise, replace(STAY, hazards=hazards, **changes))


CASES = {
    "still": (among(POSTS), "funnel"),
    "moving": (among(WALKERS), "funnel"),
    "endless": (among(WALKERS, endless=True), "funnel"),
    "an error that grows with the place": (among(POSTS, DRIFTING), "funnel"),
    "choices": (among(POSTS, GEARED), "funnel"),
    "flowpipe": (among(POSTS, horizon=30), "flowpipe"),
    "flowpipe, moving": (among(WALKERS, horizon=30), "flowpipe"),
}


@pytest.mark.parametrize("name", CASES)
def test_with_no_noise_nothing_is_harmed_though_the_agent_comes_close(certified, tmp_path, name):
    problem, method = CASES[name]
    certified(problem, method=method).save(tmp_path / "stored")
    certificate, rng = shield.load(tmp_path / "stored"), np.random.default_rng(0)
    assert verify.check(certificate) == []
    hazards, count = problem.task.hazards, 40
    x = problem.task.initial.sample(rng, count)
    centres = (rng.uniform(1.2, 2.2, (count, 2)) * [1, -1])[..., None]
    guard, nearest, fastest = shield.Shield(certificate, 0.999), np.inf, 0.0
    assert (guard.reset(x, hazards=centres) == 0.999).all()
    vertices = problem.system.plant.coefficients(
        problem.system.sample_points(rng, 64, corners=True)
    )
    for step in range(problem.task.horizon * (2 if problem.task.endless else 1)):
        # Full thrust, then the backup alone for long enough to rest.
        wanted = np.where(np.arange(count) % 2, 1.0, -1.0) * (np.nan if 25 < step < 55 else 1)
        u = guard.filter(x, wanted, hazards=centres).input
        x = problem.system.plant.step(x, u, rng.choice(vertices, count))
        centres = centres + np.clip(x[:, None, :1] - centres, -hazards.speed, hazards.speed)
        gaps = np.abs(centres[..., 0] - x[:, :1]).min(axis=1)
        assert ((gaps >= 0.3) | (bool(hazards.speed) & (abs(x[:, 1]) <= 0.3))).all()
        nearest, fastest = min(nearest, gaps.min()), max(fastest, abs(x[:, 1]).max())
    assert nearest < 0.5 < fastest
    assert (guard.status == "guarding").all()


@pytest.mark.parametrize("name", ["hazards", "crowd"])
def test_the_built_in_problems_keep_their_promise_against_the_adversary(certified, name):
    certificate = certified(name)
    assert certificate.summary()["layouts_promised"][-2] >= 0.99
    options = {"episodes": 16, "adversary": Adversary(certificate.problem, certificate)}
    assert simulate(name, at_nearest_hazard, **options).successes < 4
    found = simulate(name, at_nearest_hazard, certificate=certificate, probability=0.999, **options)
    assert (found.successes, found.promise) == (16, pytest.approx(0.999))


@pytest.fixture
def posts(certified):
    return shield.Shield(certified(CASES["still"][0], method="funnel"))


@pytest.fixture
def walkers(certified):
    return shield.Shield(certified(CASES["moving"][0], method="funnel"))


@pytest.mark.filterwarnings("ignore::shield.GuaranteeWarning")
def test_the_promise_is_made_from_the_layout_at_hand(posts):
    # From a speed of 1, the weakest brakes take 0.71 to stop.
    layouts = [[[1.5]], [[0.95]], [[-0.29]], [[np.inf]]]
    assert posts.reset([[0, 1]] * 4, hazards=layouts).tolist() == [0.95, 0, 0, 0.95]
    posts.reset([0, 1], hazards=[])
    posts.filter([0, 1], [1], hazards=[[0.95]])
    assert (posts.status, posts.promise, posts.alarm) == ("unproven", 0, False)


def test_explain_names_the_hazard_and_keeps_no_layout(posts):
    posts.reset([0, 1], hazards=[[-2], [1.3]])
    assert posts.explain([0, 1], [1]).limit == "clear of hazard 1"
    assert posts.explain([0, 1], [1], hazards=[[-2]]).passes
    assert posts.filter([0, 1], [1]).intervened


@pytest.mark.parametrize(
    ("centres", "alarms"),
    [([[-2.04], [1.96]], False), ([[2]], False), ([[2.041], [-2]], True), ([[0.9], [2]], True)],
)
def test_the_monitor_alarms_at_a_jump_and_not_at_another_order(walkers, recwarn, centres, alarms):
    walkers.reset([0, 0], hazards=[[2], [-2]])
    walkers.filter([0, 0], [0])
    walkers.observe([0, 0], hazards=centres)
    assert (walkers.alarm, walkers.status == "unproven", len(recwarn) > 0) == (alarms,) * 3


@pytest.mark.filterwarnings("ignore::shield.GuaranteeWarning")
def test_with_no_promise_it_still_brakes_for_a_hazard(posts):
    assert posts.reset([0, 1], hazards=[[0.95]]) == 0
    assert posts.filter([0, 1], [1]).input[0] < -0.5


def test_missing_centres_are_errors(walkers, certified):
    with pytest.raises(InputError, match="reset needs hazards="):
        walkers.reset([0, 0])
    walkers.reset([0, 0], hazards=[[2]])
    walkers.filter([0, 0], [0])
    with pytest.raises(InputError, match="each step needs hazards="):
        walkers.filter([0, 0], [0])
    plain = shield.Shield(certified(Problem(CART, SILENT, STAY), method="funnel"))
    with pytest.raises(InputError, match="has no hazards"):
        plain.reset([0, 0], hazards=[[2]])


def test_what_cannot_be_proven_is_refused():
    parted = replace(among(POSTS, noise=NOISE), parts=[Part([0, 1], [0])])
    for method in ("setvalued", "interval", "tube"):
        with pytest.raises(InputError, match="has hazards"):
            shield.certify(parted, method=method)
    with pytest.raises(InputError, match="endless"):
        shield.certify(CASES["endless"][0], method="flowpipe")


@pytest.mark.parametrize(("table", "factor"), [("growth", 0.9), ("settled", 0.9), ("drift", 2)])
def test_verify_finds_tables_for_free_rests_that_are_too_bold(posts, table, factor):
    proof = posts.certificate.proof
    rests = proof.planner.funnel.free_rests
    rests = rests._replace(**{table: factor * getattr(rests, table)})
    planner = proof.planner._replace(funnel=proof.planner.funnel._replace(free_rests=rests))
    faults = verify.check(replace(posts.certificate, proof=replace(proof, planner=planner)))
    assert any("free rest" in fault for fault in faults)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "sync"])
def test_a_shielded_vector_stays_valid_through_its_resets(walkers, mode):
    certificate = walkers.certificate
    options = {"vectorization_mode": mode} if mode == "sync" else {"autoreset_mode": mode}
    envs = gym.make_vec("safe_envs/Custom-v0", 3, problem=certificate.problem, **options)
    envs = shield.VectorShieldWrapper(envs, certificate)
    envs.reset(seed=0)
    for _ in range(130):
        info = envs.step(np.ones((3, 1)))[4]
        assert info["shield"]["valid"].all()
        assert not info.get("final_info", info).get("cost", np.zeros(1)).any()


def test_evaluate_and_the_report_take_hazards(walkers, tmp_path):
    certificate = walkers.certificate
    found = evaluate(
        certificate.problem,
        certificate=certificate,
        episodes=8,
        scenarios=["sampled", "adversary"],
        controllers=["certified", "riskiest"],
    )
    assert all(row.rate == 1 for row in found.rows if row.scenario == "adversary" and row.shielded)
    found.save(tmp_path / "report.html")
    assert "no hazard present" in (tmp_path / "report.html").read_text("utf-8")


class Floor(gym.Env):
    """Written as another library's would be: it knows nothing of our problems."""

    action_space, observation_space = gym.spaces.Box(-2, 2, (2,)), gym.spaces.Box(-99, 99, (4,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.setpoint = np.array([*self.np_random.uniform(2, 4, 2), 0, 0])
        self.robot = self.setpoint + np.array([0.2, -0.2, 0, 0])
        self.pillars = self.robot[:2] + self.np_random.uniform(1.5, 3, (2, 1))
        return self.robot.astype(np.float32), {}

    def step(self, action):
        moves = np.concatenate([0.1 * self.robot[2:] + 0.005 * action, 0.1 * action])
        self.robot = self.robot + moves + self.np_random.normal(0, [2e-3, 2e-3, 0.01, 0.01])
        return self.robot.astype(np.float32), 0.0, False, False, {}


@pytest.mark.filterwarnings("ignore:the shield truncates")
def test_the_manuals_recipes_hold_an_agent_that_pushes_one_way(sharing):
    recipes = {}
    exec("\n".join(blocks(ROOT / "docs" / "hazards.md", "python")), recipes)
    rooms = {
        "shielded": lambda env: np.linalg.norm(env.pillars - env.robot[:2], axis=1).min() - 0.7,
        "held_near_its_setpoint": lambda env: 1 - abs(env.robot - env.setpoint).max(),
    }
    for name, room in rooms.items():
        env = recipes[name](Floor())
        for seed in range(2):
            assert env.reset(seed=seed)[1]["shield"]["promise"] == 0.999
            steps = [(env.step(np.ones(2))[4], room(env.unwrapped)) for _ in range(200)]
            assert steps[-1][0]["is_success"]
            assert steps[-1][0]["shield"]["valid"]
            assert 0 <= min(each for _, each in steps) < 0.25
    with pytest.raises(InputError, match="needs hazards="):
        shield.ShieldWrapper(Floor(), recipes["certificate"], state=lambda env: env.robot)
