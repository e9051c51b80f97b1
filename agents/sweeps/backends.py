"""Where jobs run. Each backend yields every job once, with its outcome, as they finish."""

from __future__ import annotations

import contextlib
import tempfile
import time
import warnings
from collections.abc import Generator, Iterator, Mapping, Sequence
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from agents.sweeps.jobs import Job, Outcome, failure, perform
from agents.training.extras import require_extra
from safe_envs.support.errors import InputError

Finished = Generator[tuple[Job, Outcome], None, None]

_SECONDS_TO_CONNECT, _SECONDS_TO_POLL = 10, 0.2
_DIED = Outcome(error="its worker process died, perhaps for lack of memory")


def on_this_machine(jobs: Sequence[Job], packed: Mapping[str, bytes], workers: int) -> Finished:
    """With joblib: in this process for one worker, else in `workers` others."""
    waiting = list(jobs)
    while waiting:
        try:
            for job, outcome in _with_joblib(list(waiting), packed, workers):
                waiting.remove(job)
                yield job, outcome
        except BrokenProcessPool:
            # A death takes the whole pool down. Jobs start in order, so the culprit is among the
            # first that are left: run those one at a time.
            suspects, waiting = waiting[:workers], waiting[workers:]
            for job in suspects:
                try:
                    yield from _with_joblib([job], packed, workers)
                except BrokenProcessPool:
                    yield job, _DIED


def _with_joblib(jobs: Sequence[Job], packed: Mapping[str, bytes], workers: int) -> Finished:
    from joblib import Parallel, delayed

    parallel = Parallel(workers, backend="loky", return_as="generator_unordered", batch_size=1)
    # A worker that is killed cannot remove its own scratch folder.
    with tempfile.TemporaryDirectory(prefix="safe-envs-", ignore_cleanup_errors=True) as scratch:
        yield from parallel(delayed(_named)(job, packed[job.subject], scratch) for job in jobs)


def _named(job: Job, packed: bytes, scratch: str) -> tuple[Job, Outcome]:
    return job, perform(job, packed, scratch)


@contextlib.contextmanager
def connected(scheduler: str) -> Iterator[Any]:
    """A client of the Dask scheduler at this address."""
    require_extra("cluster")
    from distributed import Client

    if not isinstance(scheduler, str) or not scheduler.strip():
        raise InputError(f"scheduler must be an address such as tcp://HOST:8786, got {scheduler!r}")
    try:
        client = Client(scheduler, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
    try:
        yield client
    finally:
        client.close()


def on_cluster(jobs: Sequence[Job], packed: Mapping[str, bytes], client: Any) -> Finished:
    """With Dask, whose scheduler hands a lost worker's jobs to the others."""
    from distributed import as_completed

    with warnings.catch_warnings():
        # Dask would have large data scattered. But that is lost with the worker that holds it,
        # whereas a task's result is made again.
        warnings.filterwarnings("ignore", "Sending large graph")
        shared = {name: client.submit(bytes, each, pure=False) for name, each in packed.items()}
    running = {client.submit(perform, job, shared[job.subject], pure=False): job for job in jobs}
    finished = as_completed(running, loop=client.loop)
    for left in range(len(running), 0, -1):
        _wait_for_one(finished, client, left)
        future = next(finished)
        try:
            outcome = future.result()
        except Exception as error:
            outcome = failure(error)
        future.release()  # Or workers would hold every run, and repeat it if they were lost.
        yield running[future], outcome


def _wait_for_one(finished: Any, client: Any, left: int) -> None:
    """Without workers a scheduler waits for ever, so say when it has none."""
    had_workers = True
    while not finished.has_ready():
        has_workers = bool(client.nthreads())
        if had_workers and not has_workers and not finished.has_ready():
            warnings.warn(
                f"the scheduler has no workers: the sweep is waiting for some, with {left:,} jobs "
                "left",
                stacklevel=3,
            )
        had_workers = has_workers
        time.sleep(_SECONDS_TO_POLL)
