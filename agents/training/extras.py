"""The optional dependencies."""

from __future__ import annotations

import re
from importlib.metadata import version
from importlib.util import find_spec

from safe_envs.support.errors import InputError

_EXTRAS = {
    "rl": ("training or running an agent", ("stable_baselines3", "sb3_contrib", "tensorboard")),
    "cluster": ("a sweep on a Dask scheduler", ("distributed",)),
}
_OLDEST_SAFE = (2, 8)  # Before it, stable-baselines3 runs any pickle in a model's weights.


class MissingExtra(InputError, ImportError):
    """An optional dependency is not installed."""


def require_extra(extra: str) -> None:
    purpose, modules = _EXTRAS[extra]
    missing = [name for name in modules if find_spec(name) is None]
    if missing:
        raise MissingExtra(
            f"{purpose} needs the extra {extra!r} ({', '.join(missing)} not found): run "
            f'pip install ".[{extra}]" in your clone of safe-envs'
        )
    if extra == "rl":
        found = version("stable-baselines3")
        if tuple(map(int, re.findall(r"\d+", found)[:2])) < _OLDEST_SAFE:
            raise MissingExtra(
                f"stable-baselines3 {found} would run any code in a model's file: run "
                'pip install "stable-baselines3>=2.8" "sb3-contrib>=2.8"'
            )
