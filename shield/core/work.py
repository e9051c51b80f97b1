"""Long work: threads, a progress bar and a deadline."""

from __future__ import annotations

import contextlib
import functools
import os
import sys
import time
from collections import deque
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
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
    deadline, waiting = _deadline.get(), deque(range(0, count, chunk))

    def work() -> None:
        try:
            while (start := _take(waiting)) is not None:
                _check(deadline)
                job(start, min(start + chunk, count))
        finally:
            waiting.clear()  # After an error, the other threads stop too.

    # The caller works too, so it never waits for a thread that is slow to start or is busy.
    others = min(thread_count(), len(waiting)) - 1
    helpers = [_pool(os.getpid(), thread_count()).submit(work) for _ in range(others)]
    try:
        work()
    finally:
        started = [each for each in helpers if not each.cancel()]
        wait(started)
    for each in started:
        each.result()


def thread_count() -> int:
    return int(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


@functools.cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """Kept, since a vector env asks at every step. A forked `process` inherits no threads."""
    return ThreadPoolExecutor(threads - 1)


def _take(waiting: deque[int]) -> int | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


def _check(deadline: float) -> None:
    if time.monotonic() > deadline:
        raise OutOfTime
