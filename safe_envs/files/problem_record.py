"""A problem as plain data, for files that must load with nothing else.

Python functions are left out: a `Sampler` keeps its probe, and a parametric system its corners
and the bound on what they miss.
"""

from __future__ import annotations

import os
from typing import Any

from safe_envs.files.archive import read_archive, write_archive
from safe_envs.model.choices import Choices
from safe_envs.model.hazards import Hazards
from safe_envs.model.noise import Noise
from safe_envs.model.plants.fit import Fit
from safe_envs.model.plants.formula import FormulaPlant
from safe_envs.model.plants.narrowing import Narrowing
from safe_envs.model.plants.system import System
from safe_envs.model.plants.tape import Tape
from safe_envs.model.plants.uncertainty import Factor, Parameter
from safe_envs.model.problem import Part, Partition, Problem
from safe_envs.model.region import set_from_record
from safe_envs.model.sensor import sensor_from_record
from safe_envs.model.sets import Box, Inequalities, Polytope
from safe_envs.model.task import Task
from safe_envs.support.errors import InputError, as_floats

VERSION = 3

Record = dict[str, Any]


def save_problem(problem: Problem, path: str | os.PathLike[str]) -> None:
    write_archive(path, "problem", version_of(problem), problem_record(problem))


def load_problem(path: str | os.PathLike[str]) -> Problem:
    with read_archive(path, "problem", VERSION) as record:
        return restore_problem(record)


def version_of(problem: Problem) -> int:
    """The earliest version that holds the problem, so that earlier releases read all they can."""
    system = problem.system
    if system.plant.version > 2 or system.constant or problem.backup or problem.task.has_regions:
        return 3
    if problem.task.endless or problem.task.hazards or problem.needs_observer:
        return 3
    if system.fit:  # An earlier release would show its bounds as proven.
        return 3
    sets = problem.task.safe, problem.system.inputs, problem.system.disturbance
    if any(isinstance(each, Inequalities) for each in sets) or any(
        isinstance(each, Polytope) for each in problem.task.obstacles
    ):
        return 2
    newer = problem.noise.bound, problem.task.hold_from, problem.reference
    added = problem.sensor or problem.system.narrowing or problem.reactive_disturbance
    is_new = problem.is_discrete or problem.system.plant.version > 1
    return 2 if is_new or added or any(each is not None for each in newer) else 1


def problem_record(problem: Problem) -> Record:
    system = problem.system
    return {
        "name": problem.name,
        "state_names": list(problem.state_names),
        "system": {
            **system.plant.record(),
            **({"periodic": system.periods} if system.periods else {}),
            **({"narrowing": _narrowing_record(system.narrowing)} if system.narrowing else {}),
            **({"fit": system.fit.record()} if system.fit else {}),
            **({"constant": system.constant} if system.constant else {}),
            "inputs": system.inputs.record(),
            "disturbance": system.disturbance.record(),
        },
        "noise": problem.noise.record(),
        "task": task_record(problem.task),
        "grid": None if problem.grid is None else problem.grid.record(),
        "cells": problem.cells,
        "parts": [{"states": part.states, "inputs": part.inputs} for part in problem.parts],
        "cost": problem.cost,
        **({} if problem.reference is None else {"reference": problem.reference.record()}),
        **({} if problem.sensor is None else {"sensor": problem.sensor.record()}),
        **({"reactive_disturbance": True} if problem.reactive_disturbance else {}),
        **({"input_names": list(problem.input_names)} if problem.input_names[0] != "u0" else {}),
        **({"backup": [each.record() for each in problem.backup_tapes]} if problem.backup else {}),
        "partitions": [
            {
                "cells": partition.cells,
                "half_width": partition.half_width,
                "extra_targets": [box.record() for box in partition.extra_targets],
            }
            for partition in problem.partitions
        ],
    }


def task_record(task: Task) -> Record:
    return {
        "horizon": task.horizon,
        "safe": task.safe.record(),
        "initial": task.initial.record(),
        "goal": [box.record() for box in task.goal],
        "obstacles": [box.record() for box in task.obstacles],
        **({} if task.hold_from is None else {"hold_from": task.hold_from}),
        **({"endless": True} if task.endless else {}),
        **({"hazards": task.hazards.record()} if task.hazards else {}),
    }


def restore_problem(record: Record) -> Problem:
    """The inverse of `problem_record`, through the constructors and so through their checks."""
    task = record["task"]
    return Problem(
        _system(record["system"]),
        Noise.from_record(record["noise"]),
        Task(
            task["horizon"],
            set_from_record(task["safe"]),
            Box(**task["initial"]),
            [set_from_record(each) for each in task["goal"]],
            [set_from_record(each) for each in task["obstacles"]],
            task.get("hold_from"),
            task.get("endless", False),
            Hazards.from_record(task["hazards"]) if "hazards" in task else None,
        ),
        grid=None if record["grid"] is None else Box(**record["grid"]),
        cells=record["cells"],
        parts=[Part(**part) for part in record["parts"]],
        cost=record["cost"],
        reference=Box(**record["reference"]) if "reference" in record else None,
        sensor=sensor_from_record(record["sensor"]) if "sensor" in record else None,
        reactive_disturbance=bool(record.get("reactive_disturbance")),
        input_names=record.get("input_names", ()),
        backup=[Tape.from_record(each) for each in record.get("backup", ())],
        name=record["name"],
        state_names=record["state_names"],
        partitions=[
            Partition(each["cells"], each["half_width"], _boxes(each["extra_targets"]))
            for each in record["partitions"]
        ],
    )


def _narrowing_record(narrowing: Narrowing) -> Record:
    return {
        "original": narrowing.original.record(),
        "risk": narrowing.risk,
        "steps": narrowing.steps,
        "ranges": [[name, ends, narrowing.after[name]] for name, ends in narrowing.before.items()],
    }


def _system(record: Record) -> System:
    system = _plain_system(record).with_constant(record.get("constant", ()))
    if "fit" in record:
        system = system.with_fit(Fit.from_record(record["fit"]))
    own = record.get("narrowing")
    if own is None:
        return system
    original = _plain_system({**record, **own["original"]}).plant
    before, after = (
        {str(each[0]): _range(each[side]) for each in own["ranges"]} for side in (1, 2)
    )
    narrowing = Narrowing(original, own["risk"], own["steps"], before, after)
    return system.with_plant(system.plant, narrowing)


def _range(ends: Any) -> tuple[float, float]:
    low, high = as_floats(ends, "a narrowed range").tolist()
    return low, high


def _plain_system(record: Record) -> System:
    given, disturbance = record["inputs"], set_from_record(record["disturbance"])
    inputs = Choices(given["choices"]) if "choices" in given else set_from_record(given)
    if "tape" in record:
        parameters = tuple(Parameter(**each) for each in record["parameters"])
        dt = None if record["dt"] is None else float(record["dt"])
        plant = FormulaPlant(
            Tape.from_record(record["tape"]), parameters, dt, record.get("substeps", 1)
        )
        periodic = {axis: ends for axis, *ends in record.get("periodic", ())}
        return System.from_formulas(plant, inputs, disturbance, periodic)
    factors = [Factor.from_record(factor) for factor in record["factors"]]
    if not factors:
        raise InputError("the system has no matrices")
    return System.from_factors(factors, inputs, disturbance, record["gap"], dt=record.get("dt"))


def _boxes(records: list[Record]) -> tuple[Box, ...]:
    return tuple(Box(**record) for record in records)
