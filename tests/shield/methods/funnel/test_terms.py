"""Each term of the check, by the furthest start from which one given plan passes.

The gain halves an error at each step, so pushes of `s0` and then `s1` spread `x` by `s0 / 2 + s1`.
"""

from dataclasses import replace

import numpy as np
import pytest

from safe_envs import Box, Choices, Gaussian, Polytope, Problem, System, Task
from safe_envs.benchmarks.textbook import about_zero
from safe_envs.model.plants.linear import CoverPlant, LinearPlant
from shield.core.batch import Batch
from shield.methods.funnel.model import error_model
from shield.methods.funnel.noise import GaussianTail, risk_of_each
from shield.methods.funnel.planner import Planner
from shield.methods.funnel.responses import Responses
from shield.methods.funnel.steering import BackupControllers, Roadmap
from shield.methods.funnel.tables import build_funnel, noise_margins
from shield.plans.planner import plan_from
from shield.plans.starts import StartPlan, Starts
from tests.shield.methods.funnel.plants import scalar_problem

SKEWED = Polytope([[-0.1], [-0.1], [0.2]])  # About a centre of 0. Two steps add -0.15 to 0.3.
STEPS = Choices([-0.2, 0, 0.2])


def funnel_for(problem, longest, block):
    n = problem.system.state_dimension
    model, gain = error_model(problem, problem.noise.mean), -0.5 * np.eye(n)
    responses = Responses.of(model, gain, problem.task.horizon + 1)
    noise = noise_margins(model, responses, GaussianTail(problem.noise), np.array([0.9]))
    return build_funnel(model, gain, responses, noise, np.zeros((1, 2 * n)), longest, block)


def plans_for(problem, command=0.0, block=1, longest=None, offset=None, step=0):
    """A function from a start to the plan that keeps to `command`, or to None if that fails."""
    n, longest = problem.system.state_dimension, longest or problem.task.horizon
    funnel = funnel_for(problem, longest, block)
    none, line, table, cube = np.zeros(0, np.int64), *(np.zeros((0,) * k) for k in (1, 2, 3))
    unused = Roadmap(table, line, none, none), BackupControllers(cube, cube, table, line)
    rest = 0 if longest < problem.task.horizon else -1
    reference = np.repeat([[0.0, command]], n, axis=1)
    tracked = StartPlan(problem.task.initial, 0 * funnel.gain, reference, rest)
    planner = Planner(funnel, *unused, Starts.of([tracked], n, n, 2 * n), longest)
    scratch = planner.scratch()
    if offset:
        scratch = scratch._replace(offsets=np.tile(offset, (longest + 1, 1)))

    def plan(start):
        batch = Batch.at(problem, np.full((1, n), float(start)), np.array([step]))
        found = plan_from(planner, scratch, batch, 0)
        return found and found[0]

    return plan


def with_gap(*gap, origin=None, **task):
    problem = scalar_problem(**task)
    plant = LinearPlant(problem.system.factors, np.array([gap]))
    if origin is not None:
        plant = CoverPlant(plant.factors, plant.gap, origin=origin)
    return replace(problem, system=problem.system.with_plant(plant))


# The problem, how the plan is made, and the ends of a range of starts from which it passes.
RANGES = {
    "disturbance": (scalar_problem(disturbance=SKEWED), {}, -0.85, 0.7),
    # The quantile at 0.1 / (2 rows, 2 sides, 3 pairs) is 2.39398, and the mean moves the plan.
    "noise": (scalar_problem(noise=Gaussian([[0.01]], [0.05])), {}, -0.810602, 0.632345),
    # The pushes are 0.2 x, and then 0.2 (x + 0.2 x), since the error feeds back.
    "vertices": (scalar_problem(A=[0.8, 1.2]), {}, -1 / 1.34, 1 / 1.34),
    "blocks": (scalar_problem(A=[0.8, 1.2]), {"block": 2}, -1 / 1.36, 1 / 1.36),
    # The first push, 0.2 x, is the larger, and its block counts it for both.
    "a falling error": (
        scalar_problem(A=[0.8, 1.2], goal=[about_zero(0.3)], hold_from=2),
        {"block": 2, "command": -0.4},
        0.5 / 0.7,
        1.1 / 1.3,
    ),
    "probe": (
        scalar_problem(A=[0.8, 1.2], B=[0.8, 1.2], horizon=1),
        {"command": -0.1},
        0.1 - 1 / 1.2,
        0.1 + 1 / 1.2,
    ),
    "offset": (
        replace(scalar_problem(), system=System([[1]], [[1]], about_zero(1), [[-0.1], [0.1]])),
        {},
        -0.85,
        0.85,
    ),
    "last step": (scalar_problem(disturbance=SKEWED), {"step": 1}, -0.9, 0.8),
    "gap far from 0": (
        with_gap(0.01, 0, 0, horizon=1, safe=Box([9], [11]), initial=Box([10], [10])),
        {},
        10 - 0.9 / 1.01,
        10 + 0.9 / 1.01,
    ),
    # x + 0.2 |x - 0.5| reaches 1 at 1.1 / 1.2, and x - 0.2 |x - 0.5| reaches -1 at -0.9 / 1.2.
    "gap about a point": (
        with_gap(0.2, 0, 0, origin=np.array([0.5, 0]), horizon=1),
        {},
        -0.9 / 1.2,
        1.1 / 1.2,
    ),
    "gap": (with_gap(0.2, 0, 0), {}, -1 / 1.34, 1 / 1.34),
    "constant gap": (with_gap(0, 0, 0.1), {}, -0.85, 0.85),
    "negligible error": (scalar_problem(A=[0.999, 1.001]), {}, -0.9985, 0.9985),
    # The command is 0.05 from a choice, and then up to 0.025 further.
    "near a choice": (scalar_problem(inputs=STEPS), {"command": 0.05}, -1, 0.8),
    "between choices": (scalar_problem(inputs=STEPS), {"command": 0.09}, -1, 0.675),
    # B may be a tenth off, on a rounding of up to 0.1.
    "rounding in the error": (
        scalar_problem(B=[0.9, 1.1], inputs=STEPS, horizon=1),
        {},
        -0.99,
        0.99,
    ),
    "below an obstacle": (
        scalar_problem(disturbance=SKEWED, obstacles=[Box([0.1], [0.2])]),
        {},
        -0.85,
        -0.2,
    ),
    "above an obstacle": (
        scalar_problem(disturbance=SKEWED, obstacles=[Box([0.1], [0.2])]),
        {},
        0.35,
        0.7,
    ),
    "goal": (scalar_problem(disturbance=SKEWED, goal=[about_zero(0.5)]), {}, -0.4, 0.3),
    "held goal": (
        scalar_problem(disturbance=SKEWED, goal=[about_zero(0.5)], hold_from=2),
        {},
        -0.35,
        0.2,
    ),
    "start box": (scalar_problem(), {"offset": [0.1, 0.0, 0.0]}, -0.9, 0.9),
}


@pytest.mark.parametrize("name", RANGES)
def test_a_plan_passes_from_just_the_starts_worked_by_hand(name):
    problem, options, low, high = RANGES[name]
    plan = plans_for(problem, **options)
    starts = low - 1e-4, low + 1e-4, high - 1e-4, high + 1e-4
    assert [plan(x) is not None for x in starts] == [False, True, True, False]


# Over 11 lags, pushes of s add up to H s. At rest B's error is a share of the widest input.
H = 2 - 2.0**-10
BALLS = {
    "pushed up": ({"B": [0.8, 1.2], "disturbance": SKEWED}, 1 - H * (0.1 + 0.2)),
    "pushed down": ({"B": [0.8, 1.2], "disturbance": Polytope(-SKEWED.vertices)}, 1 - H * 0.3),
    # Commands reach 0.3, so x reaches 0.6. B's error acts on the command and on its rounding.
    "choices": ({"B": [0.9, 1.1], "inputs": STEPS}, 0.6 - H * (0.1 + 0.03 + 0.01)),
    "held goal": ({"goal": [about_zero(0.5)], "hold_from": 9}, 0.5),
}


@pytest.mark.parametrize("name", BALLS)
def test_a_resting_ball_has_the_radius_worked_by_hand(name):
    options, radius = BALLS[name]
    funnel = funnel_for(scalar_problem(horizon=10, **options), 10, 1)
    assert funnel.resting_radii[0, 0] / funnel.norm[0, 0] == pytest.approx(radius, rel=1e-4)


def test_the_cast_of_an_action_counts_at_the_largest_gain():
    funnel = funnel_for(scalar_problem(B=[0.5, 1.5]), 2, 1)
    assert funnel.margins[0, 1, 0, 0] > 1.5 * 2 * 2.0**-21


def test_noise_beyond_the_samples_is_paid_for_before_the_risk_is_shared():
    left = 0.996**10 - 0.9
    assert risk_of_each(np.array(0.9), 0.004, 10, 3 * 110) == pytest.approx(
        left / (3 * 2 * 55), rel=1e-5
    )


@pytest.mark.parametrize("block", [1, 2])
@pytest.mark.parametrize("offset", [0.0, 0.05])
def test_an_error_above_the_resting_size_and_a_start_box_count_against_the_ball(block, offset):
    # The ball has radius 0.8001 and allows for errors of 0.1. An input of -1 brings one of 0.2.
    problem = scalar_problem(B=[0.8, 1.2], horizon=10)
    norm = funnel_for(problem, 1, block).norm[0, 0]
    plan = plans_for(problem, -1.0, block, longest=1, offset=[0.0, 0.0, offset * norm])
    assert plan(0.2995 + offset) is None
    assert plan(0.3005 + offset) is not None


def test_a_plan_leaves_room_in_the_inputs_for_its_feedback():
    # After one step the feedback is -0.1 to 0.05.
    def plan(most, command):
        problem = scalar_problem(inputs=about_zero(most), disturbance=SKEWED)
        return plans_for(problem, command)(0)

    assert plan(0.2, 1.0)[:2, 1] == pytest.approx([0.2, 0.15], abs=1e-5)
    assert plan(0.2, -1.0)[:2, 1] == pytest.approx([-0.2, -0.1], abs=1e-5)
    assert plan(0.076, 0.0) is not None
    assert plan(0.074, 0.0) is None


def test_a_plan_leaves_room_on_the_faces_of_the_inputs_and_of_the_safe_set():
    # After one step the feedback moves u0 + u1 by 0.1, and after two x0 + x1 is 0.3 off.
    def plan(inputs_size, start):
        diamond = np.array([[1.0, 0], [0, 1], [-1, 0], [0, -1]])
        inputs, disturbance = Polytope(inputs_size * diamond), about_zero(0.1, 0.1)
        system = System(np.eye(2), np.eye(2), inputs, disturbance=disturbance)
        task = Task(2, Polytope(diamond), about_zero(0, 0))
        return plans_for(Problem(system, Gaussian(np.zeros((2, 2))), task))(start)

    assert plan(0.101, 0.349) is not None
    assert plan(0.099, 0.349) is None
    assert plan(0.101, 0.351) is None
