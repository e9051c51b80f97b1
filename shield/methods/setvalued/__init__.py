"""The default method on a grid: value iteration over sets of successors."""

from shield.methods.setvalued.proof import SetValuedProof

__all__ = ["SetValuedProof"]
