"""The `interval` method, as the table lists it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from safe_envs.model.noise import Noise
from safe_envs.model.problem import Problem
from safe_envs.model.sets import vertex_refusal
from shield.core.method import Method, grid_refusal
from shield.core.refinement import Progress, require_within
from shield.core.request import Attempt, Request
from shield.methods.interval.proof import IntervalProof
from shield.methods.interval.solver import solve

_ATTEMPTS, _GROWTH, _BYTES_PER_TRANSITION = 6, 1.4, 100


class Interval(Method):
    name, proof = "interval", IntervalProof
    options = ("cells", "nominal", "targets", "merge_radius")
    works_by_parts, takes_exact_noise = True, False

    def solve(self, request: Request) -> IntervalProof:
        samples: Any = request.noise.evidence
        options = {"cells": request.cells, "nominal": request.nominal, **request.options}
        return solve(request.problem, samples, request.risk, **options)

    def refusal(self, problem: Problem) -> str | None:
        if problem.is_discrete:
            return "the interval method steers by continuous inputs, and these are Choices"
        if problem.task.hold_from is not None:
            return "the interval method cannot prove that a goal is held (hold_from)"
        return grid_refusal(problem) or vertex_refusal(self.name, input=problem.system.inputs)

    def default_samples(self, noise: Noise) -> int:
        return 20_000

    def refinements(self, request: Request, progress: Progress) -> Iterator[Attempt]:
        """A fixed series, since the confidence is for one partition."""
        share = replace(request, risk=request.risk / _ATTEMPTS)
        progress.last, count = share, request.noise.count
        previous = self.attempt(share)
        yield previous
        first = previous.proof.details()["cells"]
        for index in range(1, _ATTEMPTS):
            cells = [math.ceil(each * _GROWTH**index) for each in first]
            # Transitions, which dominate, grow with the square of the cells.
            growth = _GROWTH ** (2 * len(cells))
            sizes = previous.proof.details()
            stored = sizes["transitions"] * sizes["actions"] / max(sizes["pairs"], 1)
            require_within(request, _BYTES_PER_TRANSITION * growth * stored)
            noise = request.noise
            if noise.origin is not None:
                noise = noise.redrawn(count * 2**index)
            progress.last = replace(share, cells=cells, noise=noise)
            attempt = self.attempt(progress.last)
            progress.note_finer_grid(previous, attempt, previous.proof.mean(), attempt.proof.mean())
            yield (previous := attempt)
