"""The interval method's two kernels, beside the general tools that do the same."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import shield
from scripts.measure.common import Row, median_seconds, seconds
from shield.methods.interval import IntervalProof
from shield.methods.interval.export import export
from shield.methods.interval.iteration import value_iteration


def rows(quick: bool) -> Iterator[Row]:
    cells = (15, 25) if quick else (35, 45)
    proof = shield.certify("room", method="interval", cells=cells).proof
    assert isinstance(proof, IntervalProof)
    yield _beside_storm(proof)
    yield _beside_cvxpy(proof, 5 if quick else 200)


def _beside_storm(proof: IntervalProof) -> Row:
    what = f"Robust value iteration, room {' x '.join(map(str, proof.grid.cells))}"
    model = proof.transitions()
    ours = median_seconds(lambda: value_iteration(proof.abstraction, model), 5)
    try:
        import stormpy
    except ImportError:
        return Row(what, f"{ours * 1e3:.1f} ms; stormpy is not installed")
    with tempfile.TemporaryDirectory() as folder:
        file, properties, _ = export(proof, Path(folder, "room"))
        mdp = stormpy.build_model_from_drn[stormpy.Interval](str(file))
        query = stormpy.parse_properties(properties.read_text())[0]
    robust = stormpy.UncertaintyResolutionMode.ROBUST
    theirs = median_seconds(
        lambda: stormpy.model_checking(mdp, query, uncertainty_resolution_mode=robust), 3
    )
    measured = f"{ours * 1e3:.1f} ms; Storm {theirs * 1e3:.0f} ms: {theirs / ours:.0f} times faster"
    return Row(what, measured, "20 times", theirs >= 20 * ours)


def _beside_cvxpy(proof: IntervalProof, count: int) -> Row:
    states = proof.problem.task.initial.sample(np.random.default_rng(0), count)
    step, ours, theirs = np.zeros(1, dtype=np.int64), [], []
    actions = proof.steer(states, step.repeat(count))[1]
    for state, action in zip(states[actions >= 0], actions[actions >= 0], strict=True):
        target = proof.abstraction.targets[action]
        ours.append(median_seconds(lambda x=state[None]: proof.controls(x, step), 3))  # type: ignore[misc]
        theirs.append(seconds(lambda x=state, box=target: proof.program.solve(x, box)))  # type: ignore[misc]
    measured = f"{np.median(ours) * 1e6:.1f} µs; the cvxpy program {np.median(theirs) * 1e6:.0f} µs"
    return Row("The interval method's control law, room", measured)
