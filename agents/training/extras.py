"""The optional dependencies."""

from __future__ import annotations

from importlib.util import find_spec

from safe_envs.support.errors import InputError

_EXTRAS = {
    "rl": ("training or running an agent", ("stable_baselines3", "sb3_contrib", "tensorboard")),
    "cluster": ("a sweep on a Dask scheduler", ("distributed",)),
}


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
