"""Train agents bare and shielded, and print the Markdown tables of docs/results.md.

Finished runs in the output folder are reused. Exits 1 if a job fails or a promise is contradicted.
"""

from __future__ import annotations

import argparse
import itertools
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

import shield
from agents import evaluate, simulate
from agents.evaluation.results import Evaluation
from agents.simulation.binomial import contradicts
from agents.support.output import markdown
from agents.sweeps import sweep
from agents.training import load_run
from safe_envs import InputError

PROBLEMS = {
    "ppo": ("drone", "room", "building", "anaesthesia", "lane", "balance", "robot", "CartPole-v1"),
    "sac": ("drone", "room"),
    "dqn": ("CartPole-v1", "MountainCar-v0"),
}
STEPS = {"ppo": 200_000, "sac": 100_000, "dqn": 100_000}
BESIDE_CONTROLLERS = ("room", "robot", "CartPole-v1")

Rows = Sequence[dict[str, Any]]


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    folder, probability = Path(arguments.output), arguments.probability
    rows = []
    for algorithm in PROBLEMS:
        if problems := getattr(arguments, algorithm):
            rows += sweep(
                problems,
                folder,
                algorithms=[algorithm],
                probabilities=[None, probability],
                seeds=range(arguments.seeds),
                steps=arguments.steps or STEPS[algorithm],
                episodes=arguments.episodes,
                penalty=arguments.penalty,
                workers=arguments.workers,
                scheduler=arguments.scheduler,
            )
    if failed := [f"{row['run']} failed: {row['error']}" for row in rows if row["error"]]:
        print(*failed, sep="\n", file=sys.stderr)
        return 1
    chosen = [row for row in rows if row["problem"] in arguments.beside]
    evaluations = list(_evaluations(folder, chosen, probability, arguments.episodes))
    tables = _assumptions(rows), _returns(rows), _failures(rows), _controllers(evaluations)
    print(*tables, _alone(folder, rows), sep="\n\n")
    broken = [*broken_promises(rows), *(row for e in evaluations for row in e.contradictions)]
    for each in broken:
        print(f"a promise is contradicted: {each}", file=sys.stderr)
    return 1 if broken else 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", default="runs/comparison", help="default: %(default)s")
    for name, problems in PROBLEMS.items():
        flags = [f"--{name}", "--problems"] if name == "ppo" else [f"--{name}"]
        parser.add_argument(*flags, nargs="*", default=problems, help=f"to train {name} on")
    parser.add_argument(
        "--beside", nargs="*", default=BESIDE_CONTROLLERS, help="to run other controllers on"
    )
    parser.add_argument("--probability", type=float, default=0.95, help="the promise to ask for")
    parser.add_argument("--penalty", type=float, help="a fixed one (default: tuned)")
    parser.add_argument("--seeds", type=int, default=3, help="how many (default: 3)")
    parser.add_argument("--steps", type=int, help="for each run")
    parser.add_argument("--episodes", type=int, default=1000, help="to score each agent on")
    parser.add_argument("--workers", type=int, default=1, help="processes on this machine")
    parser.add_argument("--scheduler", help="the address of a Dask scheduler")
    return parser


def broken_promises(rows: Rows) -> list[str]:
    """The shielded runs that failed significantly more often than promised."""
    counts: list[tuple[Any, ...]] = [
        (f"{row['run']} {when}", *(row[f"{key}{n}"] for n in ("episodes", "failures", "promise")))
        for row in rows
        for when, key in (("in training", "training_"), ("once trained", ""))
        if row[f"{key}promise"] is not None
    ]
    return [
        name
        for name, episodes, failures, promise in counts
        if contradicts(episodes - failures, episodes, promise, len(counts))
    ]


def _evaluations(
    folder: Path, rows: Rows, probability: float, episodes: int
) -> Iterator[Evaluation]:
    """The reference controllers and the first seed's agents."""
    for name in dict.fromkeys(Path(row["run"]).parent for row in rows):
        own = [row for row in rows if Path(row["run"]).parent == name and row["seed"] == 0]
        runs = [load_run(folder / row["run"]) for row in own]
        yield evaluate(
            runs[0].problem,
            certificate=shield.load(folder / name / "certificate.npz"),
            runs=runs,
            probability=probability,
            scenarios=["adversary"],
            episodes=episodes,
        )


def _assumptions(rows: Rows) -> str:
    alike: dict[str, dict[str, None]] = {}
    for row in rows:
        if row["assumptions"]:
            alike.setdefault(row["assumptions"], {})[row["problem"]] = None
    lines = [(", ".join(names), assumptions) for assumptions, names in alike.items()]
    return markdown(("Problems", "The promise assumes that"), lines)


def _returns(rows: Rows) -> str:
    def spread(runs: Rows) -> str:
        returns = [run["return"] for run in runs]
        return f"{fmean(returns):.3f} ({min(returns):.3f} to {max(returns):.3f})"

    lines = [
        (
            *names,
            spread(bare),
            spread(shielded),
            f"{_mean(shielded, 'return') - _mean(bare, 'return'):+.3f}",
            f"{_mean(shielded, 'intervention_rate'):.1%}",
            f"{_mean(bare, 'seconds'):.0f} / {_mean(shielded, 'seconds'):.0f}",
        )
        for names, bare, shielded in _pairs(rows)
    ]
    header = ("Bare", "Shielded", "Difference", "Steps corrected", "CPU s, bare / shielded")
    return markdown(("Problem", "Agent", *header), lines)


def _failures(rows: Rows) -> str:
    def count(runs: Rows, key: str) -> str:
        failures, episodes = (sum(run[key + n] for run in runs) for n in ("failures", "episodes"))
        return f"{failures:,} of {episodes:,}"

    def allowed(runs: Rows, key: str) -> str:
        risks = (run[f"{key}episodes"] * (1 - (run[f"{key}promise"] or 0)) for run in runs)
        return f"{sum(risks):,.0f}"

    lines = [
        (
            *names,
            *(
                count(bare, "training_"),
                count(shielded, "training_"),
                allowed(shielded, "training_"),
            ),
            *(count(bare, ""), count(shielded, ""), allowed(shielded, "")),
        )
        for names, bare, shielded in _pairs(rows)
    ]
    header = ("Training, bare", "Training, shielded", "Allowed")
    return markdown(
        ("Problem", "Agent", *header, "Final, bare", "Final, shielded", "Allowed"), lines
    )


def _alone(folder: Path, rows: Rows) -> str:
    """Each agent that trained under the shield, on the same episodes with it and without."""
    lines = []
    for names, _, shielded in _pairs(rows):
        runs = [(load_run(folder / row["run"]), row["episodes"]) for row in shielded]
        found = [simulate(run.problem, run.act, episodes=count) for run, count in runs]
        columns = (
            [row["return"] for row in shielded],
            [each.returns.mean() for each in found],
            [each.rate for each in found],
        )
        lines.append((*names, *(", ".join(f"{x:.3f}" for x in column) for column in columns)))
    return markdown(("Problem", "Agent", "Return, shielded", "Return, alone", "Success"), lines)


def _controllers(evaluations: Sequence[Evaluation]) -> str:
    lines = []
    for evaluation in evaluations:
        for name in dict.fromkeys(row.controller for row in evaluation.rows):
            cells = [evaluation.problem.name, name]
            for shielded in (False, True):
                own = evaluation.select(controller=name, shielded=shielded)
                # The drawn episodes come first; with nothing uncertain there is no adversary.
                cells += [f"{own[0].mean_return:.3f}", f"{own[0].rate:.3f}", f"{own[-1].rate:.3f}"]
            lines.append(cells)
    header = ("Return", "Success", "Against the adversary")
    shielded_header = ("Shielded: return", *header[1:])
    return markdown(("Problem", "Controller", "Bare: return", *header[1:], *shielded_header), lines)


def _pairs(rows: Rows) -> Iterator[tuple[tuple[str, str], Rows, Rows]]:
    """Each problem and algorithm, with its bare runs and its shielded ones."""
    for names, group in itertools.groupby(rows, lambda r: (r["problem"], r["algorithm"].upper())):
        runs = list(group)
        bare = [run for run in runs if run["probability"] is None]
        yield names, bare, [run for run in runs if run["probability"] is not None]


def _mean(runs: Rows, key: str) -> float:
    return fmean(run[key] for run in runs)


if __name__ == "__main__":
    try:
        sys.exit(main())
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
