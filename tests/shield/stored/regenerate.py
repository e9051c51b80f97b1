"""Add a small certificate of each kind that has none: `python -m tests.shield.stored.regenerate`.

A file that exists stays as it is, to show that it still loads.
"""

import json
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import shield
from safe_envs import (
    Box,
    Choices,
    Gaussian,
    Part,
    Polytope,
    Problem,
    Sampler,
    SampleTable,
    System,
    Task,
)
from shield.certification.storage import VERSION

KINDS = (
    "sampled",
    "exact",
    "smoothed",
    "halves",
    "interval",
    "tube",
    "maximum",
    "product",
    "baseline",
)


def path_of(kind, version=1):
    return Path(__file__).parent / f"v{version}" / f"{kind}.npz"


def certificates():
    drift = System.from_parameters(
        lambda gain: ([[1.0]], [[gain**2]]), {"gain": (0.9, 1.1)}, Box([-1], [1])
    )
    stay = Task(4, Box([-2], [2]), Box([-0.5], [0.5]))
    logged = Problem(drift, SampleTable(np.random.default_rng(0).laplace(0, 0.15, 500)), stay)
    walk = Problem(drift, Sampler(lambda rng, count: rng.normal(0, 0.3, count)), stay)
    square, start = Box([-3, -3], [3, 3]), Box([-1, -1], [0, 0])
    plane = Problem(
        System(np.eye(2), np.eye(2), Polytope([[-1, -1], [2, 0], [0, 2]])),
        Gaussian([[0.04, 0.01], [0.01, 0.04]], [0.1, 0]),
        Task(3, square, start, [Box([0, 0], [3, 3])], [Box([-3, 2], [-2, 3])]),
    )
    wide = Problem(System([[0.5]], [[1]], Box([-1], [1])), Gaussian([[0.5]]), stay)
    pair = Problem(
        System([[0.8, 0.05], [0.05, 0.8]], np.eye(2), Box([-1, -1], [1, 1])),
        Gaussian(0.2 * np.eye(2)),
        Task(3, square, start),
        parts=[Part([0], [0]), Part([1], [1])],
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", shield.GuaranteeWarning)
        tube = shield.certify(walk, method="tube", samples=2000)
        return {
            "sampled": shield.certify(logged, cells=20),
            "exact": shield.certify(plane, cells=12, samples="exact"),
            "smoothed": shield.certify(wide, cells=60, samples="exact"),
            "halves": shield.certify(wide, cells=60, samples=2000),
            "interval": shield.certify(walk, method="interval", cells=12, samples=500),
            "tube": tube,
            "maximum": shield.maximum(shield.certify(walk, cells=20, samples=500), tube),
            "product": shield.certify(pair, cells=20, samples=1000),
            "baseline": shield.certify(walk, cells=20, samples=500, robust=False),
        }


def newer_certificates():
    """The kinds that version 1 lacks."""
    noise, rows = Gaussian([[1e-4]]), np.random.default_rng(0).laplace(0, 0.01, 4000)
    drift = System.from_parameters(
        lambda gain: ([[1.05]], [[gain]]), {"gain": (0.9, 1.1)}, Box([-0.5], [0.5])
    )
    bent = System.from_function(
        lambda x, u, gain: [x[0] + 0.1 * np.sin(x[0]) + gain * u[0]],
        1,
        {"gain": (0.9, 1.1)},
        Choices([-0.3, 0, 0.3]),
    )
    stay = Task(5, Box([-1], [3]), Box([0.5], [1]))
    settle = replace(stay, horizon=12, goal=[Box([-0.5], [0.5])], hold_from=8)
    linear = Problem(drift, noise, stay)
    return {
        "funnel": shield.certify(replace(linear, task=settle), method="funnel"),
        "funnel-sampled": shield.certify(replace(linear, noise=SampleTable(rows)), method="funnel"),
        "covered": shield.certify(Problem(bent, noise, stay), method="funnel"),
        "formulas": shield.certify(Problem(bent, noise, settle), cells=60, samples="exact"),
        "counts": shield.certify(Problem(bent, Gaussian([[0]]), settle), cells=60),
        "settled": shield.certify(
            replace(linear, task=replace(stay, horizon=2000)), cells=40, samples="exact"
        ),
        "sensor": shield.certify(
            replace(linear, sensor=Box([-0.02], [0.02])), cells=40, samples="exact"
        ),
    }


def figures(certificate):
    """What a release that loads the file must still say."""
    states = certificate.problem.domain.centre + np.outer(
        [-0.93, -0.41, 0.03, 0.77], certificate.problem.domain.radius
    )
    return {
        "method": certificate.method,
        "confidence": certificate.confidence,
        "states": states.tolist(),
        "bounds": [certificate.bound(states, step).tolist() for step in (0, 2)],
    }


def add_missing(folder, made):
    """Store those of `made` that `folder` lacks, each with its figures, and return their kinds."""
    folder.mkdir(exist_ok=True)
    missing = [kind for kind in made if not (folder / f"{kind}.npz").exists()]
    for kind in missing:
        made[kind].save(folder / f"{kind}.npz")
        with (folder / f"{kind}.expected.json").open("x") as stream:
            json.dump(figures(made[kind]), stream)
    return missing


if __name__ == "__main__":
    print(add_missing(path_of("", VERSION).parent, newer_certificates()))
