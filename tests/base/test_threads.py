"""Threads, forks, progress and interruption."""

import multiprocessing
import os
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl

import blocktoeplitz as bt
from blocktoeplitz._base import threads
from blocktoeplitz._recursion import quadratic, superfast

from ..matrices import assert_close, dense, easy

BLOCKS = easy(6, 40)
B = np.arange(240.0)
X = np.linalg.solve(dense(BLOCKS), B)


def test_from_several_threads(method, eager_threads):
    shared = bt.factor(BLOCKS, method=method)
    with ThreadPoolExecutor(6) as pool:
        jobs = [pool.submit(shared.solve, B) for _ in range(12)]
        jobs += [pool.submit(lambda: bt.factor(BLOCKS, method=method).solve(B)) for _ in range(12)]
    for job in jobs:
        assert_close(job.result(), X)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_after_a_fork(eager_threads):
    def check():
        assert_close(bt.factor(BLOCKS).solve(B), X)
        meeting = threading.Barrier(2, timeout=20)
        threads.run_all(lambda _: meeting.wait(), range(2))

    check()
    child = multiprocessing.get_context("fork").Process(target=check, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0


def test_blas_settings_are_left_alone(eager_threads):
    before = threadpoolctl.threadpool_info()
    bt.factor(BLOCKS).solve(B), bt.solve(BLOCKS, B, workers=1), bt.inverse(BLOCKS[:2])
    assert threadpoolctl.threadpool_info() == before


def test_progress_climbs_to_the_total(method, monkeypatch):
    monkeypatch.setattr(quadratic, "_CALL_FLOPS", 1e5)
    monkeypatch.setattr(superfast, "is_short", lambda *_: False)
    calls = []
    bt.factor(BLOCKS, method=method, progress=lambda *pair: calls.append(pair))
    assert len(calls) > 5 and calls == sorted(set(calls)) and calls[-1] == (40, 40)


def test_an_interrupt_passes_through_and_spoils_nothing(method, eager_threads):
    def interrupt(done, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        bt.factor(BLOCKS, method=method, progress=interrupt)
    assert_close(bt.factor(BLOCKS, method=method).solve(B), X)


def test_a_failing_task_stops_the_others():
    started = []

    def task(item):
        started.append(item)
        raise KeyError(item)

    with pytest.raises(KeyError):
        threads.run_shared(task, range(100), 2)
    assert len(started) <= 2


def test_pickling(method):
    f = bt.factor(BLOCKS, method=method, loading=0.5)
    size = len(pickle.dumps(f))
    x = f.solve(B)
    assert len(pickle.dumps(f)) == size < 10 * BLOCKS.nbytes
    copy = pickle.loads(pickle.dumps(f))
    assert (copy.method, copy.loading, copy.logdet) == (method, 0.5, f.logdet)
    assert (copy.solve(B) == x).all()
    assert (pickle.loads(pickle.dumps(f.matrix)).blocks == f.matrix.blocks).all()
