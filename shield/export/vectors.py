"""The data of the example program, and the decisions that the self-test replays."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np

from safe_envs.support.arrays import Floats
from shield.core.alerts import GuaranteeWarning
from shield.export.one_rung import OneRung
from shield.export.syntax import array, comment, defines
from shield.runtime.shield import Shield

_EPISODES, _MOST_STEPS = 3, 100
_STEPS_HELD = 34  # So long a push brings most plants up against a limit.
_TOLERANCE = 1e-6  # Of an input's extent.


def model(cut: OneRung) -> str:
    problem = cut.proof.problem
    sensor, offset = _sensor(cut)
    parts = [
        comment(["Generated: the nominal plant, which stands in for yours in the example."]),
        array("model_step", cut.proof.planner.funnel.nominal),
        array("model_sensor", sensor),
        array("model_offset", offset),
        array("model_start", problem.task.initial.centre),
        array("model_push", problem.system.inputs.bounding_box.high),
    ]
    if hazards := problem.task.hazards:
        start = problem.task.initial.centre[None]
        centres = hazards.sample(np.random.default_rng(0), problem.domain, start)
        parts.append(array("model_centres", centres.ravel()))
    return "\n\n".join(parts) + "\n"


def vectors(cut: OneRung) -> str:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GuaranteeWarning)
        calls = list(_calls(cut))
    box, readings = cut.proof.problem.system.inputs.bounding_box, len(_sensor(cut)[1])
    sizes = {"readings": readings, "proposals": box.dimension, "inputs": box.dimension}
    if hazards := cut.proof.problem.task.hazards:
        sizes["centres"] = hazards.count * len(hazards.axes)
    parts = [
        comment(["Generated: decisions of the Python shield, for the self-test."]),
        defines({"RECORDED_CALLS": len(calls)}),
        array("tolerances", _TOLERANCE * box.extent),
        array("recorded_resets", [call[0] for call in calls], "int"),
        *(
            array(f"recorded_{name}", np.reshape([call[part] for call in calls], (-1, size)))
            for part, (name, size) in enumerate(sizes.items(), 1)
        ),
    ]
    return "\n\n".join(parts) + "\n"


def _calls(cut: OneRung) -> Iterator[tuple[bool, Floats, Floats, Floats, Floats | None]]:
    """On the nominal model: whether a reset comes first; reading, proposal, input and layout."""
    problem, nominal = cut.proof.problem, cut.proof.planner.funnel.nominal
    rng = np.random.default_rng(0)
    shield = Shield(cut.as_certificate, cut.promise, false_alarm_rate=None)
    (sensor, offset), inputs = _sensor(cut), problem.system.inputs
    for state in problem.task.initial.sample(rng, _EPISODES):
        hazards = problem.task.hazards
        centres = hazards.sample(rng, problem.domain, state[None])[0] if hazards else None
        shield.reset(sensor @ state + offset, hazards=centres)
        for step in range(min(problem.task.horizon, _MOST_STEPS)):
            if step % _STEPS_HELD == 0:
                push = inputs.nearest(inputs.bounding_box.sample_corners(rng, 1))[0]
                # Just within the inputs, since the C has its own way back to a slanted face.
                push = inputs.nearest(push + 0.01 * (inputs.sample(rng, 1) - push))[0]
            reading = sensor @ state + offset
            proposal = push * np.nan if step % _STEPS_HELD == _STEPS_HELD - 1 else push
            applied = shield.filter(reading, proposal, hazards=centres).input
            if shield.status != "guarding":
                break
            yield step == 0, reading, proposal, applied, centres
            state = nominal @ [*state, *applied, 1.0]


def _sensor(cut: OneRung) -> tuple[Floats, Floats]:
    observer, n = cut.proof.observer, cut.proof.problem.system.state_dimension
    return (observer.C, observer.offset) if observer else (np.eye(n), np.zeros(n))
