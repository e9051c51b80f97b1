"""Our kernels, beside the general tools that do the same."""

from __future__ import annotations

import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import cvxpy
import gymnasium as gym
import numpy as np

import shield
from safe_envs import Problem
from safe_envs.support.arrays import Floats
from scripts.measure.common import Line, median_seconds, seconds
from scripts.measure.in_c import Compiled
from shield.methods.interval import IntervalProof
from shield.methods.interval.export import export
from shield.methods.interval.iteration import value_iteration


def rows(quick: bool) -> Iterator[Line]:
    yield "What", "Here", "The general tool", "Times faster"
    cells = (15, 25) if quick else (35, 45)
    proof = shield.certify("room", method="interval", cells=cells).proof
    assert isinstance(proof, IntervalProof)
    yield _beside_storm(proof)
    yield _beside_cvxpy(proof, 5 if quick else 200)
    yield from _beside_a_safety_filter("cruise" if quick else "lane", 1 if quick else 10)


def _compared(what: str, ours: float, tool: str, theirs: float) -> Line:
    times = f"{ours * 1e6:,.1f} µs", f"{tool}: {theirs * 1e6:,.{int(theirs < 1e-4)}f} µs"
    return what, *times, f"{theirs / ours:.{int(theirs < 10 * ours)}f}"


def _beside_storm(proof: IntervalProof) -> Line:
    what = f"Robust value iteration, room {' x '.join(map(str, proof.grid.cells))}"
    model = proof.transitions()
    ours = median_seconds(lambda: value_iteration(proof.abstraction, model), 5)
    try:
        import stormpy
    except ImportError:
        return what, f"{ours * 1e6:,.0f} µs", "stormpy is not installed", ""
    with tempfile.TemporaryDirectory() as folder:
        file, properties, _ = export(proof, Path(folder, "room"))
        mdp = stormpy.build_model_from_drn[stormpy.Interval](str(file))
        query = stormpy.parse_properties(properties.read_text())[0]
    robust = stormpy.UncertaintyResolutionMode.ROBUST
    theirs = median_seconds(
        lambda: stormpy.model_checking(mdp, query, uncertainty_resolution_mode=robust), 3
    )
    return _compared(what, ours, "Storm", theirs)


def _beside_cvxpy(proof: IntervalProof, count: int) -> Line:
    states = proof.problem.task.initial.sample(np.random.default_rng(0), count)
    step, ours, theirs = np.zeros(1, dtype=np.int64), [], []
    actions = proof.steer(states, step.repeat(count))[1]
    for state, action in zip(states[actions >= 0], actions[actions >= 0], strict=True):
        target = proof.abstraction.targets[action]
        ours.append(median_seconds(lambda x=state[None]: proof.controls(x, step), 3))  # type: ignore[misc]
        theirs.append(seconds(lambda x=state, box=target: proof.program.solve(x, box)))  # type: ignore[misc]
    what = "The interval method's control law, room"
    return _compared(what, float(np.median(ours)), "cvxpy", float(np.median(theirs)))


def _beside_a_safety_filter(name: str, episodes: int) -> Iterator[Line]:
    """All decide on the states and proposals of a random agent's shielded episodes."""
    certificate, rng = shield.certify(name), np.random.default_rng(0)
    problem, guard = certificate.problem, shield.Shield(certificate)
    env: Any = gym.make("safe_envs/Custom-v0", problem=problem).unwrapped
    solve, asked, in_python = _predictive_filter(problem), [], []
    for episode in range(episodes):
        guard.reset(env.reset(seed=episode)[1]["state"])
        for proposal in problem.system.inputs.sample(rng, problem.task.horizon):
            asked.append((env.state, proposal))
            began = time.perf_counter()
            decision = guard.filter(*asked[-1])
            in_python.append(time.perf_counter() - began)
            env.step(problem.actions_from(decision.input))
    whole, own = np.transpose([solve(*pair) for pair in asked])
    pairs: list[tuple[str, Any, str, Any]] = [
        ("A decision", in_python, "a predictive filter", whole)
    ]
    if shutil.which("cc"):
        states, proposals = (
            np.reshape(each, (episodes, problem.task.horizon, -1)).transpose(1, 0, 2)
            for each in zip(*asked, strict=True)
        )
        in_c, mean, in_kernel = _replayed(certificate, states, proposals)
        pairs.append(("A decision in C", in_c, "OSQP's solve alone", own))
        yield _compared(f"A decision in C on {name}, mean", mean, "our kernel", in_kernel)
    for what, ours, tool, theirs in pairs:
        for label, share in (("median", 0.5), ("99th percentile", 0.99)):
            mine, other = (float(np.quantile(times, share)) for times in (ours, theirs))
            yield _compared(f"{what} on {name}, {label}", mine, tool, other)


def _replayed(
    certificate: shield.Certificate, states: Floats, proposals: Floats
) -> tuple[Floats, float, float]:
    """The seconds of each decision in C; and the mean processor time of one, in C and in the
    Python shield's compiled kernel, where each decides a batch in one call."""
    compiled, guard = Compiled(certificate, 0.95), shield.Shield(certificate, false_alarm_rate=None)
    shields, in_c, totals = compiled.reset(states[0]), [], {"C": 0.0, "kernel": 0.0}

    def timed(name: str, work: Callable[..., Any], *arguments: Any) -> Any:
        began = time.thread_time()
        result = work(*arguments)
        totals[name] += time.thread_time() - began
        return result

    guard.reset(states[0])
    inner = vars(guard.guard)
    inner["_commit_if_running"] = partial(timed, "kernel", inner["_commit_if_running"])
    for pair in zip(states, proposals, strict=True):
        call, _, each = compiled.prepared(shields, *pair)
        timed("C", call)
        in_c.append(each)
        guard.filter(*pair)
    return np.ravel(in_c), totals["C"] / np.size(in_c), totals["kernel"] / np.size(in_c)


def _predictive_filter(problem: Problem, horizon: int = 20) -> Callable[..., tuple[float, float]]:
    """The nearest input from which the nominal model stays safe. It guarantees nothing."""
    system = problem.system
    A, B, offset = system.split(system.nominal_coefficients)
    state, proposal = cvxpy.Parameter(len(A)), cvxpy.Parameter(B.shape[1])
    states, inputs = cvxpy.Variable((len(A), horizon + 1)), cvxpy.Variable((B.shape[1], horizon))
    conditions = [
        states[:, 0] == state,
        states[:, 1:] == A @ states[:, :-1] + B @ inputs + offset[:, None],
    ]
    for region, points in ((problem.task.convex.safe, states[:, 1:]), (system.inputs, inputs)):
        normals, limits = region.halfspaces
        conditions.append(normals @ points <= limits[:, None])
    program = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(inputs[:, 0] - proposal)), conditions)

    def solve(x: Floats, u: Floats) -> tuple[float, float]:
        """The seconds that it takes in all, and those that OSQP counts for its iterations."""
        state.value, proposal.value = x, u
        whole = seconds(lambda: program.solve(solver=cvxpy.OSQP, warm_start=True))
        result: Any = program.solver_stats.extra_stats
        return whole, result.info.solve_time

    return solve
