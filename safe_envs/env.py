"""The entry point that stored `EnvSpec`s name."""

from safe_envs.envs.single import PlantEnv

__all__ = ["PlantEnv"]
