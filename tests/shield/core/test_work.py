import os
import threading

import pytest

from shield.core import work


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setattr(work, "thread_count", lambda: 3)


def pieces_on_all_threads():
    done, meeting = [], threading.Barrier(3, timeout=20)

    def job(start, stop):
        meeting.wait()
        done.append((start, stop))

    work.in_parallel(job, 11, 2)
    return sorted(done)


def test_each_piece_is_done_once_and_the_threads_share_them():
    assert pieces_on_all_threads() == [(0, 2), (2, 4), (4, 6), (6, 8), (8, 10), (10, 11)]


def test_a_job_may_itself_work_in_parallel():
    done = []
    work.in_parallel(lambda a, _: work.in_parallel(lambda b, _: done.append(6 * a + b), 6, 1), 6, 1)
    assert sorted(done) == list(range(36))


def test_an_error_on_another_thread_reaches_the_caller():
    caller, meeting = threading.current_thread(), threading.Barrier(3, timeout=20)

    def job(start, stop):
        meeting.wait()
        if threading.current_thread() is not caller:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        work.in_parallel(job, 3, 1)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_process_gets_threads_of_its_own():
    pieces_on_all_threads()
    if not (child := os.fork()):
        status = 1
        try:
            status = int(len(pieces_on_all_threads()) != 6)
        finally:
            os._exit(status)
    assert os.waitpid(child, 0)[1] == 0
