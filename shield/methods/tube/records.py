"""Tubes to and from records, with every check that keeps the kernels inside their arrays."""

from __future__ import annotations

from typing import Any

import numpy as np

from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box
from safe_envs.support.errors import InputError, as_count
from shield.core.proof import Record
from shield.core.records import stored_array, stored_list
from shield.methods.tube.plans import Plan
from shield.methods.tube.tubes import Tube


def tube_record(tube: Tube) -> Record:
    plan = tube.plan
    law = {"u0": plan.u0, "gain": plan.gain, "normals": plan.normals, "offsets": plan.offsets}
    terms: Record = {
        "directions": tube.directions,
        "v_edges": tube.v_edges,
        "q_edges": tube.q_edges,
    }
    terms |= {"steps": tube.steps, "tables": tube.tables, "references": tube.references}
    terms |= {"sources": tube.sources, "lattices": tube.lattices}
    return {**law, **terms, "low": plan.box.low, "high": plan.box.high}


def read_tubes(problem: Problem, record: Any) -> list[Tube]:
    tubes = [_read_tube(problem, each) for each in stored_list(record, "tubes")]
    if len({tube.tables.shape[-1] for tube in tubes}) > 1:
        raise InputError("the tubes' tables must all have one length")
    return tubes


def read_noise(problem: Problem, record: Any, tubes: list[Tube]) -> Record:
    size = problem.system.state_dimension
    noise = {name: _floats(record, name, (size,)) for name in ("low", "high")}
    if (noise["low"] > noise["high"]).any():
        raise InputError("the noise's box is empty")
    if isinstance(record.get("samples"), str) and record["samples"] == "exact":
        mean = _floats(record, "mean", (size,))
        covariance = _floats(record, "covariance", (size, size))
        return {**noise, "samples": "exact", "mean": mean, "covariance": covariance}
    for name in ("samples", "directions"):
        noise[name] = as_count(record.get(name), name, most=2**62)
    ranks = stored_array(record, "ranks", np.int64, (None,), (1, noise["samples"]))
    axes = _floats(record, "axes", (None, size))
    if any(tube.sources.max(initial=-1) >= len(axes) for tube in tubes):
        raise InputError("sources holds a value out of range")
    levels = stored_array(record, "levels", np.float64, ranks.shape, (0, 1))
    quantiles = _floats(record, "quantiles", (len(axes), len(ranks)))
    return {**noise, "ranks": ranks, "levels": levels, "axes": axes, "quantiles": quantiles}


def _read_tube(problem: Problem, record: Any) -> Tube:
    system = problem.system
    size, inputs = system.state_dimension, system.input_dimension
    tables = stored_array(record, "tables", np.float64, (2, None, None, None), (0, 1))
    _, length, faces, nodes = tables.shape
    if length > problem.task.horizon or faces == 0 or nodes == 0:
        raise InputError(f"tables has the impossible shape {tables.shape}")
    terms = (2, length, faces)
    references = _floats(record, "references", (length, faces, len(system.factors), 4))
    counts = np.array([[len(factor.vertices)] for factor in system.factors])
    vertices, weights = references[..., :2], references[..., 2:]
    if (references < 0).any() or (vertices >= counts).any() or (weights > 1).any():
        raise InputError("references holds a value out of range")
    plan = Plan(
        _floats(record, "u0", (inputs,)),
        _floats(record, "gain", (inputs, size)),
        Box(_floats(record, "low", (size,)), _floats(record, "high", (size,))),
        _floats(record, "normals", (faces, size)),
        _floats(record, "offsets", (faces,)),
    )
    return Tube(
        plan,
        _floats(record, "directions", (2, length + 1, faces, size)),
        _floats(record, "v_edges", terms),
        _floats(record, "q_edges", terms),
        stored_array(record, "steps", np.float64, terms, (1e-300, 1e300)),
        tables,
        references,
        stored_array(record, "sources", np.int64, terms, (0, np.inf)),
        _floats(record, "lattices", (*terms, 3)),
    )


def _floats(record: Any, name: str, shape: tuple[int | None, ...]) -> Any:
    return stored_array(record, name, np.float64, shape)
