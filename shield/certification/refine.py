"""Working towards a target bound on the start box, within a budget.

Every set of samples that may be tried gets its share of the risk beforehand. Grids cost no risk
with `setvalued`, since its confidence is about the noise alone.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from dataclasses import replace

from safe_envs.model.noise import Gaussian
from safe_envs.support.errors import InputError
from shield.certification.diagnosis import Progress, diagnose
from shield.core.grid import Grid
from shield.core.noise_source import BYTES_PER_NUMBER, unseen_loss
from shield.core.request import Attempt, Request, solve_once
from shield.core.work import OutOfTime, time_limit
from shield.methods.setvalued.sampled import Sampled
from shield.methods.setvalued.solver import checked_cells, memory_needed, solve_on
from shield.methods.setvalued.splitting import finer_grid

_SEARCH_SHARE = 0.55  # Of the time; the rest is kept for finding what holds the bound back.
_MOST_NUMBERS = 10_000_000  # In one set of samples.
_INTERVAL_ATTEMPTS, _INTERVAL_GROWTH, _BYTES_PER_TRANSITION = 6, 1.4, 100


def refine(method: str, request: Request) -> Attempt:
    """The best attempt found, with notes on the search."""
    began, progress = time.monotonic(), Progress()
    search = {"setvalued": _on_grids, "interval": _on_partitions, "tube": _on_samples}[method]
    attempts = search(request, progress)
    best, count = next(attempts), 1
    remaining = _SEARCH_SHARE * request.seconds - (time.monotonic() - began)
    try:
        with time_limit(remaining):
            while best.start < (request.target or 0):
                if time.monotonic() - began > _SEARCH_SHARE * request.seconds:
                    raise OutOfTime
                best = max(best, next(attempts), key=lambda each: (each.start, each.proof.mean()))
                count += 1
    except OutOfTime:
        progress.stopped_by = "the time limit"
    except InputError as error:
        progress.stopped_by = f"a limit ({error})"
    except StopIteration:
        pass
    notes: dict[str, object] = {"attempts": count}
    if best.start < (request.target or 0):
        with time_limit(request.seconds - (time.monotonic() - began)):
            notes |= diagnose(request, best, progress)
    return replace(best, notes={"refinement": notes})


def _more_samples(request: Request, count: int | str) -> int | None:
    """The size of the set of samples to try after one of `count`, if one can be drawn."""
    if isinstance(count, str) or request.supply.origin is None:
        return None
    numbers = min(_MOST_NUMBERS, request.memory / BYTES_PER_NUMBER)
    most = int(numbers / request.problem.system.state_dimension)
    return min(10 * count, most) if 2 * count <= most else None


def _ladder(request: Request) -> Iterator[Request]:
    """The request on ever more samples, where they can be drawn."""
    count, larger = request.supply.count, []
    while following := _more_samples(request, count):
        larger.append(count := following)
    share = request.risk / (1 + len(larger))
    yield replace(request, risk=share)
    for size in larger:
        yield replace(request, risk=share, supply=request.supply.redrawn(size))


def _on_samples(request: Request, progress: Progress) -> Iterator[Attempt]:
    progress.grid_room = 0.0
    previous = None
    for progress.last in _ladder(request):
        attempt = solve_once("tube", progress.last)
        yield attempt
        if (
            previous
            and attempt.start > 0
            and attempt.start - previous.start < _gap(request, attempt) / 3
        ):
            return
        previous = attempt


def _on_partitions(request: Request, progress: Progress) -> Iterator[Attempt]:
    """A fixed series, since the interval method's confidence is for one partition."""
    share = replace(request, risk=request.risk / _INTERVAL_ATTEMPTS)
    progress.last, count = share, request.supply.count
    previous = solve_once("interval", share)
    yield previous
    first = previous.proof.details()["cells"]
    for index in range(1, _INTERVAL_ATTEMPTS):
        cells = [math.ceil(each * _INTERVAL_GROWTH**index) for each in first]
        # Transitions, which dominate, grow with the square of the cells.
        growth = _INTERVAL_GROWTH ** (2 * len(cells))
        sizes = previous.proof.details()
        stored = sizes["transitions"] * sizes["actions"] / max(sizes["pairs"], 1)
        _require_within(request, _BYTES_PER_TRANSITION * growth * stored)
        supply = request.supply
        if isinstance(count, int) and supply.origin is not None:
            supply = supply.redrawn(count * 2**index)
        progress.last = replace(share, cells=cells, supply=supply)
        attempt = solve_once("interval", progress.last)
        progress.note_finer_grid(previous, attempt, previous.proof.mean(), attempt.proof.mean())
        yield (previous := attempt)


def _on_grids(request: Request, progress: Progress) -> Iterator[Attempt]:
    problem, rungs = request.problem, _ladder(request)
    grid = Grid.uniform(problem, checked_cells(problem, request.cells))
    _require_within(request, memory_needed(problem, grid.cells))
    for progress.last in rungs:
        rung, evidence = progress.last, progress.last.supply.evidence
        noise = evidence if isinstance(evidence, Gaussian) else Sampled(evidence, rung.risk)
        proof = solve_on(problem, grid, noise)
        yield (attempt := Attempt(proof, rung.supply.count))
        if _lacks_samples(rung):
            continue
        weak_rounds = 0
        while weak_rounds < 2:
            finer = finer_grid(proof, noise)
            _require_within(request, memory_needed(problem, finer.cells))
            before, coverage = attempt, proof.coverage()
            grid, proof = finer, solve_on(problem, finer, noise)
            attempt = Attempt(proof, rung.supply.count)
            room = progress.note_finer_grid(before, attempt, coverage, proof.coverage())
            weak_rounds = weak_rounds + 1 if room < _gap(request, attempt) else 0
            yield attempt


def _lacks_samples(request: Request) -> bool:
    """Whether more samples can be drawn, and unseen noise takes much of what the target allows."""
    count, allowed = request.supply.count, 1 - (request.target or 0)
    if isinstance(count, str) or not _more_samples(request, count):
        return False
    return unseen_loss(request.problem, count, request.risk) > allowed / 3


def _gap(request: Request, attempt: Attempt) -> float:
    return (request.target or 0) - attempt.start


def _require_within(request: Request, needed: float) -> None:
    if needed > request.memory:
        raise InputError(
            f"the grid needs about {needed / 1e6:,.2f} MB, past the memory limit of "
            f"{request.memory / 1e6:,.2f} MB"
        )
