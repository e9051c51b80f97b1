"""What is noted while an agent trains."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

from agents.training.episode_log import EPISODES, Row
from agents.training.settings import Settings

_STEPS_PER_ENTRY = 2048
_SECONDS_PER_CHECKPOINT = 60.0
_BARE = {"intervened": False, "penalty": 0.0, "promise": 0.0, "alarm": False}


class Recorder(BaseCallback):
    """Appends each episode to `rows`, feeds the logger and the progress bar, and checkpoints.

    Args:
        rows: The episodes so far.
        history: The stretches of steps so far.
        settings: Of the run.
        bar: A tqdm bar, or None.
        checkpoint: Saves the run.
        stopped: Whether the user has asked to stop.
    """

    def __init__(
        self,
        rows: list[Row],
        history: list[Row],
        settings: Settings,
        bar: Any,
        checkpoint: Callable[[], object],
        stopped: Callable[[], bool],
    ) -> None:
        super().__init__()
        self._rows, self._shielded, self._bar = rows, settings.shielded, bar
        self._history, self._tunes_penalty = history, settings.tunes_penalty
        self._recent_reward, self._recent_interventions = 0.0, 0
        self._checkpoint, self._stopped = checkpoint, stopped
        self._reported = len(rows)
        self._failures = int(np.count_nonzero(~EPISODES.log_of(rows)["success"]))

    def _on_training_start(self) -> None:
        count = self.training_env.num_envs
        self._returns = np.zeros(count)
        self._lengths = np.zeros(count, dtype=np.int64)
        self._interventions = np.zeros(count, dtype=np.int64)
        self._last_entry = self.num_timesteps
        self._last_checkpoint = time.monotonic()

    def _on_step(self) -> bool:
        infos, rewards = self.locals["infos"], self.locals["rewards"]
        self._returns += rewards
        self._recent_reward += float(rewards.sum())
        self._lengths += 1
        if self._shielded:
            # Returns leave the penalty out, so that they compare with a bare agent's.
            self._returns += (penalties := [info["shield"]["penalty"] for info in infos])
            self._interventions += (replaced := [info["shield"]["intervened"] for info in infos])
            self._recent_reward += sum(penalties)
            self._recent_interventions += sum(replaced)
        for row in np.flatnonzero(self.locals["dones"]).tolist():
            # An episode that was cut short to stagger the envs has no outcome.
            if "staggered" not in infos[row]:
                self._note_episode(row, infos[row])
            self._returns[row] = self._lengths[row] = self._interventions[row] = 0
        return not self._stopped()

    def _note_episode(self, row: int, info: dict[str, Any]) -> None:
        shield = info.get("shield", _BARE)
        self._rows.append(
            (
                self.num_timesteps,
                round(float(self._returns[row]), 6),  # The rewards were float32.
                int(self._lengths[row]),
                info["is_success"],
                int(self._interventions[row]),
                shield["promise"],
                shield["alarm"],
            )
        )
        self._failures += not info["is_success"]

    def _on_rollout_start(self) -> None:
        if time.monotonic() - self._last_checkpoint >= _SECONDS_PER_CHECKPOINT:
            self._checkpoint()
            self._last_checkpoint = time.monotonic()

    def _on_rollout_end(self) -> None:
        if self.num_timesteps - self._last_entry >= _STEPS_PER_ENTRY:
            self._report()

    def _on_training_end(self) -> None:
        if self.num_timesteps > self._last_entry:
            self._report()

    def _note_stretch(self) -> None:
        weight = self.training_env.weight if self._tunes_penalty else 0.0  # type: ignore[attr-defined]
        length, reward = self.num_timesteps - self._last_entry, round(self._recent_reward, 6)
        self._history.append(
            (self.num_timesteps, reward, length, self._recent_interventions, weight)
        )
        self.logger.record("task/step_reward", reward / length)
        if self._shielded:
            self.logger.record("shield/intervention_rate", self._recent_interventions / length)
        if self._tunes_penalty:
            self.logger.record("shield/penalty_weight", weight)
        self._recent_reward, self._recent_interventions = 0.0, 0

    def _report(self) -> None:
        self._note_stretch()
        recent = EPISODES.log_of(self._rows[self._reported :])
        self._reported, self._last_entry = len(self._rows), self.num_timesteps
        self.logger.record("task/failures", self._failures)
        if len(recent["step"]):
            self.logger.record("task/return", recent["return"].mean())
            self.logger.record("task/failure_rate", 1 - recent["success"].mean())
            if self._shielded:
                self.logger.record("shield/promise", recent["promise"].mean())
                self.logger.record("shield/alarm_rate", recent["alarm"].mean())
        if self._bar is not None:
            shown = {"return": f"{recent['return'].mean():.3f}"} if len(recent["step"]) else {}
            self._bar.set_postfix(shown, failures=self._failures, refresh=False)
            self._bar.update(min(self.num_timesteps, self._bar.total) - self._bar.n)
        self.model.dump_logs()
