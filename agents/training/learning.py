"""Starting and resuming training."""

from __future__ import annotations

import contextlib
import os
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

import safe_envs
from agents.training import folder as files
from agents.training.discrete import action_table
from agents.training.episode_log import EPISODES, HISTORY
from agents.training.extras import require_extra
from agents.training.interrupts import deferred_interrupt
from agents.training.run import Run, load_run, save_progress, save_start, training_difference
from agents.training.safe_learning import SafeLearning
from agents.training.settings import ENVS, STEPS, Settings, settings_from
from safe_envs.model.problem import Problem
from safe_envs.support.errors import InputError, as_count, as_probability
from shield.certification.certificate import Certificate, require_certificate_for
from shield.core.work import is_watched


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during training. `run` is the agent so far, saved if it has a folder."""

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.run = run


def train(
    problem: Problem | str | os.PathLike[str],
    *,
    algorithm: str = "ppo",
    certificate: Certificate | None = None,
    probability: float = 0.95,
    steps: int = STEPS,
    seed: int = 0,
    folder: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    penalty: float | str | None = None,
    observe_slack: bool | None = None,
    envs: int = ENVS,
    choices: int | None = None,
    hyperparameters: Mapping[str, Any] | None = None,
    narrow_every: int | None = None,
    parameters: Mapping[str, Any] | None = None,
) -> Run:
    """Train an agent, under a shield if there is a certificate.

    Ctrl-C saves the run, then raises a `KeyboardInterrupt` that has it as `.run`.

    Args:
        problem: A `Problem`, a built-in name, an id that `shield.make` knows, or a TOML file.
        algorithm: "ppo", "sac", "td3", "maskable-ppo" or "dqn".
        certificate: Shields the training; None for a bare run.
        probability: What the shield is asked to promise.
        steps: How many env steps at least; the last rollout is completed.
        seed: Fixes the whole run.
        folder: Where to keep the run; with None, nothing is written.
        overwrite: Replace a run that is in `folder`.
        penalty: A number is taken off the reward, times the size of the shield's correction. The
            default, "auto", is scaled to the rewards and tuned until the agent needs few.
        observe_slack: Show the shield's slack to the agent.
        envs: How many episodes run side by side.
        choices: For "maskable-ppo" and "dqn" on continuous inputs, the most discrete actions.
        hyperparameters: Changes to the algorithm's defaults, by name.
        narrow_every: Train on one plant and, after each so many steps, narrow its ranges from the
            steps so far and certify again. The result is the run's `safe_learning`.
        parameters: Values to pin in every episode, hidden from agent and shield. With
            `narrow_every`, the seed draws the others once.
    """
    problem, probability = safe_envs.load(problem), as_probability(probability, "probability")
    settings = settings_from(
        algorithm,
        None if certificate is None else probability,
        steps,
        seed,
        penalty,
        observe_slack,
        envs,
        choices,
        hyperparameters,
        narrow_every,
        parameters,
        problem=problem,
    )
    return start(problem, certificate, settings, folder, overwrite)


def start(
    problem: Problem,
    certificate: Certificate | None,
    settings: Settings,
    folder: str | os.PathLike[str] | None,
    overwrite: bool = False,
    progress: bool = True,
) -> Run:
    """`train`, for settings that have been checked."""
    require_extra("rl")
    if certificate is not None:
        require_certificate_for(problem, certificate)
        system = problem.system
        if not system.covers(system.pin(system.nominal_point[None], settings.parameters or {}))[0]:
            raise InputError("under a shield, parameters must lie within the problem's ranges")
    problem.noise.sample(np.random.default_rng(0), 1)  # A stored sampler cannot draw.
    from agents.training import models

    path = None if folder is None else files.as_folder(folder)
    actions = action_table(problem, settings.choices) if settings.needs_table(problem) else None
    run = Run(settings, problem, certificate, EPISODES.log_of([]), 0, 0.0, {}, path, actions, None)
    if certificate is not None and settings.narrow_every:
        run = replace(run, safe_learning=SafeLearning.start(problem, certificate, settings))
    with models.isolated():
        model = run.build_model(_seed_for(run))
        # Only now that every argument has proved usable may an old run go.
        if path is not None:
            files.claim(path, overwrite)
            save_start(run, path)
        return _learn(run, model, progress)


def resume(
    folder: str | os.PathLike[str],
    *,
    steps: int | None = None,
    problem: Problem | str | os.PathLike[str] | None = None,
) -> Run:
    """Go on training a run, with its own settings and certificate, on fresh episodes.

    Args:
        folder: The run.
        steps: The new total; by default the one that the run was started with.
        problem: The run's problem. Pass it if it was built from Python functions, which a run does
            not store.
    """
    require_extra("rl")
    from agents.training import models

    run = load_run(folder)
    if problem is not None:
        problem = safe_envs.load(problem)
        if changed := training_difference(problem, run.problem):
            raise InputError(f"{folder} was trained on another problem, with a different {changed}")
        run = replace(run, problem=problem)
    elif run.problem.system.lacks_function:
        raise InputError(
            f"{folder} was trained on matrices from a Python function, which a run does not store: "
            "pass the original problem"
        )
    if steps is not None and as_count(steps, "steps") < min(run.steps, run.settings.steps):
        raise InputError(f"steps is the total, and {folder} has trained for {run.steps:,} already")
    run = replace(run, settings=replace(run.settings, steps=int(steps or run.settings.steps)))
    if run.finished:
        return run
    with models.isolated():
        model = run.build_model(_seed_for(run))
        if hasattr(model, "replay_buffer"):
            path = files.as_folder(folder) / files.REPLAY
            models.fill_replay(model, files.read(path), str(path))
        return _learn(run, model, progress=True)


def _seed_for(run: Run) -> int:
    """Apart from the seeds that evaluations use, and new for each resumption."""
    # A killed run's log may be ahead of its record, and must not meet the same noise again.
    key = (run.steps, run.safe_learning.step) if run.safe_learning else (run.steps,)
    key = key if any(key) else (0,)  # A run that narrows begins as one that does not.
    return int(np.random.SeedSequence(run.settings.seed, spawn_key=key).generate_state(1)[0])


def _learn(run: Run, model: Any, progress: bool) -> Run:
    from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat
    from stable_baselines3.common.vec_env import VecMonitor

    from agents.training import models
    from agents.training.recorder import Recorder

    rows, versions = EPISODES.rows_of(run.episodes), files.versions()
    history, envs = HISTORY.rows_of(run.history), model.get_env()
    model.num_timesteps = run.steps
    learner = envs.get_attr("shield")[0] if run.safe_learning else None
    model.set_env(VecMonitor(envs))
    began = time.thread_time()

    def checkpoint() -> Run:
        models.require_finite(model)
        saved = models.model_bytes(model)
        now = replace(
            run,
            episodes=EPISODES.log_of(rows),
            history=HISTORY.log_of(history),
            steps=model.num_timesteps,
            seconds=round(run.seconds + time.thread_time() - began, 3),
            versions=versions,
            _saved_model=saved,
            safe_learning=learner and learner.so_far(),
        )
        if run.folder is not None:
            save_progress(now, run.folder, saved, models.replay_bytes(model))
        return now

    with deferred_interrupt() as pressed, _progress_bar(run, progress) as bar:
        if not run.steps:
            checkpoint()
        logs = None if run.folder is None else str(run.folder / files.TENSORBOARD)
        model.set_logger(Logger(logs, [] if logs is None else [TensorBoardOutputFormat(logs)]))
        recorder = Recorder(rows, history, run.settings, bar, checkpoint, pressed.is_set)
        try:
            left = run.settings.steps - run.steps
            model.learn(left, recorder, log_interval=None, reset_num_timesteps=False)
        except (ValueError, RuntimeError):
            models.require_finite(model)
            raise
        finally:
            model.logger.close()
        trained = checkpoint()
    if pressed.is_set():
        raise Interrupted(trained)
    return trained


def _progress_bar(run: Run, wanted: bool) -> Any:
    # Even a disabled bar would take a semaphore, which a killed worker leaks.
    if not (wanted and is_watched()):
        return contextlib.nullcontext()
    from tqdm import tqdm

    return tqdm(desc=run.settings.label, total=run.settings.steps, initial=run.steps, leave=False)
