"""Planners with nothing tuned, for checking plans that are given."""

import numpy as np

from shield.methods.flowpipe.design import Design
from shield.methods.flowpipe.equilibria import Equilibria
from shield.methods.flowpipe.given import Checker
from shield.methods.flowpipe.model import Model
from shield.methods.flowpipe.noise import gaussian_rungs


def checker_for(problem, gain=0.0, pieces=1):
    """Gain 0 is `gain`. The checker keeps the box of each lag."""
    model = Model.of(problem, gaussian_rungs(problem, problem.noise))
    splits, size = (pieces,) * model.constants, model.n + model.m
    design = Design(Equilibria(model, np.zeros((0, size))), np.zeros(size), splits, splits)
    planner = design.planner([], design.resting(np.zeros(0), 0))
    planner.pipe.gains[0] = gain
    planner = planner._replace(
        pipe=planner.pipe._replace(dynamics=planner.pipe.dynamics._replace(period=1))
    )
    return Checker(problem, planner, outlines=True), model


def boxes_along(checker, plan, centre, radius, rung=0):
    """From a box, for as long as the plan passes; and whether it does to the end."""
    centre, radius = np.array(centre, dtype=float), np.array(radius, dtype=float)
    checker.start_from(centre, len(centre) * np.diag(radius**2), radius)
    checker.scratch.boxes[...] = np.nan
    passes = checker.check(np.array(plan, dtype=float), -1, rung).last >= 0
    boxes = checker.scratch.boxes
    return boxes[~np.isnan(boxes[:, 0, 0])].copy(), passes
