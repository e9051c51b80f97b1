"""Safety with no grid, in any dimension: backup plans and the tails of their noise."""

from shield.methods.tube.proof import TubeProof
from shield.methods.tube.solver import solve

__all__ = ["TubeProof", "solve"]
