import pytest

import shield
from tests.shield.export.machines import SMALL


@pytest.mark.parametrize(("name", "size"), [("endless", 2), ("endless, from readings", 1)])
def test_a_first_step_from_another_reading_does_not_inherit_the_promise(certified, name, size):
    guard = shield.Shield(certified(SMALL[name], method="funnel"), 1 - 1e-9)
    guard.reset([[0.0] * size] * 3)
    readings = [[0.0] * size, [0.1] * size, [3.5] * size]
    with pytest.warns(shield.GuaranteeWarning, match="certified at only"):
        guard.filter(readings, [[1.0]] * 3)
    assert guard.status.tolist() == ["guarding", "guarding", "unproven"]
    assert guard.estimate[:, 0] == pytest.approx([0, 0.1, 3.5], abs=1e-3)


def test_false_alarms_fit_within_an_endless_promises_risk(certified):
    guard = shield.Shield(certified(SMALL["endless"], method="funnel"), 1 - 1e-9)
    guard.reset([0.0, 0.0])
    guard.filter([0.0, 0.0], [0.0])
    with pytest.warns(shield.GuaranteeWarning, match="false alarms: at most 5e-16 in 60 steps"):
        guard.filter([0.1, 0.0], [0.0])
