"""Long work: threads, a progress bar and a deadline."""

from __future__ import annotations

import contextlib
import sys
import time
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import TypeVar

import numba

T = TypeVar("T")

_deadline: ContextVar[float] = ContextVar("deadline", default=float("inf"))


class OutOfTime(Exception):
    """Work ran past the limit set by `time_limit`."""


@contextlib.contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Within this block, `tracked` and `in_parallel` raise `OutOfTime` after `seconds`."""
    token = _deadline.set(time.monotonic() + seconds)
    try:
        yield
    finally:
        _deadline.reset(token)


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook, where a progress bar belongs."""
    stream = sys.stderr
    in_notebook = type(stream).__module__.startswith("ipykernel")
    return in_notebook or (stream is not None and stream.isatty())


def tracked(items: Collection[T], label: str) -> Iterator[T]:
    """`items`, with a progress bar if they take a while and somebody may be watching."""
    with contextlib.ExitStack() as stack:
        shown = items
        if is_watched():
            from tqdm import tqdm

            shown = stack.enter_context(tqdm(items, desc=label, delay=0.5, leave=False))
        for item in shown:
            _check(_deadline.get())
            yield item


def in_parallel(job: Callable[[int, int], object], count: int, chunk: int) -> None:
    """Call `job(start, stop)` on pieces of `range(count)`, on `NUMBA_NUM_THREADS` threads.

    Numba's own thread pools are avoided: they break under fork, or when two callers overlap.
    """
    deadline = _deadline.get()

    def run(start: int) -> None:
        _check(deadline)
        job(start, min(start + chunk, count))

    starts = range(0, count, chunk)
    threads = min(numba.config.NUMBA_NUM_THREADS, len(starts))  # type: ignore[attr-defined]
    if threads <= 1:
        for start in starts:
            run(start)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        list(pool.map(run, starts))
    finally:
        pool.shutdown(cancel_futures=True)


def _check(deadline: float) -> None:
    if time.monotonic() > deadline:
        raise OutOfTime
