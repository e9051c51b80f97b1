"""A planner to and from a record, with every check that keeps the kernels inside their arrays."""

from __future__ import annotations

from typing import Any

import numpy as np

from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError, as_count, as_probability
from shield.core.proof import Record
from shield.core.records import stored_array
from shield.methods.funnel.check import Funnel
from shield.methods.funnel.planner import Planner
from shield.methods.funnel.steering import BackupControllers, Roadmap
from shield.plans.starts import Starts

# The stored name of each field, in order, with its shape. A word names a size that must agree
# wherever it stands. "i" marks integers, and "x" floats that may be infinite.
_LAYOUT = {
    "funnel": {
        "nominal": "f n columns",
        "gain": "f m n",
        "matrix": "f rows size",
        "limits": "x two rows",
        "origin": "f rows",
        "state_rows": "count",
        "faces": "i faces two",
        "face_limits": "f faces",
        "obstacles": "i obstacles",
        "goals": "x goals two n",
        "horizon": "count",
        "hold_from": "count",
        "must_reach": "flag",
        "choices": "f m choices",
        "rounding": "f m",
        "cast": "f m",
        "weights": "f channels rows",
        "margins": "x rungs lags two rows",
        "block": "count",
        "memory": "f rows_and_norm memory",
        "recent": "f rows_and_norm channels",
        "norm": "f n n",
        "resting_points": "f nodes size",
        "resting_radii": "f rungs nodes",
        "resting_errors": "f rungs nodes channels",
    },
    "roadmap": {
        "places": "f places nodes",
        "clearance": "f nodes",
        "following": "i nodes",
        "last": "i nodes",
    },
    "styles": {
        "gains": "f styles m n",
        "locators": "f styles places n_and_1",
        "leads": "f styles three",
        "snaps": "f styles",
    },
    "starts": {
        "boxes": "f boxes two n",
        "gains": "f boxes m n",
        "plans": "f start_lags size",
        "first": "i ends",
        "rests": "i boxes",
    },
}


def planner_record(planner: Planner) -> Record:
    parts = zip(_LAYOUT.items(), planner[:4], strict=True)
    record: Record = {name: dict(zip(fields, part, strict=True)) for (name, fields), part in parts}
    return record | {"longest": planner.longest}


def read_record(problem: Problem, record: Record) -> tuple[float, Planner, Floats, int, Record]:
    """The risk, the planner, the rungs' bounds, the start box's rung and the witnesses."""
    n, m = problem.system.state_dimension, problem.system.input_dimension
    bounds = stored_array(record, "bounds", np.float64, (None,), (0, 1))
    sizes = {"n": n, "m": m, "size": n + m, "columns": n + m + 1, "n_and_1": n + 1}
    sizes |= {"two": 2, "three": 3, "rungs": len(bounds)}
    funnel, roadmap, controllers, starts = (
        [_field(record[part], name, layout, sizes) for name, layout in fields.items()]
        for part, fields in _LAYOUT.items()
    )
    longest = as_count(record["longest"], "longest", most=problem.task.horizon)
    planner = Planner(
        Funnel(*funnel),
        Roadmap(*roadmap),
        BackupControllers(*controllers),
        Starts(*starts),
        longest,
    )
    start_rung = as_count(record["start_rung"], "start_rung", least=-1, most=len(bounds) - 1)
    if not (len(bounds) and (start_rung < 0 or sizes["boxes"]) and _is_consistent(planner, sizes)):
        raise InputError("the funnel's tables do not fit together")
    return (
        as_probability(record["risk"], "risk"),
        planner,
        bounds,
        start_rung,
        dict(record["witnesses"]),
    )


def _field(record: Record, name: str, layout: str, sizes: dict[str, int]) -> Any:
    kind, *words = layout.split()
    if not words:
        return (
            bool(record[name])
            if kind == "flag"
            else as_count(record[name], name, least=0, most=2**31)
        )
    shape = tuple(sizes.get(word) for word in words)
    within = (-np.inf, np.inf) if kind == "x" else None
    array = stored_array(record, name, np.int64 if kind == "i" else np.float64, shape, within)
    sizes.update(zip(words, array.shape, strict=True))
    return array


def _is_consistent(planner: Planner, sizes: dict[str, int]) -> bool:
    funnel, roadmap, starts, nodes = planner.funnel, planner.roadmap, planner.starts, sizes["nodes"]

    def within(array: Any, least: int, stop: int) -> bool:
        return bool(((array >= least) & (array < stop)).all())

    if not (funnel.block > 0 and within(roadmap.following, -1, nodes)):
        return False
    onward = np.append(roadmap.following, -1)
    for _ in range(nodes.bit_length()):
        onward = onward[onward]
    return bool(
        (onward == -1).all()
        and sizes["size"] <= funnel.state_rows <= sizes["rows"] == sizes["rows_and_norm"] - 1
        and sizes["memory"] == planner.longest // funnel.block * sizes["channels"]
        and sizes["lags"] > 0
        and (not sizes["choices"] or sizes["channels"] >= sizes["m"])
        and within(funnel.faces[:, 0], 0, sizes["rows"])
        and within(funnel.obstacles, 0, sizes["faces"] + 1)
        and (nodes or not sizes["styles"])
        and within(roadmap.last, 0, nodes)
        and within(starts.rests, -1, nodes)
        and sizes["ends"] == sizes["boxes"] + 1
        and within(starts.first, 0, sizes["start_lags"] + 1)
        and within(np.diff(starts.first), 1, planner.longest + 2)
    )
