"""Tubes to and from records, with every check that keeps the kernels inside their arrays."""

from __future__ import annotations

from typing import Any

import numpy as np

from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box
from safe_envs.support.errors import InputError, as_count
from shield.core.noise_source import EXACT
from shield.core.proof import Record
from shield.core.records import stored_array, stored_fields, stored_list
from shield.methods.tube.plans import Plan
from shield.methods.tube.tubes import Tube

_PLAN = {
    "u0": "finite m",
    "gain": "finite m n",
    "normals": "finite faces n",
    "offsets": "finite faces",
}
_BOX = {"low": "finite n", "high": "finite n"}
_TUBE = {
    "directions": "finite 2 length_and_1 faces n",
    "v_edges": "finite 2 length faces",
    "q_edges": "finite 2 length faces",
    "steps": "positive 2 length faces",
    "tables": "probability 2 length faces nodes",
    "references": "finite length faces factors 4",
    "sources": "index 2 length faces",
    "lattices": "finite 2 length faces 3",
}
_GAUSSIAN = {"mean": "finite n", "covariance": "finite n n"}
_SAMPLED = {
    "levels": "probability ranks",
    "axes": "finite axes n",
    "quantiles": "finite axes ranks",
}


def tube_record(tube: Tube) -> Record:
    parts = (tube.plan, _PLAN), (tube, _TUBE), (tube.plan.box, _BOX)
    return {name: getattr(part, name) for part, layout in parts for name in layout}


def read_tubes(problem: Problem, record: Any) -> list[Tube]:
    tubes = [_read_tube(problem, each) for each in stored_list(record, "tubes")]
    if len({tube.tables.shape[-1] for tube in tubes}) > 1:
        raise InputError("the tubes' tables must all have one length")
    return tubes


def read_noise(problem: Problem, record: Any, tubes: list[Tube]) -> Record:
    sizes = {"n": problem.system.state_dimension}
    noise = stored_fields(record, _BOX, sizes)
    if (noise["low"] > noise["high"]).any():
        raise InputError("the noise's box is empty")
    if isinstance(record.get("samples"), str) and record["samples"] == EXACT:
        return noise | {"samples": EXACT} | stored_fields(record, _GAUSSIAN, sizes)
    for name in ("samples", "directions"):
        noise[name] = as_count(record.get(name), name, most=2**62)
    noise |= stored_fields(record, _SAMPLED, sizes)
    if any(tube.sources.max(initial=-1) >= sizes["axes"] for tube in tubes):
        raise InputError("sources holds a value out of range")
    ranks = stored_array(record, "ranks", np.int64, (sizes["ranks"],), (1, noise["samples"]))
    return noise | {"ranks": ranks}


def _read_tube(problem: Problem, record: Any) -> Tube:
    system = problem.system
    sizes = {"n": system.state_dimension, "m": system.input_dimension}
    sizes["factors"] = len(system.factors)
    law, box, terms = (stored_fields(record, each, sizes) for each in (_PLAN, _BOX, _TUBE))
    tube = Tube(Plan(box=Box(**box), **law), **terms)
    fits = sizes["length_and_1"] - 1 == sizes["length"] <= problem.task.horizon
    if not (fits and sizes["faces"] and sizes["nodes"]):
        raise InputError(f"tables has the impossible shape {tube.tables.shape}")
    counts = np.array([[len(factor.vertices)] for factor in system.factors])
    vertices, weights = tube.references[..., :2], tube.references[..., 2:]
    if (tube.references < 0).any() or (vertices >= counts).any() or (weights > 1).any():
        raise InputError("references holds a value out of range")
    return tube
