"""What a MuJoCo env says of its state. MuJoCo itself is never imported."""

from __future__ import annotations

from typing import Any

import numpy as np

from safe_envs.model.boxes import Box
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError


def is_mujoco(unwrapped: Any) -> bool:
    return hasattr(getattr(unwrapped, "data", None), "qpos") and hasattr(unwrapped, "set_state")


def read(unwrapped: Any) -> Floats:
    return np.concatenate([unwrapped.data.qpos, unwrapped.data.qvel])


def write(unwrapped: Any, x: Floats) -> None:
    unwrapped.set_state(*np.split(x, [unwrapped.model.nq]))


def axes_of(unwrapped: Any) -> tuple[tuple[str, ...], Box]:
    """The name of each entry of the state, and the joints' limits."""
    model = unwrapped.model
    if model.nq != model.nv:
        raise InputError(
            "the env has a free or a ball joint, whose quaternion no box can hold: give state= and "
            "set_state= in angles. If that body walks or lands, its contacts cannot be fitted"
        )
    names = [model.joint(index).name or f"joint {index}" for index in range(model.njnt)]
    limits = np.where(model.jnt_limited[:, None], model.jnt_range, [-np.inf, np.inf])
    limits = np.vstack([limits, np.tile([-np.inf, np.inf], (model.nv, 1))])
    return (*names, *(f"{name} speed" for name in names)), Box(*limits.T)


def contacts(unwrapped: Any) -> set[str]:
    model = unwrapped.model
    return {
        " and ".join(model.geom(index).name or f"geom {index}" for index in pair)
        for pair in unwrapped.data.contact.geom.tolist()
    }
