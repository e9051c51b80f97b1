"""List the built-in problems."""

from __future__ import annotations

import argparse
import inspect
import json

from agents.support.output import aligned
from safe_envs.benchmarks.catalogue import BUILT_IN, env_id


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON, with the --set defaults")


def run(arguments: argparse.Namespace) -> int:
    entries = []
    for name, build in BUILT_IN.items():
        problem = build()
        variations = inspect.signature(build).parameters
        entries.append(
            {
                "name": name,
                "id": env_id(name),
                "states": problem.system.state_dimension,
                "inputs": problem.system.input_dimension,
                "horizon": problem.task.horizon,
                "description": (build.__doc__ or "").partition("\n")[0],
                "parameters": {p.name: [p.low, p.high] for p in problem.system.parameters},
                "variations": {key: each.default for key, each in variations.items()},
            }
        )
    if arguments.json:
        print(json.dumps(entries, indent=2))
    else:
        columns = ("name", "id", "states", "inputs", "horizon", "description")
        rows = [[str(entry[column]) for column in columns] for entry in entries]
        print(aligned([columns, *rows], right={2, 3, 4}))
    return 0
