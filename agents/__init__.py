"""Who acts, and how they fare: training, Monte Carlo evaluation and reports."""

from __future__ import annotations

import importlib.util
from typing import TYPE_CHECKING, Any

from agents import namesakes

if TYPE_CHECKING:
    from agents.evaluation.evaluate import evaluate
    from agents.evaluation.results import Evaluation
    from agents.simulation.montecarlo import simulate
    from agents.sweeps import sweep
    from agents.training import load_run, resume, train

__all__ = ["Evaluation", "evaluate", "load_run", "resume", "simulate", "sweep", "train"]

# Imported on first use, so that the command line starts quickly and torch stays optional.
_HOMES = {
    "Evaluation": "agents.evaluation.results",
    "evaluate": "agents.evaluation.evaluate",
    "load_run": "agents.training",
    "resume": "agents.training",
    "simulate": "agents.simulation.montecarlo",
    "sweep": "agents.sweeps",
    "train": "agents.training",
}
namesakes.merge_into(__path__)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'agents' has no attribute {name!r}")
    if importlib.util.find_spec(f"agents.{name}"):  # The user's own, such as agents/train.py.
        return importlib.import_module(f"agents.{name}")
    try:
        return getattr(importlib.import_module(_HOMES[name]), name)
    except (ImportError, AttributeError) as error:
        if hiding := namesakes.hiding_ours(__path__):
            raise ImportError(
                f"agents.{name} cannot load while {', '.join(hiding)} has the name of one of its "
                "modules: rename that, or use the safe-envs command"
            ) from error
        raise


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
