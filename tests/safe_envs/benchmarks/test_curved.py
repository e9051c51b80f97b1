import numpy as np
import pytest

import safe_envs
from safe_envs.envs.episodes import Episodes


def test_the_arm_is_held_still_by_the_torques_of_its_weights():
    plant = safe_envs.load("arm").system.plant
    # Level and straight: a kilogram at half a metre, and the load at one.
    held = plant.step_one([0.0] * 4, [9.81 * 1.5, 9.81 * 0.5], np.array([1.0]))
    assert held == pytest.approx(np.zeros(4), abs=1e-15)


def test_a_segway_with_no_torque_keeps_its_energy_as_it_falls():
    def energy(x):
        kinetic = 13 * x[1] ** 2 + 10 * np.cos(x[2]) * x[1] * x[3] + 10 / 3 * x[3] ** 2
        return kinetic / 2 + 5 * 9.81 * np.cos(x[2])

    plant, state = safe_envs.load("segway").system.plant, np.array([0, 0.5, 0.1, 0])
    before = energy(state)
    for _ in range(50):
        state = plant.step_one(state.tolist(), [0.0], np.array([10, 0.5]))
    assert state[2] > 0.5
    assert energy(state) == pytest.approx(before, rel=1e-6)


def test_full_braking_saves_the_worst_start_behind_a_braking_car():
    problem = safe_envs.load("following")
    batch = Episodes(problem, 1)
    batch.start(np.random.default_rng(0), pins={"state": [30, 20, 15], "parameters": {"lead": -4}})
    for _ in range(50):
        assert not batch.advance(problem.backup_tapes[0].at(batch.states)).failed
    # Each car's speeds are an arithmetic series, over 38 and 29 steps.
    assert batch.states[0] == pytest.approx([30 + 3.8 * 7.6 - 2.9 * 10.2, 0, 0])
