"""What lies between the shield and the env is harmless, or refused, or voids the promise aloud."""

import copy
import pickle
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

import safe_envs
import shield
from safe_envs import Box, Gaussian, InputError, Problem, System, Task

pytestmark = pytest.mark.filterwarnings(
    "error::shield.GuaranteeWarning", "ignore:the shield truncates", "ignore:the state has left"
)
DRONE, UPRIGHT = "safe_envs/Drone-v0", {"x_init": 0.15, "y_init": 0.3}
NO_MONITOR = {"false_alarm_rate": None, "reset_options": UPRIGHT}
ACTIONS, CLOCK = "changes the actions.*outside the shield", "exactly one step.*outside the shield"


@pytest.fixture(scope="module")
def upright():
    error = 15 * 0.05 * 0.4**3 / 6 * np.array([0.05, 1])
    system = System(
        [[1.0375, 0.05], [0.75, 1]],
        [[0.0075], [0.15]],
        Box([-2], [2]),
        disturbance=Box(-error, error),
    )
    task = Task(50, safe=Box([-0.4, -2], [0.4, 2]), initial=Box([-0.15, -0.3], [0.15, 0.3]))
    return shield.certify(Problem(system, Gaussian(np.zeros((2, 2))), task), cells=160)


def arguments(certificate):
    state = {"state": lambda env: env.state, "reset_options": UPRIGHT}
    return {"certificate": certificate, "probability": 1.0, **state}


def pendulum(certificate, below=lambda env: env, **made):
    return shield.ShieldWrapper(below(gym.make("Pendulum-v1", **made)), **arguments(certificate))


@pytest.fixture(params=["drone", "pendulum"])
def shielded(request, certified, upright):
    if request.param == "pendulum":
        return lambda below: pendulum(upright, below)
    return lambda below: shield.ShieldWrapper(below(gym.make(DRONE)), certified("drone"))


def vector(certificate, below, mode=AutoresetMode.NEXT_STEP, how="sync", **made):
    modes = {"autoreset_mode": mode}
    envs = gym.make_vec(DRONE, 2, how, vector_kwargs=modes, wrappers=[below], **made)
    return shield.VectorShieldWrapper(envs, certificate)


def finish(env):
    """The last info of the running episode, under a random agent."""
    env.action_space.seed(0)
    while True:
        *_, terminated, truncated, info = env.step(env.action_space.sample())
        if terminated or truncated:
            return info


def play(env, episodes=3):
    return [(env.reset(seed=seed), finish(env))[1] for seed in range(episodes)]


def play_many(envs, steps=30):
    """Whether each episode that ended was valid."""
    envs.reset(seed=0)
    envs.action_space.seed(0)
    valid = []
    for _ in range(steps):
        *_, terminated, truncated, info = envs.step(envs.action_space.sample())
        ended = terminated | truncated
        valid += info.get("final_info", info)["shield"]["valid"][ended].tolist()
        if ended.any() and envs.unwrapped.metadata["autoreset_mode"] is AutoresetMode.DISABLED:
            envs.reset(options={"reset_mask": ended})
    return valid


class Repeat(gym.Wrapper):
    def step(self, action):
        result = self.env.step(action)
        return result if result[2] or result[3] else self.env.step(action)


class Delay(gym.ActionWrapper):
    held = np.float32([0])

    def action(self, action):
        action, self.held = self.held, action
        return action


class InPlace(gym.ActionWrapper):
    def action(self, action):
        action *= 0.5
        return action


class Restart(gym.Wrapper):
    """Resets within the step that ends an episode, here the third."""

    def step(self, action):
        result = self.env.step(action)
        self.count = getattr(self, "count", 0) + 1
        if self.count % 3:
            return result
        observation, info = self.env.reset()
        return observation, result[1], False, True, result[4] | info


class Warmup(gym.Wrapper):
    def reset(self, **given):
        self.env.reset(**given)
        observation, *_, info = self.env.step(np.float32([0]))
        return observation, info


class Impatient(gym.Wrapper):
    def __init__(self, env, flag=3):
        super().__init__(env)
        self.flag = flag

    def reset(self, **given):
        self.count = 0
        return self.env.reset(**given)

    def step(self, action):
        result, self.count = list(self.env.step(action)), self.count + 1
        result[self.flag] |= self.count == 2
        return tuple(result)


def clipped(env):
    return wrappers.TransformAction(env, lambda u: np.clip(u, -0.3, 0.3), env.action_space)


def honest(env):
    env = wrappers.NormalizeObservation(wrappers.RecordEpisodeStatistics(env, stats_key="own"))
    env = wrappers.ClipReward(wrappers.DelayObservation(Monitor(env), 2), -1, 1)
    env = wrappers.TransformAction(env, lambda action: action.copy(), env.action_space)
    return wrappers.FrameStackObservation(wrappers.TimeLimit(env, 500), 2)


HARMFUL = {
    "repeat": (Repeat, CLOCK),
    "frame skip": (lambda env: wrappers.MaxAndSkipObservation(env, 3), CLOCK),
    "restart": (Restart, CLOCK),
    "delay": (Delay, ACTIONS),
    "in place": (InPlace, ACTIONS),
    "sticky": (lambda env: wrappers.StickyAction(env, 0.3), ACTIONS),
    "clipped": (clipped, ACTIONS),
    "wider": (lambda env: wrappers.RescaleAction(env, np.float32(-4), np.float32(4)), ACTIONS),
    "narrower": (lambda env: wrappers.RescaleAction(env, np.float32(0), np.float32(1)), ACTIONS),
}


@pytest.mark.parametrize(("below", "cause"), HARMFUL.values(), ids=HARMFUL)
def test_a_harmful_wrapper_is_refused_in_the_first_episode(certified, upright, below, cause):
    with pytest.raises(InputError, match=cause):
        play(shield.ShieldWrapper(below(gym.make(DRONE)), certified("drone")), 1)
    task = replace(upright.problem.task, horizon=8)
    modelled = shield.certify(replace(safe_envs.load("Pendulum-v1"), task=task), cells=30)
    with pytest.raises(InputError, match=cause):
        play(shield.ShieldWrapper(below(gym.make("Pendulum-v1")), modelled, 0.0, **NO_MONITOR), 1)


@pytest.mark.parametrize("name", HARMFUL)
def test_under_a_users_model_a_harmful_wrapper_is_refused_or_never_valid(upright, name):
    below, cause = HARMFUL[name]
    if name in ("wider", "narrower"):
        with pytest.raises(InputError, match=cause):
            pendulum(upright, below)
        return
    env = shield.ShieldWrapper(
        below(gym.make("Pendulum-v1")), **arguments(upright), false_alarm_rate=None
    )
    with pytest.warns(shield.GuaranteeWarning, match=f"{cause}.*only if your model includes"):
        assert not any(info["shield"]["valid"] for info in play(env, 2))
    assert not env.reset()[1]["shield"]["valid"]


class Slider(gym.Env):
    """Moves by a tenth of the sum of its action."""

    observation_space = gym.spaces.Box(-9, 9, (1,), np.float64)

    def __init__(self, space):
        self.action_space = space

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = np.zeros(1)
        return self.x, {}

    def step(self, action):
        self.x = self.x + np.sum(gym.spaces.flatten(self.action_space, action), dtype=float) / 10
        return self.x, 0.0, False, False, {}


UNIT, FIVE = gym.spaces.Box(-1, 1, (1,)), gym.spaces.Box(-5, 5, (1,))
# In each, an action of 1 moves the slider by 0.5.
MODELLED = {
    "rescaled": lambda: wrappers.RescaleAction(Slider(FIVE), np.float32(-1), np.float32(1)),
    "geared": lambda: wrappers.TransformAction(Slider(UNIT), lambda u: 5 * u, None),
    "shared": lambda: wrappers.TransformAction(
        Slider(gym.spaces.Box(-1, 1, (5,))), lambda u: u.repeat(5), UNIT
    ),
    "in a tuple": lambda: wrappers.TransformAction(
        Slider(gym.spaces.Tuple([FIVE, gym.spaces.Box(-1, 1, (2,))])),
        lambda u: (5 * u, np.zeros(2)),
        UNIT,
    ),
    "held": lambda: wrappers.MaxAndSkipObservation(Monitor(Slider(UNIT)), 5),
}


@pytest.mark.parametrize("name", MODELLED)
def test_a_wrapper_that_the_model_includes_runs_but_is_not_vouched_for(name):
    system = System([[1]], [[0.5]], Box([-1], [1]), disturbance=Box([-1e-6], [1e-6]))
    problem = Problem(system, Gaussian([[0.0]]), Task(20, Box([-1], [1]), Box([0], [0])))
    certificate = shield.certify(problem, cells=40)
    with pytest.warns(shield.GuaranteeWarning, match="only if your model includes"):  # noqa: PT031
        env = shield.ShieldWrapper(MODELLED[name](), certificate, 1.0, state=lambda env: env.x)
        infos = play(env)
    for info in infos:
        assert (info["is_success"], info["shield"]["alarm"], info["shield"]["valid"]) == (1, 0, 0)


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(("below", "cause"), [*HARMFUL.values(), (Warmup, CLOCK)])
def test_a_harmful_wrapper_is_refused_in_a_vector(certified, mode, below, cause):
    with pytest.raises(InputError, match=cause):
        play_many(vector(certified("drone"), below, mode), 8)


@pytest.mark.parametrize(
    "outside", [Repeat, Delay, clipped, wrappers.Autoreset, lambda e: wrappers.StickyAction(e, 0.3)]
)
def test_the_same_wrappers_are_harmless_outside(shielded, outside):
    for info in play(outside(shielded(lambda env: env))):
        assert (info["is_success"], info["shield"]["valid"]) == (True, True)


@pytest.mark.filterwarnings("error::DeprecationWarning")
def test_an_honest_stack_is_silent_and_its_recorders_see_each_end(shielded):
    for info in play(shielded(honest)):
        assert (info["is_success"], info["shield"]["valid"]) == (True, True)
        assert info["episode"]["l"] == info["own"]["l"] == info.get("elapsed", 50)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_an_honest_vector_is_silent(certified, mode):
    valid = play_many(vector(certified("drone"), honest, mode, max_episode_steps=12))
    assert len(valid) >= 4
    assert all(valid)


def test_async_envs_are_checked_too(certified):
    envs = vector(certified("drone"), Monitor, how="async")
    assert all(play_many(envs))
    envs.close()
    envs = vector(certified("drone"), Repeat, how="async")
    with pytest.raises(InputError, match=CLOCK):
        play_many(envs)
    envs.close()


def test_a_wrapper_of_a_native_vector_env_is_checked(certified):
    class Twice(gym.vector.VectorWrapper):
        def step(self, actions):
            self.env.step(actions)
            return self.env.step(actions)

    def under(below):
        return shield.VectorShieldWrapper(below(gym.make_vec(DRONE, 2)), certified("drone"))

    assert all(play_many(under(wrappers.vector.RecordEpisodeStatistics)))
    with pytest.raises(InputError, match=CLOCK):
        play_many(under(Twice))
    with pytest.raises(InputError, match="DictInfoToList.*outside the shield"):
        play_many(under(wrappers.vector.DictInfoToList))
    envs = under(lambda envs: envs)
    envs.reset(seed=0)
    envs.unwrapped.reset(seed=1)
    with pytest.raises(InputError, match="only through the shield"):
        envs.step(np.zeros((2, 1)))


def test_steps_on_reset_cost_our_envs_time_but_not_others(certified, upright):
    with pytest.raises(InputError, match=CLOCK):
        shield.ShieldWrapper(Warmup(gym.make(DRONE)), certified("drone")).reset()
    assert all(info["is_success"] for info in play(pendulum(upright, Warmup)))


def test_autoreset_below_the_shield_is_told_where_to_go(shielded):
    env = shielded(wrappers.Autoreset)
    play(env, 1)
    with pytest.raises(gym.error.ResetNeeded, match="Autoreset outside"):
        env.step([0.0])


@pytest.mark.parametrize("limit", [1, 10, 11])
def test_a_time_limit_short_of_the_horizon_is_refused(certified, limit):
    drone, cause = certified("drone"), f"time limit of {limit} steps.*task of 12"
    with pytest.raises(InputError, match=cause):
        shield.ShieldWrapper(gym.make(DRONE, max_episode_steps=limit), drone)
    with pytest.raises(InputError, match=cause):
        shield.ShieldWrapper(wrappers.TimeLimit(gym.make(DRONE).unwrapped, limit), drone)
    with pytest.raises(InputError, match=cause):
        vector(drone, Monitor, max_episode_steps=limit)


def test_a_time_limit_outside_the_shield_is_noticed_if_it_is_short(certified):
    env = shield.ShieldWrapper(gym.make(DRONE), certified("drone"))
    play(wrappers.TimeLimit(env, 12), 30)
    env = shield.ShieldWrapper(gym.make(DRONE), certified("drone"))
    with pytest.warns(shield.GuaranteeWarning, match="reset after 8 steps.*within 12"):
        play(wrappers.TimeLimit(env, 8), 30)


def test_another_envs_short_time_limit_matters_only_for_a_goal(upright):
    for info in play(pendulum(upright, max_episode_steps=20)):
        assert (info["is_success"], info["shield"]["valid"]) == (True, True)
    task = replace(upright.problem.task, goal=[Box([0.2, -2], [0.3, 2])])
    reach = shield.certify(replace(upright.problem, task=task), cells=160)
    with pytest.raises(InputError, match="time limit of 20 steps"):
        pendulum(reach, max_episode_steps=20)
    with pytest.warns(shield.GuaranteeWarning, match="before its task was decided"):
        (info,) = play(pendulum(reach, Impatient), 1)
    assert (info["is_success"], info["shield"]["valid"]) == (False, False)


def test_an_early_end_voids_the_promise(shielded):
    env = shielded(lambda env: Impatient(env, flag=2))
    with pytest.warns(shield.GuaranteeWarning, match="before its task was decided"):
        assert not any(info["shield"]["valid"] for info in play(env))
    assert env.reset()[1]["shield"]["valid"]


@pytest.mark.parametrize("mode", AutoresetMode)
def test_an_early_end_voids_the_promise_in_a_vector(certified, mode):
    with pytest.warns(shield.GuaranteeWarning, match="before its task was decided"):
        assert set(play_many(vector(certified("drone"), Impatient, mode))) == {False}


def test_a_state_set_after_reset_gets_its_own_promise(upright):
    env, promises = pendulum(upright), []
    with pytest.warns(shield.GuaranteeWarning) as caught:  # noqa: PT031
        for state in upright.problem.task.safe.sample(np.random.default_rng(0), 30):
            env.reset()
            env.unwrapped.state = state
            info = finish(env)
            promises.append(info["shield"]["promise"])
            assert info["shield"]["valid"] == promises[-1] == upright.bound(state)
            assert info["is_success"] >= promises[-1]
    assert set(promises) == {0, 1}
    assert any("set after reset" in str(each.message) for each in caught)


def test_a_start_pinned_below_the_shield_is_followed(certified):
    env = shield.ShieldWrapper(gym.make(DRONE), certified("drone"), false_alarm_rate=None)
    env.reset(seed=0)
    env.unwrapped.reset(seed=1)
    assert finish(env)["shield"]["valid"]
    env.reset(seed=0)
    env.unwrapped.reset(seed=1, options={"parameters": {"mass": 1.3}})
    assert not env.step([0.0])[4]["shield"]["valid"]


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [("state", np.array([0.01, 0.0]), "changed between steps"), ("m", 3.0, "do not fit")],
)
def test_a_change_in_mid_episode_voids_the_promise(upright, name, value, cause):
    env = pendulum(upright)
    env.reset(seed=0)
    assert env.step([0.0])[4]["shield"]["valid"]
    setattr(env.unwrapped, name, value)
    with pytest.warns(shield.GuaranteeWarning, match=cause):
        assert not finish(env)["shield"]["valid"]


def test_a_modelled_push_within_the_step_is_silent_even_above_a_recorder(upright):
    class Push(gym.Wrapper):
        def step(self, action):
            result = self.env.step(action)
            self.unwrapped.state = self.unwrapped.state * (1 - 1e-9)
            return result

    for info in play(pendulum(upright, lambda env: Push(Monitor(env)))):
        assert (info["is_success"], info["shield"]["valid"], info["episode"]["l"]) == (1, 1, 50)


def test_clip_action_is_harmless_but_hides_no_missing_strength(upright):
    assert all(info["shield"]["valid"] for info in play(pendulum(upright, wrappers.ClipAction)))
    for space in (gym.spaces.Box(-4, 4, (1,)), gym.spaces.Box(-2, 2, (1,), np.float64)):
        env = wrappers.TransformAction(gym.make("Pendulum-v1"), lambda u: u.clip(-2, 2), space)
        assert play(shield.ShieldWrapper(env, **arguments(upright)), 1)[0]["shield"]["valid"]
    weak = gym.make("Pendulum-v1")
    weak.unwrapped.action_space = gym.spaces.Box(-1, 1, (1,))
    with pytest.raises(InputError, match="could not apply"):
        shield.ShieldWrapper(wrappers.ClipAction(weak), **arguments(upright))


def test_make_vec_env_counts_the_shields_episodes(upright):
    class Idle:
        def predict(self, observations, **_):
            return np.zeros((len(observations), 1), dtype=np.float32), None

    envs = make_vec_env(
        "Pendulum-v1",
        2,
        seed=0,
        wrapper_class=shield.ShieldWrapper,
        wrapper_kwargs=arguments(upright),
        monitor_kwargs={"info_keywords": ("is_success",)},
    )
    envs.reset()
    infos = [envs.step(np.zeros((2, 1)))[3] for _ in range(50)][-1]
    assert [info["episode"]["is_success"] for info in infos] == [True, True]
    assert evaluate_policy(Idle(), envs, 4, return_episode_rewards=True)[1] == [50] * 4


def test_reset_options_hold_through_autoresets_and_yield_to_the_callers(upright):
    envs = gym.vector.SyncVectorEnv([lambda: pendulum(upright)] * 2)
    envs.reset(seed=0)
    infos = [envs.step(np.full((2, 1), 2, np.float32))[4] for _ in range(153)]
    assert sum(info["is_success"].sum() for info in infos if "is_success" in info) == 6
    env = pendulum(upright)
    env.reset(options={"x_init": 0.0})
    assert env.unwrapped.state[0] == 0 < abs(env.unwrapped.state[1]) <= 0.3
    with pytest.raises(InputError, match="reset_options must be a dict"):
        shield.ShieldWrapper(gym.make("Pendulum-v1"), upright, state=id, reset_options=3)


def test_the_taps_survive_copies_and_leave_the_inner_env_as_it_was(upright):
    inner = wrappers.RecordEpisodeStatistics(gym.make("Pendulum-v1"))
    env = shield.ShieldWrapper(inner, **arguments(upright))
    layers = str(env)
    assert str(shield.ShieldWrapper(inner, **arguments(upright))) == layers
    for each in (copy.deepcopy(env), pickle.loads(pickle.dumps(env)), gym.make(env.spec), env):
        assert play(each, 1)[0]["episode"]["l"] == 50
    assert play(inner, 1)[0]["episode"]["l"] == 200
