"""Bounds on the work of the C runtime, counted from its source, function by function.

Each sum, product, comparison, absolute value and conversion of doubles counts as 1.
"""

from __future__ import annotations

from typing import NamedTuple

from shield.export.one_rung import OneRung

_SLOW = 10  # A division, a square root or a floor.
_BISECTIONS = 3


class Work(NamedTuple):
    reset_lags: int
    filter_lags: int
    each_lag: int  # Operations for each lag, on average over any one plan.
    each_call: int  # All other operations.

    @classmethod
    def of(cls, cut: OneRung) -> Work:
        planner, readings = cut.proof.planner, cut.certificate.problem.reading_domain.dimension
        funnel, controllers = planner.funnel, len(planner.controllers.gains)
        (m, n), (channels, rows) = funnel.gain.shape, funnel.weights.shape
        size, entries = n + m, funnel.error_response.shape[1] + channels
        estimated, dimensions = funnel.estimate_errors.shape[2], max(len(planner.roadmap.places), 1)

        applied_for = 2 + 5 * funnel.choices.shape[1]
        faces = (rows - funnel.state_rows) * (7 * m + 16 + _SLOW)
        set_lag, feedback, step_nominal = 2 * m * n, m * (2 * n + 2), n * (2 * size + 1)
        tests = 2 * rows * size + 4 * rows + 2 * len(funnel.faces) + 8 * len(funnel.goals) * n
        locate, one_move = dimensions * (2 * n + 1), 4 * dimensions + 8 + 2 * _SLOW

        # The past is summed once a block, and grows evenly from none to all of the entries.
        past = -(-3 * rows * entries // (2 * funnel.block))
        fill_error_bounds = past + rows * (2 * channels + 3 * estimated + 6)
        way_to_go = locate + 7 * dimensions + 5 + _SLOW
        move_aim = way_to_go + one_move + 3 * size + set_lag
        steer = feedback + faces + m * (6 + applied_for)
        is_at_rest = 2 * n * n + 3 * n + _SLOW + 3 * estimated + 5 * entries + channels + 3
        record = 4 * rows + channels * (2 * rows + 1) + m * (applied_for + 6)
        # At most half of any plan's lags are tested for rest.
        each_lag = fill_error_bounds + move_aim + steer + tests + (is_at_rest + 1) // 2 + set_lag
        each_lag += record + step_nominal

        # A search tries each controller and one plan to track, and a correction two of those.
        # A call may start again, look for a fresh plan if that fails, and then decide.
        searched = controllers + 1
        plans = 2 * searched + 2 * _BISECTIONS
        nodes = len(funnel.resting_points) * (4 * dimensions + 4 + one_move)
        each_plan = locate + nodes + set_lag + 2 * n + 1
        nearest_start = (len(planner.starts.rests) + 1) * (n * (6 + _SLOW) + 1)
        estimate = readings * (4 * n + 6) + n * (16 + 2 * _SLOW)
        look = tests + rows * (3 * estimated + 2) + n
        admit = m * (applied_for + 9) + faces
        each_call = (plans + searched + 1) * each_plan + 3 * nearest_start + 2 * estimate + 3 * look
        each_call += step_nominal + move_aim + feedback + (_BISECTIONS + 2) * (admit + 2) + 2 * m
        each_call += look + rows * (2 * channels + 2) + 2 * (channels + cut.error_memory.size)
        if hazards := cut.proof.problem.task.hazards:
            count, axes = hazards.shape
            meets = 4 * n + 4 + count * (8 * axes + 2)
            lasting = rows * (4 * channels + 16) + channels
            rests = step_nominal + 3 * n + tests + 2 * lasting + meets + is_at_rest + 4
            each_lag += meets + size * (2 * dimensions + 1) + (rests + 1) // 2
            each_call += 2 * look + 5 * meets + count * (count * (3 * axes + 2) + 5 * axes)
            each_call += size * (2 * dimensions + 1)
        lags = planner.longest + 1
        return cls(searched * lags, plans * lags, each_lag, each_call)
