"""Working towards a target bound on the start box, within a budget.

Every set of samples that may be tried gets its share of the risk beforehand.
"""

from __future__ import annotations

import time
from dataclasses import replace

from safe_envs.support.errors import InputError
from shield.certification.diagnosis.target import limit_on
from shield.core.method import Method
from shield.core.refinement import Progress
from shield.core.request import Attempt, Request
from shield.core.work import OutOfTime, time_limit

_SEARCH_SHARE = 0.55  # Of the time; the rest is kept for finding what holds the bound back.


def refine(method: Method, request: Request) -> Attempt:
    """The best attempt found, with notes on the search."""
    began, progress = time.monotonic(), Progress()
    attempts = method.refinements(request, progress)
    best, count = next(attempts), 1
    remaining = _SEARCH_SHARE * request.seconds - (time.monotonic() - began)
    try:
        with time_limit(remaining):
            while request.shortfall(best) > 0:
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
    if request.shortfall(best) > 0:
        with time_limit(request.seconds - (time.monotonic() - began)):
            notes |= limit_on(method, request, best, progress)
    return replace(best, notes={"refinement": notes})
