"""The interval MDP method of Badings, Romao, Abate and Jansen (AAAI 2023)."""

from shield.methods.interval.proof import IntervalProof
from shield.methods.interval.solver import solve

__all__ = ["IntervalProof", "solve"]
