"""What the methods' searches for a target share."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

from safe_envs.support.errors import InputError
from shield.core.noise_source import BYTES_PER_NUMBER
from shield.core.request import Attempt, Request

_MOST_NUMBERS = 10_000_000  # In one set of samples.


@dataclass
class Progress:
    """What a search has learnt beside its attempts."""

    last: Request | None = None
    grid_room: float = 1.0  # What finer grids might still add; anything, until one is tried.
    stopped_by: str | None = None

    def note_finer_grid(self, before: Attempt, after: Attempt, old: float, new: float) -> float:
        """`old` and `new` say how much is certified anywhere, for a start that is still at 0."""
        is_settled = new > 0 and new - old < 0.02 * new
        gain = max(after.start - before.start, new - old, 0.0)
        # Gains that shrink by a quarter each round add up to three times the last.
        self.grid_room = 3 * gain if after.start > 0 or is_settled else 1.0
        return self.grid_room


def more_samples(request: Request, count: int) -> int | None:
    """The size of the set of samples to try after one of `count`, if one can be drawn."""
    if request.noise.origin is None:
        return None
    numbers = min(_MOST_NUMBERS, request.memory / BYTES_PER_NUMBER)
    most = int(numbers / request.problem.system.state_dimension)
    return min(10 * count, most) if 2 * count <= most else None


def sample_ladder(request: Request) -> Iterator[Request]:
    """The request on ever more samples, where they can be drawn."""
    count, larger = request.noise.count, []
    while following := more_samples(request, count):
        larger.append(count := following)
    sets, hull = 1 + len(larger), request.hull
    hull = hull and hull._replace(risk=hull.risk / sets)
    yield (share := replace(request, risk=request.risk / sets, hull=hull))
    for size in larger:
        yield replace(share, noise=request.noise.redrawn(size))


def require_within(request: Request, needed: float) -> None:
    if needed > request.memory:
        raise InputError(
            f"the grid needs about {needed / 1e6:,.2f} MB, past the memory limit of "
            f"{request.memory / 1e6:,.2f} MB"
        )
