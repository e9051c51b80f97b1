from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

import safe_envs
from safe_envs import Box, InputError, System
from safe_envs.model.matching import difference
from safe_envs.model.plants.narrowing import Narrowing

INPUT = Box([-1], [1])


def moves(system, rng, count=200):
    states = rng.normal(size=(count, system.state_dimension)) * 3
    return states, system.inputs.sample(rng, count), system.sample_points(rng, count)


@pytest.mark.parametrize("name", ["drone-spring", "building", "parking", "balance", "cruise"])
def test_a_linear_plants_step_is_the_tapes_at_its_coordinates_and_within_its_gap(name):
    system = safe_envs.load(name).system
    step, (states, inputs, points) = system.step_tape, moves(system, np.random.default_rng(0))
    true = system.plant.step(states, inputs, system.plant.coefficients(points))
    own = [2 * p.position(system.describe(points)[p.name]) - 1 for p in system.parameters]
    gaps = np.ones((len(states), len(step.low) - len(own)))
    low, high = (step.tape.at(np.column_stack([states, inputs, *own, s * gaps])) for s in (-1, 1))
    assert (low - 1e-12 <= true).all()
    assert (true <= high + 1e-12).all()
    reach = np.abs(np.c_[states, inputs, np.ones(len(states))]) @ system.gap.T
    assert high - low == pytest.approx(2 * reach, abs=1e-11)
    assert not step.is_constant.any()
    held = system.with_constant(True).step_tape.is_constant
    assert held.tolist() == [True] * len(own) + [False] * gaps.shape[1]


@pytest.mark.parametrize("count", [2, 3, 5])
def test_a_few_vertices_give_exactly_their_hull(count):
    rng = np.random.default_rng(count)
    system = System(rng.normal(size=(count, 2, 2)), [[0], [1]], INPUT, constant=True)
    step, (states, inputs, weights) = system.step_tape, moves(system, rng)
    shares = (weights / weights.cumsum(axis=1))[:, 1:]
    true = system.plant.step(states, inputs, system.matrices(weights))
    assert step.tape.at(np.c_[states, inputs, 2 * shares - 1]) == pytest.approx(true)
    nominal = step.tape.at(np.r_[1, 2, 0.5, step.nominal])
    assert nominal == pytest.approx(system.nominal_coefficients @ [1, 2, 0.5, 1])
    assert step.is_constant.all()


def test_many_vertices_give_a_box_that_holds_each():
    system = System(np.random.default_rng(0).normal(size=(20, 2, 2)), [[0], [1]], INPUT)
    tape, point = system.step_tape.tape, [1.0, -2.0, 0.5]
    middle, *others = tape.at(np.c_[np.tile(point, (5, 1)), np.eye(5, 4, -1)])
    for vertex in system.vertices:
        wanted = {"A_eq": (others - middle).T, "b_eq": vertex @ [*point, 1] - middle}
        assert linprog(np.zeros(4), **wanted, bounds=(-1, 1)).success


def lag(**options):
    ranges = {"a": (0.5, 0.75), "b": (1, 2)}
    return System.from_function(lambda x, u, a, b: a * x + b * u, 1, ranges, INPUT, **options)


def test_parameters_switch_unless_they_are_named_or_narrowed():
    step = lag(constant=["b"]).step_tape
    assert (step.low.tolist(), step.high.tolist()) == ([0.5, 1], [0.75, 2])
    assert step.is_constant.tolist() == [False, True]
    assert lag().switching == lag(constant=True).constant == ("a", "b")
    narrowed = lag().with_plant(lag().plant, Narrowing(lag().plant, 0.01, 5, {}, {}))
    assert narrowed.step_tape.is_constant.all()


@pytest.mark.parametrize(("constant", "message"), [(["c"], "'c'"), (1, "True, False or a list")])
def test_a_bad_constant_is_named(constant, message):
    with pytest.raises(InputError, match=message):
        lag(constant=constant)


def test_a_proof_for_constant_parameters_is_not_one_for_switching_ones():
    problem = safe_envs.load("arm")
    switching = replace(problem, system=problem.system.with_constant(False))
    assert "constant" in difference(problem, switching)
    assert problem.without_uncertainty().system.constant == ()
