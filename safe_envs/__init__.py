"""Uncertain plants and their tasks, as data and as Gymnasium environments."""

import gymnasium as _gym

from safe_envs.benchmarks import catalogue as _catalogue
from safe_envs.benchmarks.catalogue import load
from safe_envs.fitting import fit
from safe_envs.model.choices import Choices
from safe_envs.model.hazards import Hazards
from safe_envs.model.log import Log
from safe_envs.model.noise import Gaussian, Sampler, SampleTable
from safe_envs.model.plants.system import System
from safe_envs.model.problem import Part, Partition, Problem
from safe_envs.model.region import Region
from safe_envs.model.sensor import Sensor
from safe_envs.model.sets import Box, Polytope
from safe_envs.model.simulator import Simulator
from safe_envs.model.task import Task
from safe_envs.support.errors import InputError

__all__ = [
    "Box",
    "Choices",
    "Gaussian",
    "Hazards",
    "InputError",
    "Log",
    "Part",
    "Partition",
    "Polytope",
    "Problem",
    "Region",
    "SampleTable",
    "Sampler",
    "Sensor",
    "Simulator",
    "System",
    "Task",
    "fit",
    "load",
]


def _register() -> None:
    for name in (*_catalogue.BUILT_IN, "custom"):
        _gym.register(
            _catalogue.env_id(name),
            entry_point="safe_envs.env:PlantEnv",
            vector_entry_point="safe_envs.vector:PlantVectorEnv",
            kwargs={} if name == "custom" else {"problem": name},
        )


_register()
