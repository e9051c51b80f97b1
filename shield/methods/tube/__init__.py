"""Safety with no grid, in any dimension: backup plans and the tails of their noise."""

from shield.methods.tube.proof import TubeProof, obstacle_to
from shield.methods.tube.solver import solve

__all__ = ["TubeProof", "obstacle_to", "solve"]
