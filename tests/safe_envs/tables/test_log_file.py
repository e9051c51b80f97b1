from datetime import datetime, timedelta

import numpy as np
import pytest

from safe_envs import Box, Gaussian, InputError, Log, Problem, SampleTable, System, Task

SQUARE = Box([-1, -1], [1, 1])
SYSTEM = System.from_parameters(lambda b: (np.eye(2), [[0], [b]]), {"b": (1, 3)}, Box([-1], [1]))
PROBLEM = Problem(
    SYSTEM, Gaussian(np.eye(2)), Task(3, SQUARE, SQUARE), state_names=["height (m)", "speed"]
)
# Two episodes, of two steps and of one.
STEPS = [[1.5, 2, 0.5, 3, 4], [3, 4, -1, 5, 6], [7, 8, 1, 9, 1]]
VALUES = ("1.5,2,0.5", "3,4,-1", "5,6,0", "7,8,1", "9,1,0")


def table(header, *columns, values=VALUES):
    return "\n".join([header, *(",".join(map(str, r)) for r in zip(*columns, values, strict=True))])


def read(tmp_path, text, **options):
    (tmp_path / "log.csv").write_text(text)
    log = Log.from_file(tmp_path / "log.csv", PROBLEM, **options)
    return np.hstack([log.states, log.inputs, log.successors]).tolist()


STAMPS = [f"2025-03-01 10:00:0{second}" for second in (0.0, 0.5, 1.0, 7.0, 7.5)]
FORMS = {
    "episodes": table("episode,height,speed,thrust", "11122"),
    "named episodes": table("Run,Height [m],Speed (m/s),u", ["a", "", "", "b", ""]),
    "a clock that restarts": table("t,height,speed,u", [0, 0.1, 0.2, 0, 0.1]),
    "no header": table("", [0, 0.1, 0.2, 0, 0.1]),
    "numbered": table("step,x1,x2,u1", "01201"),
    "flags": table("done,reward,height,speed,action", [False, False, True, False, True], "31415"),
    "stamps": table("timestamp,flight,height,speed,u", STAMPS, "11122"),
    "no last input": table("ep,height,speed,u", "11122").replace("6,0", "6,").replace("1,0", "1,"),
    "semicolons": table("ep,height,speed,u", "11122").replace(",", ";").replace(".", ","),
    "another order": "u,speed,run,height\n0.5,2,1,1.5\n-1,4,1,3\n0,6,1,5\n1,8,2,7\n0,1,2,9",
    "newest first": table("time,ep,height,speed,u", "43210", "22111", values=VALUES[::-1]),
    "successors": "height,speed,u,next_height,next_speed\n1.5,2,0.5,3,4\n3,4,-1,5,6\n7,8,1,9,1",
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_steps(tmp_path, form):
    assert read(tmp_path, FORMS[form]) == STEPS


def test_episodes_side_by_side(tmp_path):
    text = table(
        "env,step,height,speed,u", "01010", "00112", values=np.take(VALUES, [0, 3, 1, 4, 2])
    )
    assert sorted(read(tmp_path, text)) == STEPS


DAYS = [datetime(2025, 1, 30) + timedelta(days) for days in (0, 1, 2, 4, 5)]
MIDNIGHT = [datetime(2025, 2, 1, 23, 59, 58) + timedelta(0, s) for s in (0, 1, 2, 86_403, 86_404)]
CLOCKS = ["01278", STAMPS, ["0 ms", "5 ms", "10 ms", "20 ms", "25 ms"]]
CLOCKS += [[f"{day:{form}}" for day in DAYS] for form in ("%d.%m.%Y", "%m/%d/%y", "%d %b %Y")]
CLOCKS += [[f"{t:{form}}" for t in MIDNIGHT] for form in ("%d/%m/%Y %T", "%m/%d/%Y %I:%M:%S %p")]


@pytest.mark.parametrize("times", CLOCKS)
def test_a_gap_in_time_is_noticed(tmp_path, times):
    with pytest.warns(UserWarning, match="1 found, the first after row 3"):
        assert read(tmp_path, table("time,height,speed,u", times)) == STEPS


def test_a_missing_reading_loses_the_steps_to_and_from_it(tmp_path):
    with pytest.warns(UserWarning, match="2 found"):
        assert read(tmp_path, FORMS["episodes"].replace("3,4", "NaN,4")) == STEPS[2:]


def test_columns_can_be_named(tmp_path):
    text = table("lot,other,a,b,c", "11122", "31415")
    with pytest.raises(InputError, match="take 3 columns, and 5 columns .*--columns"):
        read(tmp_path, text)
    assert read(tmp_path, text, columns=["a", "b", 4], episode="lot") == STEPS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table("speed,z,thrust"), "'speed' stands in the place of 'height"),
        (table("ep,height,speed,u", "12345"), "no row is followed"),
        (FORMS["episodes"].replace("7,8", "7,8x"), "line 5"),
        ("height,speed\n1,2\n3,4", "a column is missing: the inputs take 1"),
        ("height,speed,u\n1,,2\n3,,4", "'speed' is empty"),
        (table("date,height,speed,u", ["1 Brumaire 2025"] * 5), "the clock reads"),
    ],
)
def test_what_cannot_be_read_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("header", ["done", "episode"])
def test_episodes_that_lack_the_step_that_ended_them_are_noticed(tmp_path, header):
    def text(last, lengths=(3, 5, 2, 4, 3)):
        rows = [
            f"{episode if header == 'episode' else left == 0},{'0.5,0,1' if left else last}"
            for episode, length in enumerate(lengths)
            for left in reversed(range(length))
        ]
        return "\n".join([f"{header},height,speed,u", *rows])

    # The last episode was only stopped with the log.
    with pytest.warns(UserWarning, match="3 episodes stop early"):
        read(tmp_path, text("0.9,0,1"))
    # No input was applied, the task had failed, or the time was up.
    for whole in (text("0.9,0,"), text("1.1,0,1"), text("0.9,0,1", [3, 3, 3, 3])):
        read(tmp_path, whole)


def test_a_disturbance_does_not_pass_for_noise():
    system = System([[0]], [[1]], Box([-1], [1]), disturbance=Box([-0.25], [0.25]))
    log = Log([0, 0], [1, -1], [0.75, -1.125])
    with pytest.raises(InputError, match="disturbance must give"):
        SampleTable.from_log(log, system)
    assert SampleTable.from_log(log, system, disturbance=[-0.25]).rows.tolist() == [[0], [0.125]]


def test_residuals_at_known_parameters():
    log = Log(*np.split(np.array(STEPS), [2, 3], axis=1))
    assert SampleTable.from_log(log, SYSTEM, {"b": 2}).rows.tolist() == [[1.5, 1], [2, 4], [2, -9]]
    with pytest.raises(InputError, match="must give b"):
        SampleTable.from_log(log, SYSTEM, {})
