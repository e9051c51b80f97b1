"""A planner to and from a record, with every check that keeps the kernels inside their arrays.

The program and the limits are not stored: they are made again from the problem.
"""

from __future__ import annotations

import numpy as np

from safe_envs.model.problem import Problem
from safe_envs.support.errors import InputError, as_count
from shield.core.proof import Record
from shield.core.records import stored_fields
from shield.methods.flowpipe.check import Flowpipe, RestingSets
from shield.methods.flowpipe.model import MOST_PIECES, Model
from shield.methods.flowpipe.noise import NoiseRungs
from shield.methods.flowpipe.planner import Planner
from shield.methods.flowpipe.steering import BackupControllers
from shield.methods.flowpipe.vectors import matrix_of
from shield.plans.starts import Starts

# Each field, in order, as `stored_fields` reads it. A `norms` holds each matrix transposed.
_LAYOUT = {
    "noise": {
        "bounds": "probability rungs",
        "centres": "finite rungs n",
        "radii": "finite rungs n",
        "shapes": "finite rungs n n",
    },
    "flow": {
        "splits": "index constants",
        "metrics": "finite 2 n n",
        "period": "count",
        "gains": "finite gains m n",
        "longest": "count",
        "budget": "count",
    },
    "resting": {
        "points": "finite rests columns",
        "norms": "finite rests n n",
        "rungs": "index rests",
    },
    "controllers": {
        "first": "index controller_ends",
        "norms": "finite controllers n n",
        "pulls": "probability controllers",
        "backups": "integer controllers",
        "aims": "finite aims columns",
        "steering": "index aims",
        "following": "index aims",
    },
    "starts": {
        "boxes": "finite boxes 2 n",
        "gains": "finite boxes m n",
        "plans": "finite start_lags columns",
        "first": "index box_ends",
        "rests": "integer boxes",
    },
}


def planner_record(model: Model, planner: Planner) -> Record:
    dynamics, n = planner.pipe.dynamics, model.n
    splits = np.array(
        [len(np.unique(each)) for each in dynamics.pieces.T[: model.constants]], np.int64
    )
    metrics = np.array(
        [each["entries"][:, :n] for each in (dynamics.metric, dynamics.outer_metric)]
    )
    flow = splits, metrics, dynamics.period, planner.pipe.gains
    resting, controllers = (
        each._replace(norms=each.norms["entries"][:, :n].reshape(-1, n, n).copy())
        for each in (planner.pipe.resting, planner.controllers)
    )
    parts = (
        model.noise,
        (*flow, planner.longest, planner.budget),
        resting,
        controllers,
        planner.starts,
    )
    named = zip(_LAYOUT.items(), parts, strict=True)
    return {name: dict(zip(fields, part, strict=True)) for (name, fields), part in named}


def read_record(problem: Problem, record: Record) -> tuple[Model, Planner]:
    n, m = problem.system.state_dimension, problem.system.input_dimension
    sizes = {"n": n, "m": m, "columns": n + m + 1}
    noise, flow, resting, controllers, starts = (
        stored_fields(record[part], fields, sizes) for part, fields in _LAYOUT.items()
    )
    as_count(sizes["rungs"], "the number of rungs")
    model = Model.of(problem, NoiseRungs(**noise))
    splits = [as_count(each, "a parameter's pieces", most=MOST_PIECES) for each in flow["splits"]]
    if len(splits) != model.constants or np.prod(splits, dtype=float) > MOST_PIECES:
        raise InputError("the flowpipe's pieces do not fit the constant parameters")
    if not (np.linalg.eigvalsh(flow["metrics"] * np.outer(*[model.scale[:n]] * 2)) > 0).all():
        raise InputError("the flowpipe's metrics are not positive definite")
    for part in (resting, controllers):
        part["norms"] = matrix_of(part["norms"], model.width)
    dynamics = model.dynamics(splits, flow["metrics"], as_count(flow["period"], "period"))
    planner = Planner(
        Flowpipe(dynamics, model.limits, model.inputs, flow["gains"], RestingSets(**resting)),
        BackupControllers(**controllers),
        Starts(**starts),
        as_count(record["start_rung"], "start_rung", least=-1, most=sizes["rungs"] - 1),
        as_count(flow["longest"], "longest", most=problem.task.horizon),
        flow["budget"],
        False,
    )
    if not _is_consistent(planner, sizes, len(problem.backup_tapes)):
        raise InputError("the flowpipe's tables do not fit together")
    return model, planner


def _is_consistent(planner: Planner, sizes: dict[str, int], backups: int) -> bool:
    controllers, starts = planner.controllers, planner.starts
    lags = np.vstack([controllers.aims, starts.plans, planner.pipe.resting.points])
    ranges = [
        (lags[:, -1], 0, sizes["gains"]),
        (controllers.steering, 0, sizes["gains"]),
        (controllers.first, 0, sizes["aims"] + 1),
        (np.diff(controllers.first), 1, sizes["aims"] + 1),
        (controllers.following, 0, sizes["aims"]),
        (controllers.backups, -1, backups),
        (starts.rests, -1, sizes["rests"]),
        (starts.first, 0, sizes["start_lags"] + 1),
        (np.diff(starts.first), 1, planner.longest + 2),
    ]
    return (
        all(((array >= least) & (array < stop)).all() for array, least, stop in ranges)
        and sizes["controller_ends"] == sizes["controllers"] + 1 > 1
        and sizes["box_ends"] == sizes["boxes"] + 1
        and (planner.start_rung < 0 or sizes["boxes"] > 0)
    )
