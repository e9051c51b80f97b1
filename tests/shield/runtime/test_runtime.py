import copy
import io
import pickle
import warnings

import joblib
import numpy as np
import pytest

import safe_envs
import shield
from safe_envs import InputError
from shield.core.proof import INPUT_ROUNDING
from tests import plants


@pytest.fixture(scope="module")
def ledge():
    return shield.certify(plants.ledge(), method="setvalued", samples="exact")


def quiet(certificate, probability=0.9):
    return shield.Shield(certificate, probability, false_alarm_rate=None)


def q_of(certificate, x, step, u):
    return certificate.proof.q_values(np.array([x]), np.array([step]), np.array([[u]]))[0, 0]


def test_slack_follows_the_rule(ledge):
    guard, rng, horizon = quiet(ledge), np.random.default_rng(0), ledge.problem.task.horizon
    assert guard.reset([0.1]) == 0.9
    slack, refusals = ledge.bound([0.1]) - 0.9, 0
    for step in range(horizon):
        x, u = rng.uniform(-0.9, 0.9, 1), rng.uniform(-1, 1, 1)
        least = ledge.bound(x, step) - slack / (horizon - step)
        assert guard.step == step
        assert guard.margins(x, [u])[0] == pytest.approx(q_of(ledge, x, step, u) - least)
        applied, intervened = guard.filter(x, u)
        assert intervened == (q_of(ledge, x, step, u) < least) == (applied != u).any()
        assert q_of(ledge, x, step, applied) >= least
        slack += q_of(ledge, x, step, applied) - ledge.bound(x, step)
        assert guard.slack == pytest.approx(slack, abs=1e-12)
        refusals += intervened
    assert 0 < refusals < horizon


def test_a_refused_input_moves_little_further_than_it_must(ledge):
    guard, fine = quiet(ledge), np.linspace(-1, 1, 2001)[:, None]
    for x, u in ((0.8, 1.0), (-0.5, -0.9), (0.0, 1.0)):
        guard.reset([0.0])
        nearest = np.abs(fine[guard.margins([x], fine) >= 0] - u).min()
        assert 0 < nearest <= abs(guard.filter([x], [u]).input[0] - u) + 1e-3 <= nearest + 0.05


def test_only_the_room_in_danger_is_corrected(certified):
    guard = quiet(certified("building"), 0.99)
    guard.reset([21.0, 42.0] * 5)
    state = np.array([21.0, 42.0] * 4 + [18.55, 40.0])
    applied, intervened = guard.filter(state, [17.0, 29, 16, 28, 15])
    assert intervened
    assert applied[:4].tolist() == [17, 29, 16, 28]
    assert applied[4] > 15


def test_a_batch_decides_as_its_rows_do_alone(ledge):
    rng = np.random.default_rng(1)
    batch, singles = quiet(ledge), [quiet(ledge) for _ in range(6)]
    starts = rng.uniform(-0.5, 0.5, (6, 1))
    assert batch.reset(starts).tolist() == [
        g.reset(x) for g, x in zip(singles, starts, strict=True)
    ]
    for _ in range(25):
        states, inputs = rng.uniform(-1.02, 1.02, (2, 6, 1))
        together = batch.filter(states, inputs)
        alone = [guard.filter(x, u) for guard, x, u in zip(singles, states, inputs, strict=True)]
        assert np.array_equal(together.input, [each.input for each in alone])
        assert together.intervened.tolist() == [each.intervened for each in alone]
    assert batch.slack.tolist() == [guard.slack for guard in singles]


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_an_input_that_is_not_finite_becomes_the_control(ledge, bad):
    guard = quiet(ledge)
    guard.reset([0.9])
    applied, intervened = guard.filter([0.9], [bad])
    assert intervened
    assert applied == ledge.control([0.9], 0)


def test_inputs_are_brought_into_a_polytope():
    certificate = shield.certify(plants.maze(), samples="exact")
    guard, rng = quiet(certificate, 0.0), np.random.default_rng(0)
    states, inputs = certificate.problem.task.initial.sample(rng, 200), rng.uniform(-3, 3, (200, 2))
    guard.reset(states)
    applied, intervened = guard.filter(states, inputs)
    allowed = certificate.problem.system.inputs
    assert np.abs(allowed.nearest(applied) - applied).max() < 1e-12
    assert intervened[~allowed.contains(inputs)].all()


def test_q_covers_the_float32_cast_of_an_action():
    problem = safe_envs.load("room")
    inputs = problem.system.inputs.sample(np.random.default_rng(0), 100_000)
    error = np.abs(problem.inputs_from(problem.actions_from(inputs).astype(float)) - inputs).max()
    assert 0 < error < INPUT_ROUNDING * 30


def test_rows_that_have_ended_or_are_masked_spend_nothing(certified):
    guard = quiet(certified("drone"))
    guard.reset(np.tile([-4.0, 0.0], (4, 1)))
    slack = guard.slack
    states = [[9.0, 0.0], [0.0, 11.0], [np.nan, 0.0], [-4.0, 0.0]]
    decision = guard.filter(states, [[-5], [99], [np.nan], [5]], mask=[True, True, False, True])
    assert guard.status.tolist() == ["succeeded", "unproven", "guarding", "guarding"]
    assert np.isfinite(decision.input).all()
    assert guard.step.tolist() == [1, 1, 0, 1]
    assert np.array_equal(guard.slack[:3], slack[:3])
    # Leaving the goal again does not bring a finished episode back.
    guard.filter(np.tile([-4.0, 0.0], (4, 1)), np.full((4, 1), -5.0))
    assert guard.status[0] == "succeeded"
    guard.reset(np.tile([-3.0, 0.0], (4, 1)), mask=[False, False, False, True])
    assert guard.step.tolist() == [2, 2, 1, 0]


def test_steps_past_the_horizon_get_admissible_inputs(ledge):
    guard = quiet(ledge)
    guard.reset([0.0])
    for _ in range(ledge.problem.task.horizon):
        guard.filter([0.0], [0.0])
    assert -1 <= guard.filter([0.9], [7.0]).input < 0.1


def test_a_start_below_the_request_is_promised_less_and_the_user_is_told(certified):
    certificate = certified("room", cells=(8, 10), samples=20_000)
    guard, start = shield.Shield(certificate, 0.99), [22.0, 43.0]
    with pytest.warns(shield.GuaranteeWarning, match="certified at only"):
        promise = guard.reset(start)
    assert promise == certificate.bound(start) < 0.99
    assert guard.slack == 0


def test_too_few_samples_are_named_as_the_cause(certified):
    guard = shield.Shield(certified("room", cells=(25, 35), samples=20_000), 0.999)
    with pytest.warns(shield.GuaranteeWarning, match="20,000 noise samples are too few"):
        guard.reset([21.0, 42.0])


def test_the_baseline_says_that_it_is_unsafe(certified):
    baseline = certified("drone", robust=False, cells=(24, 20))
    assert "UNSAFE" in baseline.summary()["assumptions"]
    assert "UNSAFE" in repr(baseline)
    with pytest.warns(shield.GuaranteeWarning, match="UNSAFE"):
        shield.Shield(baseline)


def through_joblib(guard):
    """Its pickler copies an array once for each reference to it."""
    stream = io.BytesIO()
    joblib.dump(guard, stream)
    return joblib.load(io.BytesIO(stream.getvalue()))


@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each)), through_joblib]
)
def test_a_copy_goes_on_by_itself(ledge, clone):
    guard = shield.Shield(ledge, 0.9)
    guard.reset([0.0])
    twin, slack = clone(guard), guard.slack
    applied = twin.filter([0.5], [1.0]).input
    assert (twin.step, guard.step, guard.slack) == (1, 0, slack)
    assert guard.filter([0.5], [1.0]).input == applied
    assert guard.slack == twin.slack < slack


def test_bad_calls_name_their_cause_and_change_nothing(ledge):
    guard = shield.Shield(ledge)
    with pytest.raises(InputError, match="call reset"):
        guard.filter([0.0], [0.0])
    guard.reset([0.0])
    for x, u, cause in (
        ([np.nan], [0.0], "NaN"),
        ([0.0, 0.0], [0.0], r"state has shape \(2,\)"),
        ([0.0], [0.0, 1.0], r"input has shape \(2,\)"),
        ([0.0], "left", "array of numbers"),
    ):
        with pytest.raises(InputError, match=cause):
            guard.filter(x, u)
    assert guard.step == 0
    for probability in (1.5, -0.1, np.nan, "0.9", None):
        with pytest.raises(InputError, match="probability"):
            shield.Shield(ledge, probability)
    with pytest.raises(InputError, match="certificate"):
        shield.Shield("room")


def test_where_nothing_is_promised_the_control_heads_for_safety(certified):
    drone = certified("drone")
    with pytest.warns(shield.GuaranteeWarning, match="no promise"):
        far_behind, too_fast = drone.control([[-30.0, 0.0], [0.0, 14.0]], 0)[:, 0]
    assert far_behind == 5
    assert 0.9 * 14 + too_fast < 10
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert drone.control([-4.0, 0.0], 0).shape == (1,)


def test_a_shallow_copy_does_not_inherit_a_mask(ledge):
    guard = quiet(ledge)
    guard.reset([[0.0], [0.0]])
    twin = copy.copy(guard)
    guard.reset([[0.0], [0.0]], mask=[True, False])
    assert twin.filter([[0.9], [0.9]], [[1.0], [1.0]]).intervened.all()


def test_control_takes_a_step_with_the_certified_input(certified):
    certificate = certified("room")
    guard, x = shield.Shield(certificate), np.array([[21.0, 42.0], [20.0, 43.0]])
    guard.reset(x)
    inputs = guard.control(x, [True, False])
    assert np.array_equal(inputs[0], certificate.control(x[0]))
    assert guard.step.tolist() == [1, 0]
