"""Finding a problem by name or path."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from safe_envs.benchmarks.anaesthesia import anaesthesia
from safe_envs.benchmarks.classic_control import GYMNASIUM_MODELS
from safe_envs.benchmarks.curved import arm, following, segway
from safe_envs.benchmarks.drone import drone, drone_spring
from safe_envs.benchmarks.dubins import dubins
from safe_envs.benchmarks.obstacles import crowd, hall, hazards, robot
from safe_envs.benchmarks.parking import parking
from safe_envs.benchmarks.rooms import building, room
from safe_envs.benchmarks.textbook import balance, cruise, lane, quadrotor
from safe_envs.model.plants.uncertainty import corners_of
from safe_envs.model.problem import Problem
from safe_envs.support.errors import InputError, as_floats, require_shape, unknown

BUILT_IN: dict[str, Callable[..., Problem]] = {
    "drone": drone,
    "drone-spring": drone_spring,
    "room": room,
    "building": building,
    "anaesthesia": anaesthesia,
    "parking": parking,
    "dubins": dubins,
    "balance": balance,
    "lane": lane,
    "cruise": cruise,
    "quadrotor": quadrotor,
    "robot": robot,
    "hall": hall,
    "segway": segway,
    "arm": arm,
    "following": following,
    "hazards": hazards,
    "crowd": crowd,
}
# The models of Gymnasium's envs load by their ids too, but are not registered as envs of ours.
NAMED = BUILT_IN | {name: model.build for name, model in GYMNASIUM_MODELS.items()}


def env_id(name: str) -> str:
    return f"safe_envs/{name.title().replace('-', '')}-v0"


def load(name_or_path: Problem | str | os.PathLike[str], **arguments: Any) -> Problem:
    """A built-in problem by name, or the problem in a TOML file.

    Args:
        name_or_path: A built-in name or a path. A `Problem` is returned as it is.
        **arguments: Variations of a built-in problem, such as `rooms=20` for "building".
    """
    if isinstance(name_or_path, str) and name_or_path in NAMED:
        build = NAMED[name_or_path]
        known = inspect.signature(build).parameters
        for name in arguments.keys() - known.keys():
            raise unknown(f"argument of {name_or_path}", name, known)
        for name, value in arguments.items():
            require_shape(as_floats(value, name), np.shape(known[name].default), name)
        return build(**arguments)
    if arguments:
        raise InputError(f"only built-in problems take arguments, got {', '.join(arguments)}")
    if isinstance(name_or_path, Problem):
        return name_or_path
    if not isinstance(name_or_path, str | os.PathLike):
        raise InputError(f"a problem is a name, a path or a Problem, got {name_or_path!r}")
    path = Path(name_or_path)
    if not path.suffix and len(path.parts) <= 1 and not os.path.isfile(path):
        raise unknown("problem", str(name_or_path), NAMED)
    from safe_envs.files.problem_file import read_problem

    problem = read_problem(path)
    return with_function(problem) if problem.system.narrowing else problem


def with_function(stored: Problem) -> Problem:
    """A narrowed built-in problem with the function of its matrices, which no file keeps."""
    system, narrowing = stored.system, stored.system.narrowing
    if narrowing is None or not system.lacks_function or stored.name not in BUILT_IN:
        return stored
    exact = getattr(BUILT_IN[stored.name]().system.plant, "exact", None)
    plants: Any = system.plant, narrowing.original
    if exact is None or exact.names != tuple(narrowing.before):
        return stored
    for plant in plants:
        stated, own = plant.vertices, exact(corners_of(plant.factors[0].parameters))
        if stated.shape != own.shape or not np.allclose(stated, own, rtol=1e-12, atol=1e-16):
            return stored
    plant, original = (replace(each, exact=exact) for each in plants)
    return replace(stored, system=system.with_plant(plant, replace(narrowing, original=original)))
