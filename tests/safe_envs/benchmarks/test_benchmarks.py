"""The built-in problems against their sources' figures."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import safe_envs
from safe_envs import InputError


def matrices(problem, **parameters):
    system = problem.system
    return system.split(system.matrices(system.pin(system.nominal_point[None], parameters))[0])


def sides(box):
    return box.low.tolist(), box.high.tolist()


def ranges(problem):
    return [(each.low, each.high) for each in problem.system.parameters]


def test_drone():
    drone = safe_envs.load("drone")
    A, B, _ = matrices(drone, mass=0.8)
    assert_allclose(np.hstack([A, B]), [[1, 1, 0.625], [0, 0.875, 1.25]])
    assert ranges(drone) == [(0.75, 1.25)]
    assert not drone.model_error.any()
    assert sides(drone.system.inputs) == ([-5], [5])
    assert sides(drone.task.initial) == ([-8, -3], [0, 3])
    assert sides(drone.task.goal[0]) == ([8, -10], [np.inf, 10])
    assert sides(drone.domain) == ([-10, -10], [14, 10])
    assert_allclose(drone.noise.covariance, 1e-7 * np.eye(2))
    assert drone.task.horizon == 12


def test_drone_spring():
    drone = safe_envs.load("drone-spring")
    assert ranges(drone) == [(0.9, 1.1), (0.4, 0.6)]
    assert_allclose(matrices(drone)[0], [[1, 1], [-0.5, 0.9]])
    assert_allclose(matrices(drone, mass=1.05, spring=0.42)[0][1, 0], -0.4)
    assert not drone.model_error.any()


def test_room():
    room = safe_envs.load("room")
    A, B, offset = matrices(room, radiator=0.8)
    assert_allclose(A, [[0.84423606, 0.00621114], [0.0178, 0.95003333]], atol=1e-8)
    assert_allclose(B, [[0.0778981], [0]], atol=1e-7)
    assert_allclose(offset, [1.28047175, 1.76916667], atol=1e-8)
    assert_allclose(room.disturbance_box.high, [0.0895684, 0], atol=1e-7)
    assert_allclose(room.noise.covariance, np.diag([0.002, 0.01]))
    assert ranges(room) == [(0.8, 1.2)]
    assert sides(room.system.inputs) == ([15], [30])
    assert sides(room.task.safe) == ([18.5, 39], [23.5, 46])
    assert sides(room.task.initial) == ([19.5, 41], [22.5, 44])
    assert room.task.horizon == 15


def test_the_building_is_five_rooms_that_exchange_heat():
    building, room = safe_envs.load("building"), safe_envs.load("room")
    assert building.system.vertices.shape == (32, 10, 16)
    A, B, offset = matrices(building, radiator_1=0.8)
    own_A, own_B, own_offset = matrices(room, radiator=0.8)
    state = np.array([18.5, 42, 23.5, 40, 20, 40, 20, 40, 23.5, 40])
    moved = A @ state + B @ [20, 15, 15, 15, 15] + offset
    alone = own_A @ state[:2] + own_B @ [20] + own_offset
    assert_allclose(moved[:2] - alone, [0.0895684, 0], atol=1e-7)


def test_anaesthesia():
    problem = safe_envs.load("anaesthesia")
    A, B, _ = matrices(problem)
    published = [[0.8192, 0.03412, 0.01265], [0.01646, 0.9822, 0.0001], [0.001, 0.00002, 0.9989]]
    assert_allclose(A, published, atol=1e-4)
    assert_allclose(B[:, 0], [0.01883, 0.0002, 0.00001], atol=3e-5)
    assert problem.system.vertex_count == 8
    assert 0 < problem.model_error.max() < 0.002
    assert sides(problem.system.inputs) == ([0], [7])
    assert sides(problem.task.safe) == ([1, 0, 0], [6, 10, 10])
    assert sides(problem.task.initial) == ([2, 4, 2], [5, 8, 8])
    assert_allclose(problem.noise.covariance, 1e-3 * np.eye(3))
    assert problem.task.horizon == 20


def test_parking():
    parking = safe_envs.load("parking")
    assert_allclose(parking.system.vertices, [[[0.9, 0, 0.7, 0, 0], [0, 0.9, 0, 0.7, 0]]])
    assert sides(parking.task.goal[0]) == ([4, -4], [10, 0])
    assert sides(parking.task.obstacles[0]) == ([4, 0], [10, 4])
    assert_allclose(parking.noise.covariance, np.eye(2))
    assert parking.task.horizon == 10
    assert_allclose(ranges(safe_envs.load("parking", gain_uncertainty=0.1)), [(0.63, 0.77)])


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("dron", {}, "did you mean 'drone'"),
        ("building", {"room": 3}, "did you mean 'rooms'"),
        ("building", {"rooms": 101}, "past the limit of 100"),
        ("drone", {"friction": (1, 2)}, r"friction has shape \(2,\), expected \(\)"),
        ("drone", {"friction": "low"}, "friction must hold real numbers"),
        ("room", {"radiator": 1}, r"radiator has shape \(\), expected \(2,\)"),
        ("plant.toml", {"rooms": 3}, "only built-in"),
        (3, {}, "a name, a path or a Problem"),
    ],
)
def test_bad_names_are_refused(name, arguments, message):
    with pytest.raises(InputError, match=message):
        safe_envs.load(name, **arguments)
