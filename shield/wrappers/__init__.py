"""The shield around Gymnasium envs."""

from shield.wrappers.single import ShieldWrapper
from shield.wrappers.vector import VectorShieldWrapper

__all__ = ["ShieldWrapper", "VectorShieldWrapper"]
