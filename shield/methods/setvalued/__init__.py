"""The default method on a grid: value iteration over sets of successors."""

from shield.methods.setvalued.proof import SetValuedProof
from shield.methods.setvalued.regridding import solve

__all__ = ["SetValuedProof", "solve"]
