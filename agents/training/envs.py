"""The vector env that a run trains in."""

from __future__ import annotations

from typing import Any

import numpy as np

from agents.simulation.gymnasium_envs import Judged, is_gymnasiums
from agents.training.discrete import DiscreteActions, Unmasked, VectorDiscreteActions
from agents.training.safe_learning import Learner, SafeLearning
from agents.training.settings import Settings
from safe_envs.envs.vector import PlantVectorEnv
from safe_envs.model.problem import Problem
from shield import Certificate, ShieldWrapper, VectorShieldWrapper
from shield.wrappers.make import vector_of


def training_envs(
    problem: Problem,
    certificate: Certificate | None,
    settings: Settings,
    table: Any,
    learnt: SafeLearning | None = None,
) -> Any:
    """`table` has discrete actions for continuous inputs, scaled to [-1, 1], or is None."""
    shielding: dict[str, Any] = {}
    if certificate is not None and settings.probability is not None:
        shielding = {"certificate": certificate, "probability": settings.probability}
        shielding["penalty"] = 0.0 if settings.tunes_penalty else settings.penalty
        shielding["observe_slack"] = settings.observe_slack

    def wrapped(env: Any) -> Any:
        env = Judged(env, problem)
        env = ShieldWrapper(env, **shielding) if shielding else env
        if table is None:
            return env
        return DiscreteActions(env, problem.inputs_from(table.astype(np.float64)))

    envs: Any
    if is_gymnasiums(problem):
        envs = vector_of(problem.name, wrapped, num_envs=settings.envs, autoreset_mode="SameStep")
    else:
        pins = settings.parameters if learnt is None else learnt.parameters
        envs = PlantVectorEnv(settings.envs, problem, parameters=pins, autoreset_mode="SameStep")
        envs = VectorShieldWrapper(envs, **shielding) if shielding else envs
        if learnt is not None:
            envs.shield = Learner(problem, settings, learnt)
        envs = envs if table is None else VectorDiscreteActions(envs, table)
    return Unmasked(envs) if problem.is_discrete and not shielding else envs
