"""Model predictive control of the nominal plant: a common design that carries no guarantee."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from safe_envs.model.problem import Problem
from safe_envs.model.region import convex_cover
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Bools, Floats, Ints

_DEVIATIONS = 3.0  # Constraints back off by this many standard deviations of one step's noise,
_BACK_OFF = 0.02  # plus this share of the domain's radius.
_STATE_WEIGHT = 2e4  # Stiff enough that a plan gives way by less than the back-off.
_INPUT_WEIGHT = 1e5
_REGULARISATION = 0.02  # Makes the optimum unique where the running cost is linear or absent.
_UNKNOWNS = {"reach": 40, "safety": 20}  # Sets how far ahead the plan looks.
_MOST_GROWTH = 100.0  # An unstable plant's window is cut short, to keep the program well scaled.
_FURTHEST = 1e4  # States further out, in radii of the domain, are planned for as if they were here.
_NEWTON_STEPS = 120


class NominalMpc:
    """Minimises the running cost over a window, with soft constraints, as if the model were exact.

    The plan stays in the safe set and ends in the goal nearest to the starts. To stay convex it
    keeps to one side of each obstacle: of those where the goal lies, the best for the starts. A
    formula plant is linearised once, in that goal or else among the starts.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        unknowns = _UNKNOWNS["reach" if problem.task.goal else "safety"]
        self._window = max(unknowns // problem.system.input_dimension, 3)
        A = _nominal_model(problem)[0]
        growth = np.abs(np.linalg.eigvals(A)).max()
        if growth > 1:
            self._window = min(self._window, max(int(np.log(_MOST_GROWTH) / np.log(growth)), 1))
        self._programs: dict[int, Program] = {}
        self._guesses = np.zeros((0, 0))  # Each row's last plan, a step on. They only save time.

    def __call__(self, states: Floats, steps: Ints, guard: Any = None) -> Floats:
        problem = self._problem
        actions = np.zeros((len(states), problem.system.input_dimension))
        # A reading within a goal may not end the task.
        is_over = problem.as_seen.task.outcome(states, steps)[0] | (steps >= problem.task.horizon)
        live = ~(is_over | (problem.task.outcome(states, steps)[1] & (problem.sensor is None)))
        centre, reach = problem.domain.centre, _FURTHEST * problem.domain.radius
        states = np.clip(states, centre - reach, centre + reach)
        windows = np.minimum(problem.task.horizon - steps, self._window)
        width = actions.shape[1]
        if len(self._guesses) != len(states):
            self._guesses = np.full((len(states), self._window * width), np.nan)
        self._guesses[steps == 0] = np.nan
        for window in np.unique(windows[live]).tolist():
            if window not in self._programs:
                self._programs[window] = plan(problem, window)
            rows = live & (windows == window)
            guesses = self._guesses[rows, : window * width]
            plans = self._programs[window].solve(states[rows], guesses)
            actions[rows] = plans[:, :width]
            self._guesses[rows, : window * width] = np.hstack([plans[:, width:], plans[:, -width:]])
        box = problem.system.inputs.bounding_box
        return problem.system.inputs.nearest(box.nearest(box.centre + box.radius * actions))


class Program:
    """Minimise over z: `Σ (curvature z² / 2 + slope z) + ‖(G z + H x - h)₊‖² / 2`.

    Monte Carlo needs it solved some 10⁵ times, and cvxpy takes milliseconds a call. So Newton's
    method, which ends at the exact optimum of such a function, goes first on the whole batch.
    cvxpy solves the rows that it leaves unsettled.
    """

    def __init__(self, curvature: Floats, slope: Floats, G: Floats, H: Floats, h: Floats) -> None:
        self.curvature, self.slope, self.G, self.H, self.h = curvature, slope, G, H, h

    def solve(self, states: Floats, guesses: Floats | float = np.nan) -> Floats:
        """The optimum for each state. The search starts from `guesses`, where they are not NaN."""
        size, free = max(2**20 // self.G.size, 1), -self.slope / self.curvature
        starts = np.where(np.isnan(guesses), np.clip(free, -1.001, 1.001), guesses)
        starts = np.broadcast_to(starts, (len(states), len(free)))
        spans = [slice(first, first + size) for first in range(0, len(states), size)]
        parts = [self._newton(states[span], starts[span].copy()) for span in spans]
        plans, settled = map(np.concatenate, zip(*parts, strict=True))
        for row in np.flatnonzero(~settled):
            exact = self.solve_one(states[row])
            plans[row] = plans[row] if exact is None else exact
        return np.asarray(np.nan_to_num(plans))

    def solve_one(self, state: Floats) -> Floats | None:
        """The optimum according to cvxpy, or None if its solver fails."""
        import cvxpy

        program, start, z = self._model
        start.value = state
        try:
            program.solve(solver=cvxpy.CLARABEL)
        except cvxpy.SolverError:
            return None
        return None if z.value is None else np.array(z.value)

    @cached_property
    def _model(self) -> tuple[Any, Any, Any]:
        import cvxpy

        z, start = cvxpy.Variable(len(self.slope)), cvxpy.Parameter(self.H.shape[1])
        excess = cvxpy.Variable(len(self.h))
        cost = self.curvature @ cvxpy.square(z) / 2 + self.slope @ z + cvxpy.sum_squares(excess) / 2
        constraint = excess >= self.G @ z + self.H @ start - self.h
        return cvxpy.Problem(cvxpy.Minimize(cost), [constraint]), start, z

    def _newton(self, states: Floats, plans: Floats) -> tuple[Floats, Bools]:
        shifts = states @ self.H.T - self.h
        settled = np.zeros(len(states), dtype=np.bool_)
        for _ in range(_NEWTON_STEPS):
            rows = np.flatnonzero(~settled)
            if not len(rows):
                break
            z = plans[rows]
            excess = z @ self.G.T + shifts[rows]
            active = excess > 0
            own = self.curvature * z + self.slope
            gradient = own + (excess * active) @ self.G
            try:
                move = -np.linalg.solve(self._hessians(active), gradient[:, :, None])[:, :, 0]
            except np.linalg.LinAlgError:
                break
            change = move @ self.G.T
            settled[rows] = done = ((excess + change > 0) == active).all(axis=1)
            lengths, on = np.ones(len(rows)), ~done
            first, second = (own * move).sum(axis=1), np.square(move) @ self.curvature
            lengths[on] = _line_search(excess[on], change[on], first[on], second[on])
            plans[rows] = z + lengths[:, None] * move
        return plans, settled

    def _hessians(self, active: Bools) -> Floats:
        used = active.any(axis=0)
        G, size = self.G[used], len(self.slope)
        if len(active) > size:
            squares = (G[:, :, None] * G[:, None]).reshape(len(G), size * size)
            hessians = (active[:, used].astype(np.float64) @ squares).reshape(-1, size, size)
        else:
            hessians = (G.T * active[:, None, used]) @ G
        hessians[:, np.arange(size), np.arange(size)] += self.curvature
        return np.asarray(hessians)


def _line_search(excess: Floats, change: Floats, first: Floats, second: Floats) -> Floats:
    """Nearly the best length in [0, 1]: Newton's method on the derivative, kept in a bracket."""
    low, high, length = np.zeros(len(first)), np.ones(len(first)), np.ones(len(first))
    for _ in range(5):
        moved = excess + length[:, None] * change
        counted = change * (moved > 0)
        slope = first + second * length + np.einsum("bc,bc->b", counted, moved)
        low, high = np.where(slope < 0, length, low), np.where(slope < 0, high, length)
        guess = length - slope / (second + np.einsum("bc,bc->b", counted, counted) + 1e-300)
        length = np.where((low <= guess) & (guess <= high), guess, (low + high) / 2)
    return length


def plan(problem: Problem, window: int) -> Program:
    """The program over `window` actions, each scaled to [-1, 1]."""
    system, box = problem.system, problem.system.inputs.bounding_box
    states, inputs = system.state_dimension, system.input_dimension
    A, B, offset = _nominal_model(problem)
    noise = problem.noise.sample(np.random.default_rng(0), 2000)
    drift = offset + B @ box.centre + system.disturbance.centre + noise.mean(axis=0)

    def backed_off(normals: Floats, offsets: Floats) -> tuple[Floats, Floats]:
        scale = np.abs(normals) @ problem.domain.radius
        margin = _DEVIATIONS * (noise @ normals.T).std(axis=0) + _BACK_OFF * scale
        weight = np.sqrt(_STATE_WEIGHT) / scale
        return normals * weight[:, None], (offsets - margin) * weight

    along, at_end = (backed_off(*faces) for faces in _faces(problem))
    normals, offsets = system.inputs.halfspaces
    weight = np.sqrt(_INPUT_WEIGHT) / np.maximum(np.abs(normals) @ box.radius, 1e-9)
    unknowns = window * inputs
    # Each row acts on [z | x | 1], and should be at most 0.
    limits = np.kron(np.eye(window), normals * box.radius * weight[:, None])
    room = np.tile((offsets - normals @ box.centre) * weight, window)
    rows = [np.column_stack([limits, np.zeros((len(room), states)), -room])]
    predicted = np.eye(states, unknowns + states + 1, unknowns)
    for step in range(window):
        predicted = A @ predicted
        predicted[:, step * inputs : (step + 1) * inputs] += B * box.radius
        predicted[:, -1] += drift
        for normals, offsets in [along, at_end] if step == window - 1 else [along]:
            rows.append(normals @ predicted)
            rows[-1][:, -1] -= offsets
    table = np.vstack(rows)
    curvature, slope = (np.tile(each, window) for each in _cost(problem))
    return Program(curvature, slope, table[:, :unknowns], table[:, unknowns:-1], -table[:, -1])


def _nominal_model(problem: Problem) -> tuple[Floats, Floats, Floats]:
    """`(A, B, offset)`: for formulas, of their tangent where the plan is to end."""
    system, state = problem.system, _aim(problem)[1]
    return system.split(
        system.plant.linearised(state, system.inputs.centre, system.nominal_coefficients)
    )


def _aim(problem: Problem) -> tuple[Box | None, Floats]:
    """The goal nearest to the starts and its middle or, with no goal, the middle of the starts."""
    task, domain, start = problem.task, problem.domain, problem.task.initial.centre
    if not task.goal:
        return None, start
    goal = min(
        task.goal_boxes, key=lambda g: np.abs((g.nearest(start) - start) / domain.radius).sum()
    )
    return goal, Box(domain.nearest(goal.low), domain.nearest(goal.high)).centre


def _cost(problem: Problem) -> tuple[Floats, Floats]:
    """The running cost's curvature and slope in each action, scaled to span 1 for each."""
    box = problem.system.inputs.bounding_box
    steps = np.diag(box.radius)
    below, above = (problem.running_cost(box.centre + sign * steps) for sign in (-1, 1))
    middle = problem.running_cost(box.centre[None])
    scale = 2 * problem.task.horizon * box.dimension
    return scale * (above + below - 2 * middle) + _REGULARISATION, scale * (above - below) / 2


def _faces(problem: Problem) -> tuple[tuple[Floats, Floats], tuple[Floats, Floats]]:
    """Half-spaces for every predicted state, and those for the last one alone."""
    task, domain = problem.task, problem.domain
    goal, anchor = _aim(problem)
    at_end = goal.halfspaces if goal else (np.zeros((0, len(anchor))), np.zeros(0))
    normals, offsets = convex_cover(task.safe).halfspaces
    for obstacle in map(convex_cover, task.obstacles):
        sides, limits = obstacle.halfspaces
        if len(sides):
            clearance = (sides @ task.initial.centre - limits) / (np.abs(sides) @ domain.radius)
            side = np.lexsort((clearance, sides @ anchor >= limits))[-1]
            normals, offsets = np.vstack([normals, -sides[side]]), np.append(offsets, -limits[side])
    return (normals, offsets), at_end
