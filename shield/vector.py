"""The entry point that stored `EnvSpec`s name."""

from shield.wrappers.vector import VectorShieldWrapper

__all__ = ["VectorShieldWrapper"]
