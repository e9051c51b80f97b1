"""Everything that decides what a run learns, and the defaults."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from agents.simulation.gymnasium_envs import is_gymnasiums
from safe_envs.model.problem import Problem
from safe_envs.support.errors import InputError, as_count, as_floats, as_probability, unknown

STEPS = 200_000
PENALTY = "auto"
OBSERVE_SLACK = False
MAX_SEED = 2**32 - 1
MAX_CHOICES = 65_536

# Episodes are short and the deadline is observed, so little needs discounting. On a CPU the cost of
# an update is mostly overhead, hence many envs, large batches and small networks.
_ON_POLICY = {
    "learning_rate": 2e-3,
    "n_steps": 32,
    "batch_size": 512,
    "n_epochs": 4,
    "gamma": 1.0,
    "gae_lambda": 0.9,
    "clip_range": 0.2,
    "ent_coef": 0.0,
    "vf_coef": 0.5,
    "max_grad_norm": 0.5,
    "net_arch": [64, 64],
}
_OFF_POLICY = {
    "learning_rate": 2e-3,
    "buffer_size": 1_000_000,
    "learning_starts": 2048,
    "batch_size": 256,
    "gradient_steps": 1,
    "tau": 0.02,
    "gamma": 1.0,
    "net_arch": [64, 64],
}
HYPERPARAMETERS: dict[str, dict[str, Any]] = {
    "ppo": _ON_POLICY | {"log_std_init": -0.5},
    "sac": _OFF_POLICY | {"ent_coef_init": 0.005},
    # With no entropy to hold it back, a hastier TD3 sticks at full thrust on the drone.
    "td3": _OFF_POLICY
    | {"learning_rate": 5e-4, "gradient_steps": 2, "gamma": 0.98, "action_noise": 0.3},
    "maskable-ppo": _ON_POLICY,
    "dqn": {name: value for name, value in _OFF_POLICY.items() if name != "tau"}
    | {"learning_rate": 1e-3, "gradient_steps": 4, "gamma": 0.99, "target_update_interval": 1024}
    | {"exploration_fraction": 0.2, "exploration_final_eps": 0.05},
}
# For rewards that come at each of hundreds of steps.
_DENSE_REWARDS = {"gamma": 0.99}
_DISCRETE, _CONTINUOUS = ("maskable-ppo", "dqn"), ("sac", "td3")
ALGORITHMS = tuple(HYPERPARAMETERS)
ENVS = 64

_SHARES = ("gamma", "gae_lambda", "tau", "exploration_final_eps")
_POSITIVE = (
    "learning_rate",
    "clip_range",
    "max_grad_norm",
    "ent_coef_init",
    "exploration_fraction",
)
_LEAST = {"learning_starts": 0, "batch_size": 2, "n_steps": 2}


@dataclass(frozen=True)
class Settings:
    """`train`'s arguments, checked, with every default filled in. A bare run has no probability."""

    algorithm: str
    probability: float | None
    steps: int
    seed: int
    penalty: float | str  # "auto" is `TunedPenalty`.
    observe_slack: bool
    envs: int
    choices: int | None
    hyperparameters: dict[str, Any]
    narrow_every: int | None = None
    parameters: dict[str, Any] | None = None

    @property
    def has_one_plant(self) -> bool:
        """Whether all episodes meet the same parameters."""
        return bool(self.narrow_every or self.parameters)

    def record(self) -> dict[str, Any]:
        """Without the settings that the first version of a run lacks, unless they are used."""
        unused = () if self.has_one_plant else ("narrow_every", "parameters")
        return {name: value for name, value in asdict(self).items() if name not in unused}

    @property
    def shielded(self) -> bool:
        return self.probability is not None

    @property
    def tunes_penalty(self) -> bool:
        return self.penalty == PENALTY

    @property
    def version(self) -> int:
        """The oldest version of a run's record that can hold these settings."""
        return 3 if self.tunes_penalty else 2 if self.has_one_plant else 1

    def stagger(self, problem: Problem) -> int:
        """For `NativeVecEnv`. A replay buffer, or a rollout of whole episodes, needs none."""
        horizon = problem.task.horizon
        is_long = horizon > self.hyperparameters.get("n_steps", horizon)
        return horizon if self.tunes_penalty and is_long else 0

    def needs_table(self, problem: Problem) -> bool:
        """Whether the agent chooses among actions that are spread over continuous inputs."""
        return self.algorithm in _DISCRETE and not problem.is_discrete

    @property
    def label(self) -> str:
        shielding = f"p{self.probability!r}" if self.shielded else "bare"
        return f"{self.algorithm}-{shielding}{'-narrowing' * bool(self.narrow_every)}"


def settings_from(
    algorithm: str = "ppo",
    probability: float | None = None,
    steps: int = STEPS,
    seed: int = 0,
    penalty: float | str | None = None,
    observe_slack: bool | None = None,
    envs: int = ENVS,
    choices: int | None = None,
    hyperparameters: Mapping[str, Any] | None = None,
    narrow_every: int | None = None,
    parameters: Mapping[str, Any] | None = None,
    *,
    problem: Problem | None = None,
) -> Settings:
    """Given the `problem`, the defaults suit it and an algorithm that does not is refused."""
    if algorithm not in ALGORITHMS:
        raise unknown("algorithm", algorithm, ALGORITHMS)
    if observe_slack is not None and not isinstance(observe_slack, bool):
        raise InputError(f"observe_slack must be True or False, got {observe_slack!r}")
    shielded = probability is not None
    if not shielded and (penalty or observe_slack):
        raise InputError("penalty and observe_slack need a shield, and this run is bare")
    if not shielded and narrow_every is not None:
        raise InputError("narrow_every needs a certificate to begin with, and this run is bare")
    if not isinstance(parameters, Mapping | None):
        raise InputError(f"parameters must map names to values, got {parameters!r}")
    if choices is not None and algorithm not in _DISCRETE:
        raise InputError(f"choices is for maskable-ppo and dqn; {algorithm} has continuous actions")
    defaults = HYPERPARAMETERS[algorithm]
    if problem is not None:
        if problem.is_discrete and algorithm in _CONTINUOUS:
            raise InputError(
                f"{algorithm} needs continuous actions, and those of {problem.name} are discrete: "
                "use ppo, maskable-ppo or dqn"
            )
        if problem.is_discrete and choices is not None:
            raise InputError(f"choices is for continuous inputs, and {problem.name} has its own")
        if (narrow_every is not None or parameters) and is_gymnasiums(problem):
            raise InputError(
                f"narrow_every and parameters are for this project's envs, and {problem.name} is "
                "Gymnasium's own"
            )
        problem.system.pin(problem.system.nominal_point[None], parameters or {})
        if problem.reference is not None or problem.task.hazards or is_gymnasiums(problem):
            defaults = defaults | _DENSE_REWARDS
    return Settings(
        algorithm,
        as_probability(probability, "probability") if shielded else None,
        as_count(steps, "steps"),
        as_count(seed, "seed", least=0, most=MAX_SEED),
        _penalty(penalty, shielded),
        OBSERVE_SLACK and shielded if observe_slack is None else observe_slack,
        as_count(envs, "envs", most=65_536),
        None if choices is None else as_count(choices, "choices", least=2, most=MAX_CHOICES),
        _hyperparameters(algorithm, defaults, {} if hyperparameters is None else hyperparameters),
        None if narrow_every is None else as_count(narrow_every, "narrow_every"),
        {k: as_floats(v, str(k)).tolist() for k, v in parameters.items()} if parameters else None,
    )


def _penalty(given: Any, shielded: bool) -> float | str:
    if given is None:
        return PENALTY if shielded else 0.0
    if isinstance(given, str) and given != PENALTY:
        raise InputError(f"penalty must be a finite number or {PENALTY!r}, got {given!r}")
    return given if isinstance(given, str) else _non_negative(given, "penalty")


def _hyperparameters(
    algorithm: str, defaults: dict[str, Any], given: Mapping[str, Any]
) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise InputError(f"hyperparameters must map names to values, got {given!r}")
    for name in given.keys() - defaults.keys():
        raise unknown(f"hyperparameter of {algorithm}", name, defaults)
    return {name: _checked(name, given.get(name, value), value) for name, value in defaults.items()}


def _checked(name: str, value: Any, default: Any) -> Any:
    if isinstance(default, list):
        if not isinstance(value, list | tuple):
            raise InputError(f"{name} must be a list of layer widths, got {value!r}")
        return [as_count(width, f"a width in {name}", most=16_384) for width in value]
    if isinstance(default, int):
        return as_count(value, name, least=_LEAST.get(name, 1))
    if name in _SHARES:
        return as_probability(value, name)
    if name == "log_std_init":
        return _finite(value, name)
    if name in _POSITIVE and _finite(value, name) <= 0:
        raise InputError(f"{name} must be above 0, got {value!r}")
    return _non_negative(value, name)


def _non_negative(value: Any, name: str) -> float:
    if _finite(value, name) < 0:
        raise InputError(f"{name} must not be negative, got {value!r}")
    return float(value)


def _finite(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, got {value!r}")
    return float(value)
