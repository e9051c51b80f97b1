"""What `certify` knows of every method of plans."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from safe_envs.model.noise import Noise
from safe_envs.model.problem import Problem
from shield.core.method import Method
from shield.core.request import Request


class PlanMethod(Method):
    is_automatic = can_estimate = uses_hull = takes_hazards = True

    def default_samples(self, noise: Noise) -> int:
        return 0 if noise.gaussian else super().default_samples(noise)

    def unseen_noise(self, request: Request, proof: Any) -> tuple[float, float]:
        rate = 1 - proof.bounds[-1]
        return rate, rate

    def refusal(self, problem: Problem) -> str | None:
        points = getattr(problem.system.inputs, "points", None)
        if points is None or math.prod(len(np.unique(axis)) for axis in points.T) == len(points):
            return None
        return f"a {self.name} needs every combination of the values that each input can take"
