"""V, Q and π, compiled.

V and Q add up the same terms in the same order, and each operation is monotone. Under a plan's
own input, padding puts each term's depth in Q beyond its depth in V. So `Q(x, π(x)) >= V(x)`
holds in floating point, with no tolerance.
"""

from __future__ import annotations

import numpy as np

from safe_envs.support.arrays import Floats, Ints
from shield.core.compiled import inner, kernel
from shield.methods.tube.packing import Dynamics, PackedTubes

# Columns of `layout`, which has a row for each plan.
FIRST_TERM, LENGTH, FIRST_FACE, FACES = range(4)
# The last rows of `terms`. Before them come the n rows of each direction of Q, then of V.
Q_EDGE, V_EDGE, INVERSE_STEP = -3, -2, -1
# The last columns of `faces`, after the normal.
OFFSET, REST = -2, -1


@inner
def _read(tables: Floats, term: int, depth: float) -> float:
    """A tail, `depth` cells below its edge."""
    last = tables.shape[1] - 1
    if depth >= last:
        return tables[term, last]
    if not depth >= 0:
        return 1.0
    cell = int(depth)
    near, far = tables[term, cell], tables[term, cell + 1]
    return max(near + (depth - cell) * (far - near), far)


@inner
def _spans(plan: Ints, left: int) -> tuple[int, int, int, int]:
    """The first deadline term and their number, then the same for first passage."""
    first, length, faces = plan[FIRST_TERM], plan[LENGTH], plan[FACES]
    passages = faces if 0 < left <= length else 0
    return first, min(left, length) * faces, first + (length + left - 1) * faces, passages


@inner
def _bound(
    tubes: PackedTubes, heights: Floats, edge: int, plan: Ints, left: int, best: float
) -> float:
    """One plan's bound from the heights of its terms, or 0 once it cannot pass `best`."""
    first, deadlines, passage, passages = _spans(plan, left)
    _, faces, terms, tables, _, leak = tubes
    bound = 1.0 - left * leak
    for face in range(plan[FACES]):
        loss = max(left - plan[LENGTH], 0) * faces[plan[FIRST_FACE] + face, REST]
        cap = 1.0
        if passages:
            term = passage + face
            depth = (terms[edge, term] - heights[deadlines + face]) * terms[INVERSE_STEP, term]
            cap = _read(tables, term, depth)
        for index in range(face, deadlines, plan[FACES]):
            if loss >= cap:
                break
            term = first + index
            depth = (terms[edge, term] - heights[index]) * terms[INVERSE_STEP, term]
            loss += _read(tables, term, depth)
        bound -= min(loss, cap)
        if bound <= best:
            return 0.0
    return bound


@inner
def _in_region(low: Floats, high: Floats, plan: Ints, faces: Floats) -> bool:
    for face in range(plan[FIRST_FACE], plan[FIRST_FACE] + plan[FACES]):
        height = 0.0
        for axis in range(len(low)):
            height += faces[face, axis] * (high[axis] if faces[face, axis] > 0 else low[axis])
        if not height <= faces[face, OFFSET]:
            return False
    return True


@inner
def _add_highest(heights: Floats, slopes: Floats, low: float, high: float) -> None:
    for index in range(len(heights)):
        heights[index] += max(slopes[index] * low, slopes[index] * high)


@kernel
def box_values(tubes: PackedTubes, lows: Floats, highs: Floats, steps: Ints) -> tuple[Floats, Ints]:
    """A lower bound on V over each box, which is V itself for a point, and the plan behind it."""
    (count, size), (layout, faces, terms, _, horizon, _) = lows.shape, tubes
    values, plans = np.zeros(count), np.zeros(count, dtype=np.int64)
    heights = np.empty(terms.shape[1])
    for row in range(count):
        low, high, left = lows[row], highs[row], horizon - steps[row]
        for index in range(len(layout)):
            plan = layout[index]
            if not _in_region(low, high, plan, faces):
                continue
            first, deadlines, passage, passages = _spans(plan, left)
            heights[: deadlines + passages] = 0.0
            for axis in range(size):
                slopes = terms[size + axis]
                _add_highest(heights[:deadlines], slopes[first:], low[axis], high[axis])
                own = heights[deadlines : deadlines + passages]
                _add_highest(own, slopes[passage:], low[axis], high[axis])
            bound = _bound(tubes, heights, V_EDGE, plan, left, values[row])
            if bound > values[row]:
                values[row], plans[row] = bound, index
    return values, plans


@kernel
def plan_inputs(states: Floats, plans: Ints, laws: Floats, low: Floats, high: Floats) -> Floats:
    """`u0 + F x` within the inputs' box; `laws[plan]` is `[F | u0]`."""
    inputs = np.empty((len(states), len(low)))
    for row in range(len(states)):
        for axis in range(len(low)):
            law = laws[plans[row], axis]
            total = law[-1]
            for column in range(states.shape[1]):
                total += law[column] * states[row, column]
            inputs[row, axis] = min(total, high[axis]) if total >= low[axis] else low[axis]
    return inputs


@inner
def _add_worst(
    heights: Floats, first: int, moves: Floats, moved: Ints, terms: Floats, scratch: Floats
) -> None:
    """Add, for each term from `first` on, the highest `g · successor` that the factors allow."""
    count = len(heights)
    vertex, worst = scratch[0], scratch[1]
    for index in range(count):
        heights[index], vertex[index], worst[index] = 0.0, 0.0, -np.inf
    for entry in range(len(moves)):
        slopes, move = terms[moved[0, entry]][first:], moves[entry]
        for index in range(count):
            vertex[index] += slopes[index] * move
        if moved[1, entry] >= 1:
            for index in range(count):
                worst[index], vertex[index] = max(worst[index], vertex[index]), 0.0
        if moved[1, entry] == 2:
            for index in range(count):
                heights[index], worst[index] = heights[index] + worst[index], -np.inf


@kernel
def q_values(
    tubes: PackedTubes, model: Dynamics, states: Floats, steps: Ints, inputs: Floats, enough: Floats
) -> Floats:
    (layout, _, terms, _, horizon, _), (outer, dynamics, moved) = tubes, model
    (count, size), tries = states.shape, inputs.shape[1]
    values = np.zeros((count, tries))
    heights, scratch = np.empty(terms.shape[1]), np.empty((2, terms.shape[1]))
    drifts, moves = np.empty(len(dynamics)), np.empty(len(dynamics))
    for row in range(count):
        state, left = states[row], horizon - steps[row]
        inside = True
        for axis in range(size):
            inside &= outer[0, axis] <= state[axis] <= outer[1, axis]
        if not inside:
            continue
        for entry in range(len(dynamics)):
            drifts[entry] = dynamics[entry, -1]
            for axis in range(size):
                drifts[entry] += dynamics[entry, axis] * state[axis]
        for attempt in range(tries):
            for entry in range(len(dynamics)):
                moves[entry] = drifts[entry]
                for axis in range(inputs.shape[2]):
                    moves[entry] += dynamics[entry, size + axis] * inputs[row, attempt, axis]
            best = 0.0
            for index in range(len(layout)):
                plan = layout[index]
                first, deadlines, passage, passages = _spans(plan, left)
                _add_worst(heights[:deadlines], first, moves, moved, terms, scratch)
                own = heights[deadlines : deadlines + passages]
                _add_worst(own, passage, moves, moved, terms, scratch)
                best = max(best, _bound(tubes, heights, Q_EDGE, plan, left, best))
            values[row, attempt] = best
            if best >= enough[row]:
                break
    return values
