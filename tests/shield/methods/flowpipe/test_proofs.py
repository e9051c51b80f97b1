"""Certificates by flowpipes: what they promise, against opponents, `verify` and files."""

import copy
import functools
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binom

import agents
import shield
from agents.controllers.reference import Random, Riskiest
from agents.simulation.adversary import Adversary
from safe_envs import Box, Gaussian, InputError, Problem, Region, SampleTable, System, Task
from safe_envs.benchmarks.textbook import about_zero, independent
from shield.core.request import Hull
from shield.methods.flowpipe import solver
from shield.methods.flowpipe.noise import noise_rungs
from shield.methods.flowpipe.proof import FlowpipeProof
from shield.verify import flowpipe as verify
from shield.verify.flowpipe.plans import Plan, plan_faults

pytestmark = pytest.mark.xdist_group("flowpipe")
INF = np.inf


def pendulum(x, u, mass):
    return [x[1], 10 * np.sin(x[0]) + u[0] / mass]


def upright(constant=True, **task):
    system = System.from_function(
        pendulum, 2, {"mass": (0.85, 1.15)}, about_zero(9), dt=0.1, constant=constant
    )
    task = Task(40, about_zero(1, 3), about_zero(0.1, 0.1), **task)
    return Problem(system, independent(2e-3, 4e-3), task, state_names=("angle", "rate"))


def swing():
    options = {"dt": 0.1, "periodic": {0: (-np.pi, np.pi)}, "constant": True}
    system = System.from_function(pendulum, 2, {"mass": (0.97, 1.03)}, about_zero(8), **options)
    task = Task(
        50, about_zero(np.pi, 10), Box([3, -0.1], [3.1, 0.1]), [about_zero(0.3, 1)], hold_from=40
    )
    return Problem(system, independent(1e-3, 2e-3), task)


def unicycle():
    def rates(x, u):
        return [x[3] * np.cos(x[2]), x[3] * np.sin(x[2]), u[0], u[1]]

    system = System.from_function(
        rates, 4, {}, about_zero(1.5, 1), dt=0.1, periodic={2: (-np.pi, np.pi)}
    )
    disc = Region(lambda x: (x[0] - 1) ** 2 + x[1] ** 2 - 0.25, about_zero(*[INF] * 4))
    wall, safe = (
        Box([-1, 1, -INF, -INF], [1, 2, INF, INF]),
        Box([-3, -3, -np.pi, -1], [3, 3, np.pi, 2]),
    )
    return Problem(
        system,
        independent(*[2e-3] * 4),
        Task(40, safe, about_zero(*[0.1] * 4), obstacles=[wall, disc]),
    )


def skewed(count, **options):
    rows = 2e-3 * (np.random.default_rng(0).exponential(size=(count, 2)).clip(0, 6) - 1)
    return replace(upright(), noise=SampleTable(rows, **options))


PROBLEMS = {
    "upright": upright,
    "endless": lambda: upright(endless=True),
    "sensor": lambda: replace(upright(), sensor=about_zero(1e-3, 1e-3)),
    "skewed": lambda: skewed(20_000),
    "bounded": lambda: skewed(500, bound=Box([-2e-3] * 2, [1e-2] * 2)),
    "swing": swing,
    "unicycle": unicycle,
}


@functools.cache
def certified(name):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(solver, "solve", functools.partial(solver.solve, effort=0.1))
        return shield.certify(PROBLEMS[name](), method="flowpipe")


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_is_certified_verified_and_kept_against_the_adversary(name):
    certificate = certified(name)
    problem, least = certificate.problem, {"skewed": 0.98, "bounded": 1, "endless": 1 - 1e-9}
    assert certificate.summary()["start_bound"] >= least.get(name, 0.999)
    assert shield.verify.check(certificate) == []
    agent = Random(problem) if name == "swing" else Riskiest(certificate)
    found = agents.simulate(
        problem,
        agent,
        episodes=8,
        certificate=certificate,
        adversary=Adversary(problem, certificate),
    )
    assert (found.rate, found.promise) == (1, pytest.approx(0.95))
    assert agents.simulate(problem, agent, episodes=8).rate < 1


def test_where_failures_show_they_are_rarer_than_promised():
    system = System.from_function(
        lambda x, u, a: [a * x[0] + 0.1 * x[0] ** 2 + u[0]], 1, {"a": (0.9, 1.1)}, about_zero(1)
    )
    problem = Problem(system, Gaussian([[0.01]]), Task(2, about_zero(1), about_zero(0.3)))
    certificate = shield.certify(problem, method="flowpipe")
    found = agents.simulate(
        problem,
        lambda states, *_: np.ones_like(states),
        episodes=3000,
        certificate=certificate,
        probability=0.5,
        adversary=Adversary(problem, certificate),
    )
    # Each of the two steps fails by one side of one claim, of six.
    assert found.rate < 1
    assert binom.cdf(found.successes, found.episodes, 1 - 2 * 0.5 / 12) > 1e-4


def test_the_plans_that_a_shield_keeps_pass_the_slow_check():
    certificate = certified("upright")
    problem, record = certificate.problem, certificate.proof.record()
    states = problem.domain.sample(np.random.default_rng(0), 60)
    states = states[certificate.bound(states) > 0.999]
    states = states[~problem.task.initial.contains(states)]
    guarded = shield.Shield(certificate, 0.999)
    guarded.reset(states)
    assert guarded.filter(states, np.full((len(states), 1), 9.0)).intervened.any()
    kept, none = guarded.guard.kept, np.zeros((2, 2))
    plans = [
        Plan(kept.plans[row, : kept.last[row] + 1], kept.rest[row], x, none, np.array([x, x]))
        for row, x in enumerate(states)
    ]
    assert len(plans) > 20
    assert list(plan_faults(problem, record, plans, kept.rung[0], record["flow"]["splits"])) == []


def test_full_braking_is_promised_just_where_it_suffices(shared_certify):
    certificate = shared_certify("following")
    assert (certificate.method, certificate.summary()["start_bound"]) == ("flowpipe", 1)
    # Both brake. The gap shrinks for 34 steps, by 0.1 (10 - 0.3 k) in step k: by 17.17.
    assert certificate.bound([[19.18, 28, 18], [19.16, 28, 18]]).tolist() == [1, 0]
    # The lead stands still, and does not roll back. Ten steps from 7 m/s take 3.85 m.
    assert certificate.bound([[5.86, 7, 0], [5.84, 7, 0]]).tolist() == [1, 0]


def test_the_acrobot_is_promised_its_height_and_reaches_it(sharing):
    env = shield.make("Acrobot-v1")
    for seed in range(3):
        assert env.reset(seed=seed)[1]["shield"]["promise"] == 1
        terminated = truncated = False
        while not (terminated or truncated):
            terminated, truncated = env.step(1)[2:4]
        assert terminated


def test_explain_names_the_limit():
    guarded = shield.Shield(certified("upright"))
    guarded.reset([0.6, 0.2])
    said = guarded.explain([0.6, 0.2], [9.0])
    assert (said.passes, said.limit) == (False, "angle <= 1")
    assert said.steps_ahead > 1


def test_the_outline_holds_what_follows():
    certificate = certified("upright")
    guarded, system = shield.Shield(certificate), certificate.problem.system
    states = certificate.problem.domain.sample(np.random.default_rng(0), 40)
    states = states[certificate.bound(states) > 0.99]
    guarded.reset(states)
    guarded.reset(state := states[guarded.guard.kept.last.argmax()])
    boxes = guarded.guard.funnel(0)
    assert len(boxes) > 1
    for low, high in boxes:
        assert ((low <= state) & (state <= high)).all()
        state = system.plant.step(state[None], guarded.control(state)[None], np.array([[1.15]]))[0]


def test_a_stored_certificate_decides_as_the_original(tmp_path):
    certificate = certified("swing")
    certificate.save(tmp_path / "swing.npz")
    loaded, problem = shield.load(tmp_path / "swing.npz"), certificate.problem
    one, other = (
        agents.simulate(problem, Random(problem), episodes=3, certificate=each, traced=3).paths
        for each in (certificate, loaded)
    )
    assert np.array_equal(one, other, equal_nan=True)


def edited(name, path, change):
    proof = certified(name).proof
    record = copy.deepcopy(proof.record())
    record[path[0]][path[1]] = change(record[path[0]][path[1]])
    return FlowpipeProof.from_record(proof.problem, record)


@pytest.mark.parametrize(
    ("name", "path", "change", "fault"),
    [
        ("upright", ("noise", "shapes"), lambda a: 0.99 * a, "the noise leaves"),
        ("skewed", ("noise", "shapes"), lambda a: 0.99 * a, "the noise leaves"),
        ("skewed", ("noise", "radii"), lambda a: 0.9 * a, "the noise leaves"),
        ("bounded", ("noise", "radii"), lambda a: 0.9 * a, "the noise leaves"),
        ("upright", ("resting", "norms"), lambda a: a / 2, "resting set"),
        ("upright", ("resting", "rungs"), lambda a: 0 * a, "does not end well"),
        ("upright", ("flow", "gains"), lambda a: 0 * a, "may be unsafe"),
        ("swing", ("starts", "plans"), lambda a: a * [1, 1, 0, 1], "start box"),
        ("swing", ("starts", "plans"), lambda a: a * [1, 1, 9, 1], "not admissible"),
    ],
)
def test_verify_finds_a_forgery(name, path, change, fault):
    assert any(fault in each for each in verify.check(edited(name, path, change)))


@pytest.mark.parametrize(
    ("path", "change"),
    [
        (("controllers", "following"), lambda a: a + 10**6),
        (("controllers", "backups"), lambda a: 0 * a),
        (("resting", "points"), lambda a: a + 10**6),
        (("starts", "rests"), lambda a: a + 10**6),
        (("flow", "splits"), lambda a: 0 * a),
        (("flow", "metrics"), lambda a: -a),
        (("flow", "period"), lambda a: 0),
    ],
)
def test_a_record_that_would_lead_a_kernel_astray_is_refused(path, change):
    with pytest.raises(InputError):
        edited("upright", path, change)


def test_a_rare_jump_keeps_within_the_sampled_ellipsoid_as_often_as_claimed():
    """Sums of a noise that jumps by ten deviations, once in a hundred steps."""
    rng, problem = np.random.default_rng(0), upright()

    def draws(*shape):
        return (rng.random((*shape, 2)) < 0.01) + 0.01 * rng.normal(size=(*shape, 2))

    problem = replace(problem, task=replace(problem.task, horizon=1))
    rungs = noise_rungs(problem, draws(50_000), 0.005, Hull(0.005, np.ones(2)))[0]
    rung = int(rungs.bounds.searchsorted(0.999))
    for steps in (1, 4, 30):
        sums = (draws(40_000, steps) - rungs.centres[rung]).sum(axis=1)
        sums = np.sign(sums) * np.maximum(abs(sums) - steps * rungs.radii[rung], 0)
        squares = np.einsum("bi,ij,bj->b", sums, np.linalg.inv(steps * rungs.shapes[rung]), sums)
        assert np.mean(squares > 1) < 0.0005
        assert squares.max() > 0.05  # Nor is it absurdly wide.


def test_the_diagnosis_says_when_constant_parameters_would_help():
    def rates(x, u, push):
        return [x[1], push - 4 * x[0] - 0.4 * x[1] + 0.01 * np.sin(u[0])]

    system = System.from_function(rates, 2, {"push": (-1, 1)}, about_zero(1), dt=0.2)
    problem = Problem(system, independent(0, 0), Task(60, about_zero(1, 2), about_zero(0.01, 0.01)))
    with pytest.warns(shield.GuaranteeWarning, match="lets push change.*constant=True"):
        shield.certify(problem, method="flowpipe")
