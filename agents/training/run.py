"""A trained agent, with how it was trained."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import safe_envs
import shield as shielding
from agents.simulation.gymnasium_envs import is_gymnasiums, observations_of
from agents.training import folder as files
from agents.training.discrete import allowed_choices
from agents.training.envs import training_envs
from agents.training.episode_log import EPISODES, HISTORY
from agents.training.extras import require_extra
from agents.training.safe_learning import SafeLearning
from agents.training.settings import Settings, settings_from
from safe_envs.benchmarks.catalogue import BUILT_IN, with_function
from safe_envs.envs.layouts import Layouts
from safe_envs.files.problem_record import load_problem, save_problem
from safe_envs.model.matching import difference
from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Floats, Ints
from safe_envs.support.errors import InputError, as_count, as_floats
from safe_envs.support.opening import within
from shield.certification.certificate import Certificate
from shield.runtime.shield import Shield
from shield.wrappers.actions import masks_of
from shield.wrappers.extras import slack_share


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """A trained agent. Made by `train`, `resume` or `load_run`.

    Attributes:
        settings: `train`'s arguments as attributes, with the defaults filled in.
        problem: What it was trained on.
        certificate: What shielded it, or did so first; None for a bare run.
        episodes: An array for each of step, return, length, success, interventions, promise and
            alarm, with an entry for each training episode.
        steps: How many steps it has trained for.
        seconds: The CPU time that they took.
        versions: Of Python and the libraries, when it last trained.
        folder: Where it is kept, if anywhere.
        safe_learning: With `narrow_every`, what it has found out about its plant.
        history: Step, reward, length, interventions and penalty_weight, for each stretch of about
            2,048 steps. Runs from before it was kept have none.
    """

    settings: Settings
    problem: Problem
    certificate: Certificate | None
    episodes: dict[str, Any]
    steps: int
    seconds: float
    versions: dict[str, str]
    folder: Path | None
    actions: Any  # The table of discrete actions, or None.
    _saved_model: bytes | None  # None until training starts.
    safe_learning: SafeLearning | None = None
    history: dict[str, Any] = field(default_factory=lambda: HISTORY.log_of([]))

    @property
    def finished(self) -> bool:
        return self.steps >= self.settings.steps

    @property
    def assumptions(self) -> str | None:
        """What the promises of its episodes rest on."""
        if self.certificate is None:
            return None
        learnt = self.safe_learning
        return self.certificate.assumptions + (f"; {learnt.assumption}" if learnt else "")

    @cached_property
    def model(self) -> Any:
        """The stable-baselines3 model."""
        require_extra("rl")
        from agents.training import models

        with models.isolated():
            return self.build_model(self.settings.seed)

    def act(
        self,
        states: ArrayLike,
        steps: ArrayLike,
        shield: Shield | None = None,
        layouts: Layouts | None = None,
    ) -> Floats:
        """The agent's deterministic inputs for a batch, before any shield filters them.

        Args:
            states: Physical, of shape (batch, n).
            steps: The step, or one for each state.
            shield: The shield in force, which gives the slack and the masks to an agent that was
                trained with them. Without one the slack is 0 and nothing is masked.
            layouts: Among hazards, those of the batch, which `simulate` gives.
        """
        states, steps = self._read(states, steps)
        problem = self.problem
        if self._is_gymnasiums:
            observations = observations_of(problem.name, states)
        else:
            observations = problem.observe(states, steps)
        if layouts:
            observations = np.hstack([observations, layouts.observe(states)])
        elif problem.task.hazards:
            raise InputError(
                "this agent sees the hazards, which states do not tell: use simulate, or give an "
                "env's observations to its model"
            )
        if self.settings.observe_slack:
            slack = np.zeros(len(states)) if shield is None else slack_share(shield)
            observations = np.column_stack([observations, slack]).astype(np.float32)
        actions = self._predict(observations, states, shield)
        if self.actions is not None:
            actions = self._from_table(actions, states, steps, shield)
        actions = actions.astype(np.float64).reshape(len(states), -1)
        is_physical = self._is_gymnasiums and self.actions is None and not problem.is_discrete
        return actions if is_physical else problem.inputs_from(actions)

    @cached_property
    def _is_gymnasiums(self) -> bool:
        return is_gymnasiums(self.problem)

    def _predict(self, observations: Any, states: Floats, shield: Shield | None) -> Any:
        masks = {}
        if self.settings.algorithm == "maskable-ppo" and shield and self.certificate:
            masks["action_masks"] = (
                masks_of(shield, states)
                if self.actions is None
                else allowed_choices(shield, states, self.actions)
            )
        return self.model.predict(observations, deterministic=True, **masks)[0]

    def _from_table(self, choices: Any, states: Floats, steps: Ints, shield: Shield | None) -> Any:
        certificate = self.certificate
        actions = self.actions.take(choices, axis=0, mode="clip")
        certified = choices == len(self.actions)
        if certified.any():
            if shield is not None:
                inputs = shield.certified_input(states)
            else:
                assert certificate is not None
                last = self.problem.task.horizon - 1  # An ended episode may be past it.
                inputs = certificate.proof.best_controls(states, np.minimum(steps, last))
            actions[certified] = self.problem.actions_from(inputs[certified])
        return actions

    def _read(self, states: ArrayLike, steps: ArrayLike) -> tuple[Floats, Ints]:
        batch, size = as_floats(states, "states"), self.problem.system.state_dimension
        if batch.ndim != 2 or batch.shape[1] != size:
            raise InputError(f"states has shape {batch.shape}, expected (batch, {size})")
        times, horizon = np.asarray(steps), self.problem.task.horizon
        whole = times.dtype.kind in "iu" and times.shape in ((), (len(batch),))
        if not whole or ((times < 0) | (times > horizon)).any():
            raise InputError(
                f"steps must be a whole number from 0 to {horizon}, or one for each state"
            )
        return batch, np.full(len(batch), times, dtype=np.int64)

    def build_model(self, seed: int) -> Any:
        from agents.training import models

        model = models.build(self.settings, self._make_envs(), seed)
        if self._saved_model is not None:
            models.fill(model, self._saved_model, str(Path(self.folder or "", files.MODEL)))
        return model

    def _make_envs(self) -> Any:
        from agents.training.penalty import TunedPenalty
        from agents.training.vec_env import NativeVecEnv

        options = self.certificate, self.settings, self.actions, self.safe_learning
        stagger = self.settings.stagger(self.problem)
        envs = NativeVecEnv(training_envs(self.problem, *options), stagger=stagger)
        if not self.settings.tunes_penalty:
            return envs
        tuned = TunedPenalty(envs)
        if len(weights := self.history["penalty_weight"]):
            tuned.weight = float(weights[-1])
        return tuned

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "model"}

    def __repr__(self) -> str:
        return f"Run({self.problem.name!r}, {self.settings.label!r}, steps={self.steps})"


def load_run(folder: str | os.PathLike[str]) -> Run:
    """Open a run. This unpickles nothing, and needs the extra `rl` only once the agent acts."""
    path = files.as_folder(folder)
    record = files.read_record(path)
    problem = with_functions(load_problem(path / files.PROBLEM))
    with within(path / files.RECORD):
        try:
            settings = settings_from(**record["settings"])
            steps = as_count(record["steps"], "steps", least=0)
            seconds = as_floats(record["seconds"], "seconds").item()
            versions = dict(record["versions"])
            actions = None
            if settings.needs_table(problem):
                actions = as_floats(record["actions"], "actions").astype(np.float32)
        except KeyError as error:
            raise InputError(f"the field {error} is missing") from None
        except (TypeError, ValueError) as error:
            raise InputError(str(error)) from None
    certificate = shielding.load(path / files.CERTIFICATE) if settings.shielded else None
    history = path / files.HISTORY
    return Run(
        settings,
        problem,
        certificate,
        EPISODES.read_csv(path / files.EPISODES, steps),
        steps,
        seconds,
        versions,
        path,
        actions,
        files.read(path / files.MODEL),
        SafeLearning.load(path) if settings.narrow_every else None,
        HISTORY.read_csv(history, steps) if os.path.exists(history) else HISTORY.log_of([]),
    )


def save_start(run: Run, folder: Path) -> None:
    """Write the files that training does not change."""
    save_problem(run.problem, folder / files.PROBLEM)
    if run.certificate is not None:
        run.certificate.save(folder / files.CERTIFICATE)


def save_progress(run: Run, folder: Path, model: bytes, replay: bytes | None) -> None:
    """Write the rest. The record goes last, so that it never claims more than is there."""
    with files.using(folder):
        (folder / files.SCORE).unlink(missing_ok=True)  # It scored the model before this one.
    files.write(folder / files.MODEL, model)
    files.write(folder / files.EPISODES, EPISODES.as_csv(run.episodes))
    files.write(folder / files.HISTORY, HISTORY.as_csv(run.history))
    if replay is not None:
        files.write(folder / files.REPLAY, replay)
    if run.safe_learning is not None:
        run.safe_learning.save(folder)
    record = {
        "problem": run.problem.name,
        "settings": run.settings.record(),
        "assumptions": run.assumptions,
        "steps": run.steps,
        "seconds": run.seconds,
        "versions": run.versions,
        "actions": None if run.actions is None else run.actions.tolist(),
    }
    files.write_record(folder, record, run.settings.version)


def with_functions(stored: Problem) -> Problem:
    """The built-in problem if that is what was stored, since a file cannot keep its functions."""
    if stored.name in BUILT_IN:
        built_in = safe_envs.load(stored.name)
        if training_difference(built_in, stored) is None:
            return built_in
    return with_function(stored)


def training_difference(first: Problem, second: Problem) -> str | None:
    """The first thing that an agent would notice between two problems, or None."""
    return difference(first, second, also=("cost", "start box", "grid"))
