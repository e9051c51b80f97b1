"""The funnel that pictures show is the one that the shield keeps."""

import gymnasium as gym
import numpy as np
import pytest

import shield
from tests.shield.methods.funnel.plants import edge_states, funnel_of


@pytest.mark.parametrize("name", ["vertices", "obstacle"])
def test_the_states_stay_in_the_boxes_and_come_near_their_sides(name):
    certificate = funnel_of(name)
    start, vertices = edge_states(certificate)[0], certificate.problem.system.vertices
    guard, states = shield.Shield(certificate), np.tile(start, (len(vertices), 1))
    guard.reset(states)
    boxes, used = guard.guard.funnel(0), []
    assert len(boxes) > 5
    for lag, (low, high) in enumerate(boxes[:-1]):
        assert ((low <= states) & (states <= high)).all()
        assert np.array_equal(guard.guard.funnel(0), boxes[lag:])
        used += [(np.ptp(states, axis=0) / (high - low)).max()] if lag > 1 else []
        known = np.column_stack([states, guard.control(states), np.ones(len(states))])
        states = np.einsum("vij,vj->vi", vertices, known)
    assert max(used) > 0.5


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_render_draws_the_funnel_under_a_shield_alone(make):
    def violet(env):
        env.reset(seed=0)
        red, green, blue = np.array(env.render(), dtype=int).reshape(-1, 3).T
        return np.count_nonzero((blue > red + 20) & (red > green + 10))

    certificate = funnel_of("obstacle")
    env = make("safe_envs/Custom-v0", problem=certificate.problem, render_mode="rgb_array")
    assert violet(env) < 20
    wrapper = shield.ShieldWrapper if make is gym.make else shield.VectorShieldWrapper
    assert violet(wrapper(env, certificate)) > 200
