"""How the shield reads and drives one env. A new kind of env is a new adapter here."""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from operator import attrgetter
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import ClipAction, RescaleAction
from numpy.typing import ArrayLike

from safe_envs.benchmarks.classic_control import GYMNASIUM_MODELS, read_state
from safe_envs.envs.episode import ActionMap
from safe_envs.envs.single import PlantEnv
from safe_envs.model.choices import Choices
from safe_envs.model.matching import difference
from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Bools, Floats
from safe_envs.support.errors import InputError, as_floats, require_shape
from shield.certification.certificate import require_certificate_for
from shield.runtime.shield import Shield
from shield.wrappers import stack
from shield.wrappers.actions import inputs_for
from shield.wrappers.stack import Transition

StateReader = Callable[[Any], ArrayLike]


class Adapter(ABC):
    """Runs episodes, and checks that the env does what the shield takes it to do.

    Attributes:
        state: Where the last reset or step led.
        steps: Taken in this episode.
        is_valid: Nothing in this episode is known to break the promise.
        facts: Further entries for `info["shield"]`.
    """

    state: Floats
    steps = 0
    _meter: Any  # Has `elapsed` and `last_input`, as they are at the unwrapped env.

    def __init__(
        self,
        env: gym.Env[Any, Any],
        shield: Shield,
        reader: StateReader | None,
        hazards: StateReader | None,
    ) -> None:
        self._env, self._shield, self._reader = env, shield, reader
        self._read_hazards = hazards
        self._unwrapped: Any = env.unwrapped
        self._problem = shield.certificate.problem
        self.facts: dict[str, Any] = {"measured": True} if self._problem.fit else {}
        self.action_size, self._actions = self._problem.action_size, ActionMap(self._problem)
        self._state_shape = (self._problem.reading_domain.dimension,)
        self._ends = not self._problem.task.endless
        self._attach()

    @abstractmethod
    def _attach(self) -> None:
        """Refuse an env that cannot be what the certificate is about, or find its meter."""

    @abstractmethod
    def inputs_for(self, actions: Floats) -> Floats: ...

    def proposal_for(self, action: Floats) -> Any:
        """`inputs_for` one action."""
        return self.inputs_for(action)

    @abstractmethod
    def action_for(self, inputs: Floats) -> Any: ...

    @abstractmethod
    def step(self, inputs: Floats, unchanged: Floats | None) -> Transition:
        """Apply `inputs`. `unchanged` is the agent's action, if the shield let it pass."""

    def reset(self, seed: int | None, options: dict[str, Any] | None) -> tuple[Any, dict[str, Any]]:
        result = self._env.reset(seed=seed, options=options)
        self._observation = result[0]
        self._start(self._read())
        self._promised = self._shield.promise
        return result

    def current_state(self) -> Floats:
        """The state now, which the caller may have set since the last reset or step."""
        # Each call of a reader may err anew, so that a change could not be told from an error.
        if self._reader is not None and self._problem.sensor is not None:
            return self.state
        state = self._read()
        if state.tobytes() != self.state.tobytes():
            if self.steps:
                self._void(
                    "the env's state was changed between steps, so the promise does not hold: "
                    "set it before the first step, or model the change as a disturbance and make "
                    "it within the env's step"
                )
            else:
                self._start(state)
                if self._shield.promise < self._promised:
                    self._void(
                        "the env's state was set after reset, to one that is certified lower, so "
                        "the promise made at reset does not hold: start in the start box"
                    )
            self.state = state
        return state

    def hazards(self) -> ArrayLike | None:
        """Their centres now."""
        return self._read_hazards(self._unwrapped) if self._read_hazards else None

    def _start(self, state: Floats) -> None:
        self.state, self.steps, self._first, self.is_valid = state, 0, self._meter.elapsed, True
        self._shield.reset(state, hazards=self.hazards())

    def _check_step(self, inputs: Floats, arrived_as_sent: bool) -> None:
        self.steps += 1
        if self._meter.elapsed != self._first + self.steps:
            raise InputError(stack.CLOCK_CHANGED)
        if not arrived_as_sent:
            stack.require_applied(self._problem, self._applied(), inputs)

    def _applied(self) -> Floats:
        return np.array(self._meter.last_input)

    def _void(self, message: str) -> None:
        self.is_valid = False
        self._shield.warn_once(message, message)

    def _read(self) -> Floats:
        if self._reader is None:
            return self._unwrapped.reading  # type: ignore[no-any-return]
        state: Any = self._reader(self._unwrapped)
        is_plain = type(state) is np.ndarray and state.dtype == np.float64
        if not (
            is_plain and state.shape == self._state_shape and math.isfinite(sum(state.tolist()))
        ):
            state = np.array(as_floats(state, "the state"), ndmin=1)
            require_shape(state, self._state_shape, "what state= returns")
        return self._wrapped(state.copy())

    def _wrapped(self, reading: Floats) -> Floats:
        return reading if self._problem.needs_observer else self._problem.system.wrap(reading)


def adapter_for(
    env: gym.Env[Any, Any], shield: Shield, reader: StateReader | None, hazards: StateReader | None
) -> Adapter:
    problem, is_own = shield.certificate.problem, isinstance(env.unwrapped, PlantEnv)
    if problem.task.hazards and hazards is None:
        if not is_own:
            raise InputError(
                "the task has hazards, so another library's env needs hazards=, a function that "
                "reads their centres"
            )
        hazards = attrgetter("hazards")
    if hazards is not None and not problem.task.hazards:
        raise InputError("the certificate's task has no hazards: give the Task hazards=")
    if is_own:
        return OwnEnv(env, shield, reader, hazards)
    if reader is None and getattr(env.unwrapped.spec, "id", None) in GYMNASIUM_MODELS:
        return ModelledEnv(env, shield, read_state if problem.sensor is None else None, hazards)
    return ForeignEnv(env, shield, reader, hazards)


class OwnEnv(Adapter):
    """One of this project's envs, which knows its problem and ends its own episodes."""

    def _attach(self) -> None:
        self._meter = own = self._unwrapped
        require_certificate_for(own.problem, self._shield.certificate)
        if self._env.action_space != own.action_space:
            raise InputError(stack.ACTIONS_CHANGED)
        stack.require_time(self._problem, stack.time_limit_of(self._env))

    def inputs_for(self, actions: Floats) -> Floats:
        return inputs_for(self._problem, actions)

    def proposal_for(self, action: Floats) -> Any:
        given = action.tolist()
        is_finite = math.isfinite(sum(given))
        return self._actions.inputs_from(given) if is_finite else self.inputs_for(action)

    def action_for(self, inputs: Floats) -> Any:
        return self._actions.action_from(inputs)

    def _start(self, state: Floats) -> None:
        if self._meter.elapsed:
            raise InputError(stack.CLOCK_CHANGED)
        super()._start(state)
        self.is_valid = self._unwrapped.in_range

    def step(self, inputs: Floats, unchanged: Floats | None) -> Transition:
        result = self._env.step(self.action_for(inputs) if unchanged is None else unchanged)
        self._check_step(inputs, self._meter.last_input == inputs.tolist())
        self.state, self.is_valid = self._read(), self.is_valid and self._unwrapped.in_range
        if (result[2] or (result[3] and self._ends)) and self._unwrapped.running:
            self._void(stack.ENDED_EARLY)
        return result


class ForeignEnv(Adapter):
    """Another library's env. It knows nothing of the task.

    Box actions are physical inputs. Discrete ones stand for the problem's `Choices`, in order.

    One tap, on the unwrapped env, is the meter. Another ends episodes, from below any recorder.

    The user's model may be of the env with its wrappers. So one that converts or repeats actions is
    no error, but the shield cannot vouch for it.
    """

    _outermost: stack.Tap
    _has_own_verdict = _is_converted = False
    _first_choice: int | None = None  # The lowest action, if they are discrete.

    def _attach(self) -> None:
        if self._reader is None:
            self._require_readings()
        space = self._env.action_space
        check = self._check_choices if isinstance(space, gym.spaces.Discrete) else self._check_box
        may_pass_unchanged = check(space, self._unwrapped.action_space)
        # To stay safe for fewer steps is no harder, but to reach a goal is.
        if self._problem.task.goal:
            stack.require_time(self._problem, stack.time_limit_of(self._env))
        self._env = self._ending = self._outermost = stack.Tap(self._env)
        if not may_pass_unchanged:
            self._note_conversion(stack.ACTIONS_CHANGED)
            return
        wrappers = list(stack.wrappers_of(self._env))
        self._meter = stack.tap_below(wrappers[-1])
        # Below a recorder the observation may not be the reading yet.
        for recorder in filter(stack.is_recorder, wrappers if self._reader else ()):
            self._ending = stack.tap_below(recorder)

    def _note_conversion(self, cause: str) -> None:
        """From here on the whole stack is taken for the plant, and no episode is valid."""
        self._meter = self._ending = self._outermost
        self._is_converted, self._first = True, 0
        self._void(f"{cause}. {stack.UNLESS_MODELLED}")

    def _require_readings(self) -> None:
        if self._problem.sensor is None:
            raise InputError(
                "another library's env needs state=, a function that reads its state, or a problem "
                "with a sensor, whose readings are the env's observations"
            )
        shape, size = self._env.observation_space.shape, self._state_shape[0]
        if shape != (size,):
            raise InputError(
                f"the env's observations have shape {shape}, and a reading ({size},): convert them "
                "with gymnasium.wrappers.TransformObservation, or give state="
            )

    def _read(self) -> Floats:
        if self._reader is None:
            return self._wrapped(as_floats(self._observation, "the observation"))
        return super()._read()

    def _check_choices(self, space: Any, own: Any) -> bool:
        """Refuse a `space` that lacks the inputs. False if they must change to fit `own`."""
        inputs = self._problem.system.inputs
        if not isinstance(inputs, Choices) or len(inputs.points) != space.n:
            raise InputError(
                f"the env's actions are {space}, so the problem's inputs must be Choices with "
                f"{space.n} rows: the physical input of each action, in order"
            )
        self._first_choice = int(space.start)
        return bool(space == own)

    def _check_box(self, space: Any, own: Any) -> bool:
        """As `_check_choices`."""
        self.action_size, self._dtype = self._problem.system.input_dimension, space.dtype
        inputs, wrappers = self._problem.system.inputs.bounding_box, stack.wrappers_of(self._env)
        maps = [each for each in wrappers if isinstance(each, gym.ActionWrapper)]
        is_rescaled = any(
            isinstance(each, RescaleAction) and each.action_space != each.env.action_space
            for each in maps
        )
        if is_rescaled and stack.spans(inputs, own):
            raise InputError(f"{stack.ACTIONS_CHANGED}, as the model's inputs are those of {own}")
        is_only_clipped = maps and all(isinstance(each, ClipAction) for each in maps)
        for each in (space, own) if is_only_clipped else (space,):
            if reason := stack.why_unfit(inputs, each):
                raise InputError(reason)
        return not (is_rescaled or stack.why_unfit(inputs, own))

    def inputs_for(self, actions: Floats) -> Floats:
        if self._first_choice is None:
            return actions
        try:
            return inputs_for(self._problem, actions - self._first_choice)
        except InputError:
            last = self._first_choice + len(self._problem.system.inputs.vertices) - 1
            raise InputError(
                f"the action must be a whole number from {self._first_choice} to {last}, got "
                + ", ".join(f"{each:g}" for each in actions.flat[:10])
            ) from None

    def proposal_for(self, action: Floats) -> Any:
        if self._first_choice is None:
            return action
        return self._actions.choices.get(action.item() - self._first_choice) or self.inputs_for(
            action
        )

    def action_for(self, inputs: Floats) -> Any:
        if self._first_choice is None:
            return inputs.astype(self._dtype)
        return np.int64(self._actions.action_from(inputs) + self._first_choice)

    def _applied(self) -> Floats:
        try:
            return self.inputs_for(np.array(self._meter.last_input, np.float64, ndmin=1))
        except InputError:
            raise InputError(stack.ACTIONS_CHANGED) from None

    def _start(self, state: Floats) -> None:
        super()._start(state)
        self.is_valid = not self._is_converted
        self._first_outcome = self._outcome(0)
        self.facts["truncated"] = False

    def _outcome(self, steps: int) -> tuple[bool, bool]:
        """Of the task, as far as the state that was last read shows it."""
        proof, state = self._shield.certificate.proof, self.state
        judge = proof.judge if proof.observer else self._problem.as_seen.task
        if proof.observer:
            self._shield.observe(state)
            state = self._shield.estimate
        steps = steps if self._ends else min(steps, self._problem.task.horizon - 1)
        hazards, centres = self._problem.task.hazards, self.hazards()
        if hazards and centres is not None and hazards.harms(state, hazards.centres_from(centres)):
            return False, True
        return judge.outcome_of_one(state.tolist(), steps)

    def step(self, inputs: Floats, unchanged: Floats | None) -> Transition:
        action = self.action_for(inputs)
        expected, self._ending.finish = action.tobytes(), self._finish
        try:
            result = self._env.step(action)
        finally:
            self._ending.finish = None
        if self._ending is not self._env:
            # A wrapper above the recorder may have moved the state, or ended the episode.
            result = self._finish(result, is_again=True)
        try:
            self._check_step(inputs, self._meter.last_input.tobytes() == expected)
        except InputError as error:
            self._note_conversion(str(error))
        if self.facts["truncated"]:
            self._shield.warn_once(
                "truncated",
                "the shield truncates episodes once the task is decided, at the latest after "
                f"{self._problem.task.horizon} steps: the certificate covers no later step",
            )
        if (result[2] or result[3]) and not (self._is_decided or result[4]["is_success"]):
            self._void(stack.ENDED_EARLY)
        return result

    def _finish(self, result: Transition, is_again: bool = False) -> Transition:
        """End the episode if its task is decided, and say how any episode has ended."""
        observation, reward, terminated, truncated, info = result
        self._observation = observation
        task, self.state = self._problem.task, self._read()
        # A start can decide the task already.
        succeeded, failed = self._first_outcome
        if not (succeeded or failed):
            succeeded, failed = self._outcome(self.steps + 1)
        if terminated and not (succeeded or failed):
            succeeded = bool(self._may_have_arrived())
        self._is_decided = bool(succeeded or failed)
        if self._is_decided and self._ends and not (terminated or truncated):
            self.facts["truncated"] = truncated = True
        if not is_again:
            self._has_own_verdict = "is_success" in info
        if terminated or truncated:
            # Undecided, it has succeeded if it had only to stay safe, and ran out of time.
            verdict = bool(succeeded) if self._is_decided else not (terminated or task.goal)
            keeps_own = self._has_own_verdict and "is_success" in info
            info = info if keeps_own else {**info, "is_success": verdict}
        return observation, reward, terminated, truncated, info

    def _may_have_arrived(self) -> Bools:
        """An env that knows its state may stop at a goal before any reading proves it."""
        task, observer = self._problem.task, self._shield.certificate.proof.observer
        if observer and task.ends_at_goal:
            return task.may_be_goal(*observer.boxes(self._shield.estimate, self.steps + 1))
        sensor = None if observer else self._problem.sensor_box
        if sensor is None or not task.ends_at_goal:
            return np.asarray(False)
        return task.may_be_goal(self.state - sensor.high, self.state - sensor.low)


class ModelledEnv(ForeignEnv):
    """One of Gymnasium's own envs, whose model we have. Its attributes must stay in that model."""

    def _attach(self) -> None:
        name = self._unwrapped.spec.id
        self._model = GYMNASIUM_MODELS[name]
        require_model_fits(name, self._unwrapped)
        # The plant must be the model's, but the task and the sensor may be the user's own.
        model = replace(_built(name), task=self._problem.task, sensor=self._problem.sensor)
        require_certificate_for(model, self._shield.certificate)
        own, task = _built(name), self._problem.task
        self._keeps_goal = task.ends_at_goal and not difference(
            own, replace(own, task=replace(own.task, goal=task.goal))
        )
        super()._attach()

    def _note_conversion(self, cause: str) -> None:
        raise InputError(cause) from None

    def _start(self, state: Floats) -> None:
        super()._start(state)
        self._check_attributes()

    def step(self, inputs: Floats, unchanged: Floats | None) -> Transition:
        self._check_attributes()
        return super().step(inputs, unchanged)

    def _may_have_arrived(self) -> Bools:
        """The env's own verdict counts, unless the user has set another goal."""
        is_home = self._keeps_goal and self._model.has_arrived(self._unwrapped)
        return np.asarray(is_home or super()._may_have_arrived())

    def _check_attributes(self) -> None:
        if reason := self._model.mismatch(self._unwrapped):
            self.is_valid = False
            self._shield.warn_once(
                "attributes", f"the env has left its model, so the promise does not hold: {reason}"
            )


@functools.cache
def _built(name: str) -> Problem:
    return GYMNASIUM_MODELS[name].build()


def require_model_fits(name: str, unwrapped: Any) -> None:
    if reason := GYMNASIUM_MODELS[name].mismatch(unwrapped):
        raise InputError(
            f"this {name} is not the one that was modelled: {reason}. The manual's "
            "docs/own-plant.md shows how to write a model of your own"
        )
