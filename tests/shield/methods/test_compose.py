from dataclasses import replace

import numpy as np
import pytest

import safe_envs
import shield
from safe_envs import Box, Gaussian, InputError, Part, Problem, SampleTable, System, Task
from safe_envs.model.plants.uncertainty import Factor
from shield.methods.compose.parts import part_problem
from shield.verify.product import check_parts
from tests import plants


def test_the_maximum_is_pointwise_and_its_risks_add():
    problem = plants.pair("skewed", growth=1.3, scale=0.07)
    grid = shield.certify(problem, method="setvalued", samples=20_000, confidence=0.98)
    tube = shield.certify(problem, method="tube", samples=20_000, confidence=0.97)
    both, states = (
        shield.maximum(grid, tube),
        problem.domain.sample(np.random.default_rng(0), 20_000),
    )
    assert both.confidence == pytest.approx(0.95)
    assert np.array_equal(both.bound(states), np.maximum(grid.bound(states), tube.bound(states)))
    assert both.summary()["mean_bound"] == pytest.approx(both.bound(states).mean(), abs=0.01)
    assert both.summary()["start_bound"] >= max(c.summary()["start_bound"] for c in (grid, tube))


def test_the_maximum_refuses_what_does_not_belong_together(certified):
    drone = certified("drone", cells=(24, 20))
    with pytest.raises(InputError, match="different problems"):
        shield.maximum(drone, certified("drone-spring", cells=(24, 20)))
    with pytest.raises(InputError, match="unsafe baseline"):
        shield.maximum(drone, certified("drone", robust=False, cells=(24, 20)))
    with pytest.raises(InputError, match="add up to 1"):
        shield.maximum(*[certified("drone", cells=(24, 20), confidence=0.4)] * 2)


def test_a_rooms_neighbours_worked_by_hand():
    """Two walls of resistance 8R, to rooms within 2.5 °C of 21."""
    building = safe_envs.load("building")
    system = part_problem(building, building.parts[2]).system
    through_both_walls = 2 * 20 / (51.5203 * 8 * 5.4176)
    assert system.disturbance.high == pytest.approx([2.5 * through_both_walls, 0], abs=1e-12)
    change = system.vertices - safe_envs.load("room").system.vertices
    expected = [[-through_both_walls, 0, 0, 21 * through_both_walls], [0, 0, 0, 0]]
    assert change == pytest.approx(np.array([expected] * 2), abs=1e-12)


def test_each_parts_model_holds_every_true_successor():
    problem, rng = (
        replace(plants.pair(), parts=[Part([1], [0]), Part([0], [1])]),
        np.random.default_rng(0),
    )
    system = problem.system
    known = np.hstack(
        [
            problem.task.safe.sample_corners(rng, 2000),
            system.inputs.sample_corners(rng, 2000),
            np.ones((2000, 1)),
        ]
    )
    matrices = system.matrices(system.sample_points(rng, 2000, corners=True))
    true = np.einsum("bij,bj->bi", matrices, known) + system.disturbance.sample_corners(rng, 2000)
    for part in problem.parts:
        own = part_problem(problem, part).system
        modelled = own.vertices[:, 0] @ known[:, [part.states[0], 2 + part.inputs[0], 4]].T
        above = true[:, part.states[0]] - modelled.max(axis=0) - own.disturbance.high
        below = modelled.min(axis=0) + own.disturbance.low - true[:, part.states[0]]
        assert -1e-9 < max(above.max(), below.max()) <= 0


def test_twenty_rooms_are_one_solve_and_never_list_their_vertices():
    problem = safe_envs.load("building", rooms=20)
    certificate = shield.certify(problem, method="setvalued", cells=(25, 35), samples=50_000)
    summary, (room,) = certificate.summary(), certificate.proof.proofs
    assert (summary["parts"], len(summary["solved_parts"])) == (20, 1)
    assert "vertices" not in vars(problem.system)
    state = problem.task.initial.sample(np.random.default_rng(0), 1)[0]
    each = room.values(state.reshape(20, 2), np.zeros(20, dtype=np.int64))
    assert 0.8 < certificate.bound(state) == pytest.approx(1 - (1 - each).sum())


def test_rooms_with_logged_noise_are_each_proven_on_their_own_columns():
    problem = safe_envs.load("building", rooms=2)
    rows = problem.noise.sample(np.random.default_rng(0), 20_000) * [1, 1, 3, 3]
    certificate = shield.certify(replace(problem, noise=SampleTable(rows)), cells=(25, 35))
    calm, windy = certificate.proof.proofs
    assert calm.mean() > windy.mean() + 0.01
    assert calm.risk + windy.risk <= 0.01


def test_parts_with_a_goal_are_solved_whole():
    problem = replace(plants.pair(), parts=[Part([0], [0]), Part([1], [1])])
    task = replace(problem.task, goal=[Box([0.5, -1], [1, 1])])
    assert "parts" not in shield.certify(replace(problem, task=task), samples="exact").summary()


@pytest.mark.parametrize("is_gap", [False, True])
def test_a_part_allows_for_the_cast_of_another_parts_input(is_gap):
    top = 1 + 0.6 * 2**-23  # It is cast to 1 + 2**-23.
    effect, still = np.outer([1, 0], [0, 0, 0, 1.0, 0]), np.zeros((2, 5))
    vertex, gap = (still, effect) if is_gap else (effect, still)
    system = System.from_factors([Factor(vertex[None])], Box([0, 0], [1, top]), gap=gap)
    box, parts = Box([-2, -2], [2, 2]), [Part([0], [0]), Part([1], [1])]
    problem = Problem(system, Gaussian(np.eye(2)), Task(1, box, box), parts=parts)
    models = [part_problem(problem, part) for part in parts]
    own = models[0].system
    assert own.vertices[0, 0, -1] + own.disturbance.high[0] >= 1 + 2**-23
    assert not list(check_parts(problem, models, [0, 1]))
    short = own.with_disturbance(Box(own.disturbance.low, own.disturbance.high - 2**-26))
    assert list(check_parts(problem, [replace(models[0], system=short), models[1]], [0, 1]))
