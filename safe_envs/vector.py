"""The entry point that stored `EnvSpec`s name."""

from safe_envs.envs.vector import PlantVectorEnv

__all__ = ["PlantVectorEnv"]
