import control
import numpy as np
import pytest
from scipy import signal

from safe_envs import Box, InputError, System

INPUTS = Box([-1], [1])


def cart(gain=1.0):
    return np.array([[0.0, 1], [0, 0]]), np.array([[0.0], [gain]]), np.eye(2), np.zeros((2, 1))


@pytest.mark.parametrize("make", [control.ss, signal.StateSpace])
def test_a_continuous_model_is_held_and_a_discrete_one_is_kept(make):
    held = System.from_statespace(make(*cart()), INPUTS, dt=0.5)
    assert held.vertices == pytest.approx(np.array([[[1, 0.5, 0.125, 0], [0, 1, 0.5, 0]]]))
    push = Box([0, -1], [0, 1])
    for period, dt in ((0.5, None), (0.5, 0.5), (True, 0.1)):
        kept = System.from_statespace(make(*cart(), dt=period), INPUTS, dt=dt, disturbance=push)
        assert kept.vertices.tolist() == [[[0, 1, 0, 0], [0, 0, 1, 0]]]
        assert kept.disturbance is push


def test_a_list_covers_the_hold_of_every_mix():
    ends = [control.ss([[-pole]], [[1]], [[1]], [[0]]) for pole in (1, 3)]
    system = System.from_statespace(ends, INPUTS, dt=0.5)
    poles = np.linspace(1, 3, 21)
    true = np.column_stack([np.exp(-poles / 2), (1 - np.exp(-poles / 2)) / poles])
    chord = np.linspace(*system.vertices[:, 0, :2], 21)
    assert chord[[0, -1]] == pytest.approx(true[[0, -1]])
    assert (np.abs(true - chord) <= system.gap[0, :2]).all()


@pytest.mark.parametrize(
    ("models", "dt", "message"),
    [
        (control.ss(*cart()), None, "give dt"),
        (control.ss(*cart()), True, "positive number"),
        (control.ss(*cart(), dt=0.1), 0.2, "periods differ"),
        (control.ss(*cart(), dt=None), 0.2, "timebase"),
        ([control.ss(*cart()), control.ss(*cart(), dt=0.1)], 0.1, "mix"),
        ([control.ss(*cart()), control.ss(-1, 1, 1, 0)], 0.1, r"models\[1\].A has shape"),
        (control.tf([1], [1, 1]), 0.1, "got TransferFunction"),
        (signal.lti([1], [1, 1]), 0.1, "to_ss"),
        ([], 0.1, "empty"),
    ],
    ids=range(9),
)
def test_bad_models_are_named(models, dt, message):
    with pytest.raises(InputError, match=message):
        System.from_statespace(models, INPUTS, dt=dt)


@pytest.mark.parametrize(
    "make", [lambda *tf: control.ss(control.tf(*tf)), lambda *tf: signal.lti(*tf).to_ss()]
)
@pytest.mark.parametrize("other", [[5], [1, 2]])
def test_models_that_differ_in_their_outputs_are_refused(make, other):
    with pytest.raises(InputError, match=r"models\[1\].[CD] differs"):
        System.from_statespace([make([1], [1, 1]), make(other, [1, 1])], INPUTS, dt=0.1)


def test_the_plant_knows_the_period_of_its_models():
    for model, dt in ((control.ss(*cart()), 0.5), (control.ss(*cart(), dt=0.5), None)):
        assert System.from_statespace(model, INPUTS, dt=dt).plant.dt == 0.5
