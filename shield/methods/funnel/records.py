"""A planner to and from a record, with every check that keeps the kernels inside their arrays."""

from __future__ import annotations

from typing import Any

import numpy as np

from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError, as_count, as_probability
from shield.core.proof import Record
from shield.core.records import stored_array, stored_fields
from shield.methods.funnel.check import FreeRests, Funnel
from shield.methods.funnel.model import lookahead
from shield.methods.funnel.planner import Planner
from shield.methods.funnel.steering import BackupControllers, Roadmap
from shield.plans.hazards import HazardLimits
from shield.plans.starts import Starts

# The stored name of each field, in order, as `stored_fields` reads it.
_LAYOUT = {
    "funnel": {
        "nominal": "finite n columns",
        "gain": "finite m n",
        "matrix": "finite rows size",
        "limits": "unbounded 2 rows",
        "origin": "finite rows",
        "state_rows": "count",
        "faces": "integer faces 2",
        "face_limits": "finite faces",
        "obstacles": "integer obstacles",
        "goals": "unbounded goals 2 n",
        "horizon": "count",
        "hold_from": "count",
        "must_reach": "flag",
        "choices": "finite m choices",
        "rounding": "finite m",
        "cast": "finite m",
        "weights": "finite channels rows",
        "margins": "unbounded rungs lags 2 rows",
        "block": "count",
        "memory": "finite rows_and_norm memory",
        "recent": "finite rows_and_norm channels",
        "norm": "finite n n",
        "resting_points": "finite nodes size",
        "resting_radii": "finite rungs nodes",
        "resting_errors": "finite rungs nodes channels",
        "estimate_errors": "finite rungs ages estimated",
        "estimate_response": "finite estimate_lags rows_and_norm estimated",
    },
    "roadmap": {
        "places": "finite places nodes",
        "clearance": "finite nodes",
        "following": "integer nodes",
        "last": "integer nodes",
    },
    "styles": {
        "gains": "finite styles m n",
        "locators": "finite styles places n_and_1",
        "leads": "finite styles 3",
        "snaps": "finite styles",
    },
    "starts": {
        "boxes": "finite boxes 2 n",
        "gains": "finite boxes m n",
        "plans": "finite start_lags size",
        "first": "integer ends",
        "rests": "integer boxes",
    },
}


_FREE_RESTS = {
    "growth": "finite rows channels_and_1",
    "settled": "finite channels rows_and_norm",
    "drift": "finite n",
}


def planner_record(planner: Planner) -> Record:
    parts = zip(_LAYOUT.items(), planner[:4], strict=True)
    # The funnel's last fields, for hazards, are not in its layout.
    record: Record = {name: dict(zip(fields, part, strict=False)) for (name, fields), part in parts}
    if planner.equilibria.size:
        record["hazards"] = {"equilibria": planner.equilibria}
    if planner.funnel.free_rests.drift.size:
        record["free_rests"] = planner.funnel.free_rests._asdict()
    if not planner.funnel.estimate_errors.size:
        del record["funnel"]["estimate_errors"], record["funnel"]["estimate_response"]
    return record | {"longest": planner.longest}


def read_record(problem: Problem, record: Record) -> tuple[float, Planner, Floats, int, Record]:
    """The risk, the planner, the rungs' bounds, the start box's rung and the witnesses."""
    n, m = problem.system.state_dimension, problem.system.input_dimension
    bounds = stored_array(record, "bounds", np.float64, (None,), (0, 1))
    sizes = {"n": n, "m": m, "size": n + m, "columns": n + m + 1, "n_and_1": n + 1}
    sizes |= {"rungs": len(bounds), "estimated": n * (problem.sensor is not None)}
    if problem.sensor is None:
        rows = len(stored_array(record["funnel"], "origin", np.float64, (None,)))
        empty = np.zeros((len(bounds), 1, 0)), np.zeros((0, rows + 1, 0))
        tables = dict(zip(("estimate_errors", "estimate_response"), empty, strict=True))
        record = record | {"funnel": record["funnel"] | tables}
    funnel, roadmap, controllers, starts = (
        stored_fields(record[part], fields, sizes).values() for part, fields in _LAYOUT.items()
    )
    longest = as_count(record["longest"], "longest", most=lookahead(problem))
    planner = Planner(
        Funnel(*funnel),
        Roadmap(*roadmap),
        BackupControllers(*controllers),
        Starts(*starts),
        longest,
    )
    if problem.task.hazards:
        planner = _with_hazards(planner, problem, record, sizes)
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


def _with_hazards(
    planner: Planner, problem: Problem, record: Record, sizes: dict[str, int]
) -> Planner:
    sizes |= {"channels_and_1": sizes["channels"] + 1, "places_and_1": sizes["places"] + 1}
    funnel = planner.funnel._replace(hazards=HazardLimits.of(problem.task.hazards))
    if "free_rests" in record:
        tables = stored_fields(record["free_rests"], _FREE_RESTS, sizes)
        funnel = funnel._replace(free_rests=FreeRests(**tables))
    own = stored_fields(record["hazards"], {"equilibria": "finite size places_and_1"}, sizes)
    return planner._replace(funnel=funnel, **own)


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
        and sizes["lags"] > bool(sizes["estimated"])
        and sizes["ages"] > 0
        and (not sizes["estimated"] or sizes["estimate_lags"] > planner.longest)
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
