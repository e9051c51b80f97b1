"""Small problems that between them use every table of the C."""

from dataclasses import replace

import numpy as np

from safe_envs import Box, Gaussian, Hazards, Problem, Sensor, System
from tests.shield.methods.funnel.plants import CART, NOISE, NOISY, PROBLEMS, PUSH, STAY, A, B

ENDLESS = replace(STAY, endless=True)
ENCODER = Sensor([[1, 0]], error=Box([-1e-3], [2e-3]), noise=Gaussian([[1e-6]]))
CROWD = Hazards(2, 0.1, [0], speed=0.01, harmless=Box([-np.inf, -0.4], [np.inf, 0.4]))
UPRIGHT = replace(STAY, safe=Box([-0.6, -2], [0.6, 2]), initial=Box([-0.1, -0.1], [0.1, 0.1]))


def pendulum(x, u):
    return [x[1], np.sin(x[0]) + 2 * u[0]]


SMALL = {
    **{name: PROBLEMS[name] for name in ("choices", "faces of the inputs", "blocks", "hold")},
    **{name: PROBLEMS[name] for name in ("disturbance", "obstacle", "goal at speed")},
    "exact": Problem(System(A, B, PUSH), NOISE, STAY),
    "gaussian": NOISY["gaussian"],
    "endless": Problem(CART, NOISE, ENDLESS),
    "endless, from readings": Problem(CART, NOISE, ENDLESS, sensor=ENCODER),
    "misread": Problem(CART, NOISE, STAY, sensor=Box([-0.01, -0.02], [0.01, 0.03])),
    "hazards": Problem(CART, NOISE, replace(STAY, hazards=Hazards(2, 0.1, [0]))),
    "crowd": Problem(CART, NOISE, replace(ENDLESS, hazards=CROWD)),
    "periodic": Problem(
        System.from_function(pendulum, 2, {}, PUSH, dt=0.1, periodic={0: (-np.pi, np.pi)}),
        NOISE,
        UPRIGHT,
    ),
}
