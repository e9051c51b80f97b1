"""Choosing the feedback, the pieces and the controllers that find plans from the most states.

No proof rests on this file. Its work is counted, not timed, so that a problem always gets the same
result. Steering is tuned on nominal rollouts, which are cheap, and the rest on the check itself.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from safe_envs.support.arrays import Floats
from shield.core.batch import Batch
from shield.core.evolution import WIDEST_WEIGHT, minimised
from shield.core.lattice import input_lattice
from shield.core.regulator import Regulator, spaced_responses
from shield.core.work import tracked
from shield.methods.flowpipe.design import Controller, Design, open_loop
from shield.methods.flowpipe.equilibria import Equilibria
from shield.methods.flowpipe.model import MOST_PIECES, Model
from shield.methods.flowpipe.planner import Planner
from shield.plans.backup import NO_PLAN, NO_REST, BackupPlans
from shield.plans.decisions import SEARCH
from shield.plans.planner import first_lags

_OPERATIONS = 1.5e9  # For each stage of the tuning, roughly.
_MOST_EQUILIBRIA, _MOST_CONTROLLERS = 160, 6
_STATES, _STARTS, _START_WEIGHT = 240, 12, 0.3
_LEAST_GAIN = 0.004  # The share of the states that one more controller must add.
_HASTE = 0.025  # What a plan loses of its merit when its work doubles.
_QUICK = 32  # Lags, times pieces, that count as no work.
_LEAST_BUDGET, _MOSTLY_RESTING = 64, 0.8
_NOMINAL_INPUTS, _NOMINAL_RADIUS = 0.9, 0.3  # Nominal rollouts leave room for the sets.
_LASTING_PUSH = 0.03  # As a share of the inputs. It stands for the remainders.


class _Regulation(NamedTuple):
    """LQR about the nearest equilibrium."""

    log_weights: Floats
    pull: float
    foresight: float  # From the nearest by distance, 0, to the nearest by cost to go, 1.


def tuned_planner(
    model: Model, routes: list[Controller], effort: float = 1.0
) -> tuple[Planner, Design]:
    """With proven resting sets. `routes` are tried too, and `effort` scales the work."""
    equilibria = Equilibria.of(model, int(_MOST_EQUILIBRIA * min(4 * effort, 1)))
    tuner = _Tuner(equilibria, effort)
    design = tuner.first_design()
    others = [*routes, *_simple_controllers(equilibria)]
    shortlist = tuner.shortlist(design, others)
    design = tuner.improved(design, shortlist[:2])
    given = others[: len(routes) + 2 * len(model.problem.backup_tapes)]
    return tuner.finished(design, shortlist, given), design


def _simple_controllers(equilibria: Equilibria) -> list[Controller]:
    """The user's, without feedback and with the equilibria's; then constant inputs."""
    model, points = equilibria.model, equilibria.points
    backups, none = (
        range(len(model.problem.backup_tapes)),
        np.zeros((len(points), model.m, model.n)),
    )
    norm = np.diag(1 / model.scale[: model.n])
    found = [open_loop(model, np.zeros(model.m), backup) for backup in backups]
    found += [Controller(points, none, norm, backup=backup) for backup in backups if len(points)]
    return found + [
        open_loop(model, each) for each in input_lattice(model.problem.system.inputs, 9)
    ]


class _Tuner:
    def __init__(self, equilibria: Equilibria, effort: float) -> None:
        model, self._equilibria, self._effort = equilibria.model, equilibria, effort
        self._model, self._rng, self._rung = (
            model,
            np.random.default_rng(1),
            len(model.noise.bounds) - 1,
        )
        self._radius = 0.0  # Of the middle resting set.
        self._work = effort * _OPERATIONS / model.lag_work
        task, domain = model.problem.task, model.problem.domain
        spread = domain.sample(self._rng, int(_STATES * max(effort, 0.1)))
        # In many dimensions hardly any uniform state has a plan, so some lie nearer the start.
        shrink = np.minimum(self._rng.uniform(0.3, 1 + 24 / domain.dimension, len(spread)), 1.0)
        spread = task.initial.centre + shrink[:, None] * (spread - task.initial.centre)
        starts = np.vstack([task.initial.centre, task.initial.sample_corners(self._rng, _STARTS)])
        states = np.vstack([starts, spread])
        weights = np.repeat(
            [_START_WEIGHT / len(starts), 1 / len(spread)], [len(starts), len(spread)]
        )
        # Mixed, so that any first few of them are a fair sample.
        order = np.append(0, 1 + self._rng.permutation(len(states) - 1))
        order = order[~np.logical_or(*task.outcome(states[order], 0))]
        self._states, self._weights = states[order], weights[order]

    def first_design(self) -> Design:
        """Tuned on the linearised plant, with pieces enough for a resting set if any are. Where the
        noise leaves none at the top rung, all tuning is done at a lower one."""
        model, size = self._model, len(self._model.scale)
        design = Design(self._equilibria, np.zeros(size), *[(1,) * model.constants] * 2)
        if not len(self._equilibria.points):
            return design
        middle, top = self._equilibria.first(1), self._rung
        for self._rung in sorted(
            {top, min(int(np.searchsorted(model.noise.bounds, 0.99)), top), 0}
        )[::-1]:
            weights = _calm_weights(middle, self._rung, self._effort)
            if model.limits.must_reach:
                return replace(design, log_weights=weights)
            tried = [
                self._with_finer_rests(Design(middle, each, design.splits, design.splits))
                for each in (weights, 0 * weights)
            ]
            best, self._radius = max(
                tried,
                key=lambda pair: pair[1] / abs(np.linalg.det(pair[0].norms[0])) ** (1 / model.n),
            )
            if self._radius:
                return replace(best, equilibria=self._equilibria, splits=best.resting_splits)
        self._rung = top
        return replace(design, log_weights=weights)

    def _with_finer_rests(self, design: Design) -> tuple[Design, float]:
        """Pieces are added for as long as they make the middle resting set clearly larger."""
        radius = design.proven_radii(1, self._rung, self._work / 8)[0]
        while design.splits:
            counts = np.array(design.resting_splits)
            steps = np.eye(len(counts)) if radius else np.ones((1, len(counts)))
            finer = [tuple(np.ceil(counts * 1.4**step).astype(int).tolist()) for step in steps]
            trials = [
                replace(design, resting_splits=each)
                for each in finer
                if np.prod(each) <= MOST_PIECES
            ]
            radii = [
                each.proven_radii(1, self._rung, self._work / 8, 2 * radius or 0.5)[0]
                for each in trials
            ]
            if not trials or max(radii) < 1.1 * radius:
                break
            design, radius = trials[int(np.argmax(radii))], max(radii)
        return design, radius

    def shortlist(self, design: Design, others: list[Controller]) -> list[Controller]:
        """The controllers that do best on nominal rollouts; each adds most to those before it."""
        model, equilibria = self._model, self._equilibria
        single = design.with_splits((1,) * model.constants)
        resting = single.resting(np.full(len(single.norms), _NOMINAL_RADIUS), self._rung)
        limits, centre = model.inputs.limits, model.inputs.rows @ model.inputs.centre
        room = model.inputs._replace(limits=centre + _NOMINAL_INPUTS * (limits - centre))
        is_uncertain = len(model.uncertain) or model.noise.shapes.any()
        pool, merits, regulations = list[Controller](), list[Floats](), list[_Regulation | None]()
        count = self._affordable(self._work / 60, single)

        def add(controller: Controller, regulation: _Regulation | None = None) -> None:
            planner = single.planner([controller], resting)._replace(is_nominal=True)
            if is_uncertain:
                planner = planner._replace(pipe=planner.pipe._replace(inputs=room))
            pool.append(controller)
            merits.append(self._merits(planner, count, 2 * _HASTE)[0])
            regulations.append(regulation)

        for controller in others:
            add(controller)
        seeds = [
            _Regulation(each, 1.0, 0.5) for each in (design.log_weights, 0 * design.log_weights)
        ]
        rounds = (0.0, 2.5, 1.5, 1.0, 0.7) if len(equilibria.points) else ()
        for spread in tracked(rounds, "tuning the controllers"):
            for index in range(int(26 * min(3 * self._effort, 1)) + 1 if spread else len(seeds)):
                changed = self._changed(seeds[index % len(seeds)], spread)
                add(_regulating(equilibria, changed), changed)
            best = [regulations[index] for index in self._greedy(merits, _MOST_CONTROLLERS, 0.0)]
            seeds = [each for each in best if each and spread] or seeds
        chosen = self._greedy(merits, _MOST_CONTROLLERS, 0.0)
        # The sets may favour a gentler one, so the runners-up are kept too.
        for index in chosen:
            merits[index] = 0 * merits[index]
        chosen += self._greedy(merits, _MOST_CONTROLLERS // 2, 0.0)
        return [pool[index] for index in dict.fromkeys(chosen)]

    def improved(self, design: Design, controllers: list[Controller]) -> Design:
        """The pieces and the feedback in turn. Only the middle resting set is proven meanwhile, and
        the others are taken to be as large."""
        spent, count = 0, self._affordable(self._work / 24, design)
        radii = {design.log_weights.tobytes(): self._radius}

        def cost(trial: Design) -> float:
            nonlocal spent
            if spent > self._work:
                return np.inf
            if (key := trial.log_weights.tobytes()) not in radii:
                radii[key] = trial.proven_radii(
                    1, self._rung, self._work / 8, 1.4 * self._radius
                ).sum()
            resting = trial.resting(np.full(len(trial.norms), radii[key]), self._rung)
            planner = trial.planner(controllers, resting)
            if radii[key]:
                planner = planner._replace(
                    longest=min(max(2 * design.decay[1], 64), planner.longest)
                )
            merits, _, work = self._merits(planner, count, _HASTE)
            spent += work
            return -float(merits @ self._weights[:count])

        def cost_with(trial: Design, log_weights: Floats) -> float:
            return cost(replace(trial, log_weights=log_weights))

        # Too few pieces may give no plan at all, from where no small change would help.
        least, finest = np.inf, np.array(design.resting_splits)
        for counts in np.unique(np.ceil(np.outer([0.2, 0.4, 0.6, 0.8], finest)), axis=0):
            trial, spent = design.with_splits(tuple(counts.astype(int).tolist())), 0
            if (own := cost(trial)) <= least:
                least, design = own, trial
        for spread in tracked((1.0, 0.6, 0.0), "tuning the feedback"):
            while trials := _with_other_splits(design):
                better = next(((c, t) for t in trials if (c := cost(t)) < least), None)
                if not better:
                    break
                least, design = better
            if len(design.gains) and spread:
                evaluations = int(20 * min(2 * self._effort, 1))
                weights = minimised(
                    partial(cost_with, design), design.log_weights, evaluations, spread
                )
                design, spent = replace(design, log_weights=weights), 0
                least, self._radius = cost(design), radii.get(weights.tobytes(), self._radius)
        return design

    def finished(self, design: Design, pool: list[Controller], always: list[Controller]) -> Planner:
        radii = design.proven_radii(
            len(design.norms), self._rung, 2 * self._work, 1.4 * self._radius or 1.0
        )
        resting, pieces = design.resting(radii, self._rung), int(np.prod(design.splits))
        pool = [*always, *(each for each in pool if not any(each is other for other in always))]
        if len(nodes := design.roomy_equilibria(resting, self._rung)):
            pool = [each._replace(nodes=nodes) if each.tracking is None else each for each in pool]
        count = self._affordable(2 * self._work / len(pool), design)
        longest = self._longest(design.planner(pool[: len(always) + 2], resting), count)
        planners = [design.planner([each], resting)._replace(longest=longest) for each in pool]
        merits = [self._merits(each, count, 2 * _HASTE)[0] for each in planners]
        chosen = self._greedy(merits, _MOST_CONTROLLERS, _LEAST_GAIN)
        planner = design.planner([pool[index] for index in chosen], resting)._replace(
            longest=longest
        )
        lasts = self._merits(planner, count, 0.0)[1].last
        typical = np.quantile(lasts[lasts != NO_PLAN], 0.6) if (lasts != NO_PLAN).any() else longest
        return planner._replace(budget=max(int(pieces * typical), _LEAST_BUDGET))

    def _longest(self, planner: Planner, count: int) -> int:
        """If most plans come to rest, one that has not by this lag is unlikely to, and dear."""
        kept = self._merits(planner, count, 0.0)[1]
        lasts = kept.last[(kept.last != NO_PLAN) & (kept.rest != NO_REST)]
        if len(lasts) <= _MOSTLY_RESTING * np.count_nonzero(kept.last != NO_PLAN):
            return planner.longest
        return min(max(int(2 * np.quantile(lasts, 0.9)), 64), planner.longest)

    def _affordable(self, work: float, design: Design) -> int:
        """How many states to try."""
        each = max(design.decay[1] * int(np.prod(design.splits)), 1)
        return int(np.clip(work / each, min(40, len(self._states)), len(self._states)))

    def _merits(
        self, planner: Planner, count: int, haste: float
    ) -> tuple[Floats, BackupPlans, int]:
        """For the first states, 0 with no plan, and else near 1; their plans; and the work."""
        batch, kept = (
            Batch.at(self._model.problem, self._states[:count], 0),
            first_lags(planner, count),
        )
        kept.rung[:], scratch = self._rung, planner.scratch()
        planner.kernel(planner, scratch, kept, batch, np.arange(count), SEARCH)
        work = np.maximum(kept.last, 0) * len(planner.pipe.dynamics.pieces)
        merits = np.where(kept.last == NO_PLAN, 0.0, 1 - haste * np.log2(1 + work / _QUICK))
        return merits, kept, int(scratch.work[1])

    def _greedy(self, merits: list[Floats], most: int, least_gain: float) -> list[int]:
        table, chosen = np.array(merits), list[int]()
        best, weights = np.zeros(table.shape[1]), self._weights[: table.shape[1]]
        while len(chosen) < most:
            gains = np.maximum(table - best, 0.0) @ weights
            if chosen and gains.max() <= least_gain * weights.sum():
                break
            chosen.append(int(gains.argmax()))
            best = np.maximum(best, table[chosen[-1]])
        return chosen

    def _changed(self, regulation: _Regulation, spread: float) -> _Regulation:
        rng, n = self._rng, self._model.n
        weights = regulation.log_weights + spread * rng.standard_normal(len(regulation.log_weights))
        weights[n:] += 0.7 * spread * rng.normal()
        shares = np.clip(regulation[1:] + 0.2 * spread * rng.standard_normal(2), 0, 1)
        return _Regulation(np.clip(weights, -WIDEST_WEIGHT, WIDEST_WEIGHT), *shares)


def _regulating(equilibria: Equilibria, regulation: _Regulation) -> Controller:
    gains, costs = map(np.nan_to_num, equilibria.regulator.solve(regulation.log_weights))
    values, axes = np.linalg.eigh(costs[0].clip(-1e100, 1e100))
    roots = np.maximum(values / max(values[-1], 1e-100), 1e-12) ** (regulation.foresight / 2)
    norm = (axes * roots).T / equilibria.model.scale[: len(values)]
    return Controller(equilibria.points, gains.clip(-1e100, 1e100), norm, pull=regulation.pull)


def _with_other_splits(design: Design) -> list[Design]:
    """Coarser ones first."""
    counts, units = np.array(design.splits), np.eye(len(design.splits))
    coarser, finer = np.floor(counts / 1.4**units), np.ceil(counts * 1.4**units)
    usable = [each for each in (*coarser, *finer) if 1 <= each.prod() <= MOST_PIECES]
    return [design.with_splits(tuple(each.astype(int).tolist())) for each in usable]


def _calm_weights(middle: Equilibria, rung: int, effort: float) -> Floats:
    """LQR weights under which the linearised plant's sets take the least of any range."""
    model, point, (A, B) = middle.model, middle.points[0], (each[0] for each in middle.slopes)
    n, scale, horizon = model.n, model.scale, model.problem.task.horizon
    regulator, centre = Regulator.of(model.problem, A, B), model.ranges.mean(axis=0)
    corners = centre + np.diag(model.ranges[1] - centre)
    shifts = np.nan_to_num(model.step(np.tile(point, (len(corners), 1)), corners) - point[:n]).T
    lasting = np.hstack([shifts[:, : model.constants], _LASTING_PUSH * B * scale[n:]])
    rounded = B * model.inputs.rounding
    switching = np.hstack([shifts[:, model.constants :], np.diag(model.pushes[1][rung]), rounded])

    def usage(log_weights: Floats) -> float:
        gain = regulator.gain(log_weights)
        rows = (
            np.vstack([np.eye(n), gain])
            / np.append(scale[:n], scale[n:] + model.inputs.rounding)[:, None]
        )
        responses, spans = spaced_responses(rows, A + B @ gain, horizon)
        shares = np.sqrt(spans @ (responses @ model.noise.shapes[rung] * responses).sum(axis=2))
        shares += (
            abs((spans[:, None, None] * (responses @ lasting)).cumsum(axis=0))
            .max(axis=0)
            .sum(axis=1)
        )
        shares += spans @ abs(responses @ switching).sum(axis=2)
        return float(np.linalg.norm(shares, 4)) + 2e-4 * float(log_weights @ log_weights)

    size = len(scale)
    return minimised(
        usage, np.zeros(size), int(min(40 * size, 400, 1e7 / size**3) * max(effort, 0.25)), 1.5
    )
