"""Seeded test rigs with friction, delay and rounding, logged in closed loop."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from safe_envs import Box, Log, Task

KINDS = ("cart", "heater", "motor", "pendulum")
INPUTS = Box([-1], [1])
TASK = Task(300, Box([-1], [1]), Box([-0.05], [0.05]))


@dataclass(frozen=True)
class Rig:
    """Two states, of which the first is read. Rates are for each step."""

    kind: str
    gain: float
    damping: float
    friction: float  # Dry, as a share of the largest input.
    delay: int
    resolution: float
    noise: float  # On the input.
    reach: float  # The share of the safe set that the log's set points span.
    dither: float  # The size of the steps that are added to the log's inputs.

    @classmethod
    def drawn(cls, seed: int) -> Rig:
        rng = np.random.default_rng(seed)
        gain, damping, friction = rng.uniform([0.7, 0.7, 0], [1.4, 1.4, 0.1])
        resolution, noise = 10 ** rng.uniform([-3.7, -2.3], [-2, -1.3])
        reach = 1 / 3 if seed % 3 == 0 else 1.0
        delay, dither = int(rng.integers(4)), 10 ** rng.uniform(-1.7, -0.5)
        return cls(
            KINDS[seed % 4], gain, damping, friction, delay, resolution, noise, reach, dither
        )

    def run(
        self, policy: Callable[[float], float], start: float, rng: np.random.Generator
    ) -> Iterator[tuple[float, float, float]]:
        """For ever: the true output, its reading, and the input that is then sent."""
        x, v, sent = start, start * (self.kind == "heater"), deque([0.0] * self.delay)
        while True:
            reading = round(x / self.resolution) * self.resolution
            sent.append(float(np.clip(policy(reading), -1, 1)))
            yield x, reading, sent[-1]
            push = sent.popleft() + self.noise * rng.normal()
            if self.kind == "heater":  # Its valve has a dead band.
                v += (
                    0.05
                    * self.damping
                    * (2 * self.gain * (push - np.clip(push, -self.friction, self.friction)) - v)
                )
                x += 0.2 * (v - x)
            elif self.kind == "motor":  # Its speed is read, and it has drag.
                x += 0.06 * self.gain * (
                    push - self.friction * np.tanh(50 * x)
                ) - 0.03 * self.damping * x * (1 + abs(x))
            else:
                push += 0.4 * np.sin(x) * (self.kind == "pendulum") - self.friction * np.tanh(
                    500 * v
                )
                v += 0.004 * self.gain * push - 0.04 * self.damping * v
                x += v

    def log(self, rng: np.random.Generator, runs: int = 6, steps: int = 500) -> Log:
        rows = (islice(self.run(self._controller(rng, steps), 0, rng), steps) for _ in range(runs))
        tables = [np.array(list(each)) for each in rows]
        return Log(*np.vstack([np.column_stack([t[:-1, 1:], t[1:, 1]]) for t in tables]).T)

    def _controller(self, rng: np.random.Generator, steps: int) -> Callable[[float], float]:
        """A PD controller that follows random set points, with random steps added."""
        targets = iter(self.reach * rng.uniform(-0.9, 0.9, steps // 50 + 1).repeat(50))
        dither = iter(rng.uniform(-self.dither, self.dither, steps // 4 + 1).repeat(4))
        past = deque([0.0] * 2, 2)

        def policy(reading: float) -> float:
            speed = (reading - past[0]) / 2 * (self.kind in ("cart", "pendulum"))
            past.append(reading)
            return float(2 * (next(targets) - reading) - 25 * speed + next(dither))

        return policy
