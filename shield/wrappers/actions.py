"""From an agent's actions to inputs, and which choices pass, for single and vector envs alike."""

from __future__ import annotations

import math

import numpy as np

from safe_envs.model.choices import Choices
from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Bools, Floats
from safe_envs.support.errors import InputError
from shield.runtime.shield import Shield


def masks_of(shield: Shield, states: Floats, rows: Bools | None = None) -> Bools:
    """Which choices pass, at one state or a batch. Where none does, the shield's own is marked."""
    inputs = shield.certificate.problem.system.inputs
    if not isinstance(inputs, Choices):
        raise InputError("masks are for finitely many inputs: wrap the env in DiscreteActions")
    masks = shield.margins(states, inputs.points, rows) >= 0
    if (stuck := ~masks.any(axis=-1, keepdims=True)).any():
        own = np.asarray(inputs.index(shield.certified_input(states, rows)))
        masks |= stuck & (own[..., None] == np.arange(len(inputs.points)))
    return masks


def inputs_for(problem: Problem, actions: Floats) -> Floats:
    """What our envs apply for `actions`; NaN for an action that is not finite."""
    if math.isfinite(np.vdot(actions, actions)):
        return problem.inputs_from(actions)
    finite = np.isfinite(actions)
    return np.where(finite, problem.inputs_from(np.where(finite, actions, 0.0)), np.nan)
