"""What every certificate must satisfy, checked by simulating the plant directly."""

import warnings

import numpy as np
from scipy.stats import binom

import shield
from shield.core.lattice import input_lattice


def extremes(problem, rng, count):
    """Random corners of the parameters, with random corners of the disturbance."""
    system = problem.system
    matrices = system.matrices(system.sample_points(rng, count, corners=True))
    return matrices, system.disturbance.sample_corners(rng, count)


def states_to_try(problem, rng, count):
    """Inside the domain, a little outside it, and on round numbers, where edges tend to be."""
    domain = problem.domain
    spill = 1 + 0.1 / domain.dimension
    states = domain.centre + spill * (domain.sample(rng, count) - domain.centre)
    states[: count // 8] = states[: count // 8].round(1)
    states[-count // 8 :] = problem.task.initial.sample(rng, len(states[-count // 8 :]))
    return states


def check_values_and_controls(certificate, count=4000):
    problem, proof, rng = certificate.problem, certificate.proof, np.random.default_rng(1)
    task = problem.task
    states = states_to_try(problem, rng, count)
    steps = rng.integers(task.horizon + 1, size=count)
    values = proof.values(states, steps)
    succeeded, failed = task.outcome(states, steps)
    assert ((values >= 0) & (values <= 1)).all()
    assert failed.any()
    assert not values[failed].any()
    live = ~(succeeded | failed)
    states, steps, values = states[live], steps[live], values[live]
    assert (values > 0.2).sum() > count / 50, "too little is certified for the test to bite"
    controls = proof.controls(states, steps)
    assert problem.system.inputs.contains(controls).all()
    assert (proof.q_values(states, steps, controls[:, None].copy())[:, 0] >= values).all()
    start = task.initial
    inside = np.vstack([start.sample(rng, 500), start.sample_corners(rng, 100)])
    assert certificate.summary()["start_bound"] <= certificate.bound(inside).min()


def q_excess(certificate, inflation=0.0, count=40, draws=3000):
    """How far Q rises above the simulated mean of the next V, beyond chance. At most 0 if sound."""
    problem, proof, rng = certificate.problem, certificate.proof, np.random.default_rng(2)
    states = states_to_try(problem, rng, 1500)
    steps = rng.integers(problem.task.horizon, size=len(states))
    inputs = problem.system.inputs.sample(rng, len(states))
    inputs[::2] = proof.controls(states, steps)[::2]
    q = proof.q_values(states, steps, inputs[:, None].copy())[:, 0]
    assert (q >= 0).all()
    q[np.logical_or(*problem.task.outcome(states, steps))] = 0
    # Where Q is neither 0 nor 1 it is nearest to the truth, and a fault shows best.
    rows = np.argsort(-q * (1 - q) - 1e-9 * q)[:count]
    excess = []
    for row in rows[q[rows] > 0]:
        noise = problem.noise.sample(rng, draws)
        for matrix, push in zip(*extremes(problem, rng, 6), strict=True):
            landed = matrix @ [*states[row], *inputs[row], 1] + push + noise
            following = certificate.bound(landed, steps[row] + 1)
            chance = 4.5 * following.std() / np.sqrt(draws) + 5 / draws
            excess.append(q[row] + inflation - following.mean() - chance)
    return max(excess)


def hostile_rate(certificate, probability, episodes=500, inputs_tried=16, plain_rule=False):
    """`(successes, episodes, mean promise)` for the riskiest allowed input against an adversary.

    With `plain_rule` there is no shield, and an input is allowed if its Q reaches `probability`.
    """
    problem, proof, rng = certificate.problem, certificate.proof, np.random.default_rng(3)
    lattice = input_lattice(problem.system.inputs, inputs_tried)
    states, rows = problem.task.initial.sample(rng, episodes), np.arange(episodes)
    guard = shield.Shield(certificate, probability)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", shield.GuaranteeWarning)
        promise = guard.reset(states)
    won, over = problem.task.outcome(states, 0)
    over = over | won
    for step in range(problem.task.horizon):
        if not plain_rule:
            margins = guard.margins(states, lattice, ~over)
        else:
            everything = np.tile(lattice, (episodes, 1, 1))
            margins = proof.q_values(states, np.full(episodes, step), everything) - probability
        inputs = lattice[np.where(margins >= 0, margins, 2 - margins).argmin(axis=1)]
        if not plain_rule:
            inputs = guard.filter(states, inputs, ~over).input
            assert (guard.slack >= 0).all()
        matrices, pushes = extremes(problem, rng, 8)
        known = np.column_stack([states, inputs, np.ones(episodes)])
        options = np.einsum("oij,bj->boi", matrices, known) + pushes
        values = certificate.bound(options.reshape(-1, states.shape[1]), step + 1)
        outwards = np.abs((options - problem.domain.centre) / problem.domain.radius).max(axis=2)
        worst = (values.reshape(episodes, -1) - 1e-9 * outwards).argmin(axis=1)
        landed = options[rows, worst] + problem.noise.sample(rng, episodes)
        states = np.where(over[:, None], states, landed)
        succeeded, failed = problem.task.outcome(states, step + 1)
        won, over = won | (succeeded & ~over), over | succeeded | failed
    assert not guard.alarm.any() or plain_rule
    return int(won.sum()), episodes, float(promise.mean())


def keeps_promise(successes, episodes, promise):
    return binom.cdf(successes, episodes, promise) > 1e-4
