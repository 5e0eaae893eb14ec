"""Threads, forks, progress and interruption."""

import multiprocessing
import operator
import os
import pickle
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import scipy.linalg
import threadpoolctl

import blocktoeplitz as bt
from blocktoeplitz._base import threads, workspace
from blocktoeplitz._recursion import costs

from ..matrices import assert_close, dense, easy, noise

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
        threads.run_shared(lambda _: meeting.wait(), range(2), 2)

    check()
    child = multiprocessing.get_context("fork").Process(target=check, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0


def test_blas_settings_are_left_alone(eager_threads):
    before = threadpoolctl.threadpool_info()
    bt.factor(BLOCKS).solve(B), bt.solve(BLOCKS, B, workers=1), bt.inverse(BLOCKS[:2])
    assert threadpoolctl.threadpool_info() == before


def test_progress_climbs_to_the_total(method, tune):
    tune(CALL_FLOPS=1e5, CALL_SECONDS=0)
    calls = []
    bt.factor(BLOCKS, method=method, progress=lambda *pair: calls.append(pair))
    assert len(calls) > 5 and calls == sorted(set(calls)) and calls[-1] == (40, 40)


def test_an_interrupt_passes_through_and_spoils_nothing(method, eager_threads):
    def interrupt(done, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        bt.factor(BLOCKS, method=method, progress=interrupt)
    assert_close(bt.factor(BLOCKS, method=method).solve(B), X)


@pytest.mark.parametrize("lag", [0, 3, 11])
def test_a_pipeline_stops_at_a_breakdown(lag, method, eager_threads):
    blocks = easy(19, 12)
    blocks[lag, 2, 4] = blocks[lag, 4, 2] = 50
    with pytest.raises(bt.NotPositiveDefiniteError) as caught:
        bt.factor(blocks, method=method)
    assert caught.value.minor == scipy.linalg.lapack.dpotrf(dense(blocks))[1]


@pytest.mark.parametrize("failures", [1, 10**9])
def test_a_thread_that_cannot_start_runs_no_task_twice(failures, eager_threads, monkeypatch):
    start, attempts, ran = threading.Thread.start, [], []

    def failing(thread):
        attempts.append(thread)
        if len(attempts) <= failures:
            raise RuntimeError("can't start new thread")
        start(thread)

    monkeypatch.setattr(threads, "_pool", threads._Pool())
    monkeypatch.setattr(threading.Thread, "start", failing)
    for turn in range(3):
        assert threads.run_shared(lambda i: ran.append(i) or i, [turn, turn + 3], 2) == [
            turn,
            turn + 3,
        ]
    assert bt.factor(BLOCKS).logdet == pytest.approx(np.linalg.slogdet(dense(BLOCKS))[1])
    assert sorted(ran) == list(range(6))
    assert failures == 1 or threads._pool.queue.empty()


def test_a_finished_task_leaves_nothing_behind():
    array, meeting = np.ones(9), threading.Barrier(2, timeout=20)
    is_freed = threading.Event()
    weakref.finalize(array, is_freed.set)
    threads.run_shared(lambda _: meeting.wait(), [array, array], 2)
    del array
    assert is_freed.wait(20)


@pytest.mark.kept_workspaces
def test_the_scratch_of_threads_does_not_displace_the_main_workspace(monkeypatch):
    monkeypatch.setattr(workspace, "_spare", [])
    main, scratch = workspace.borrow(1 << 20), workspace.borrow(1)
    workspace.give_back(main), workspace.give_back(scratch)
    assert workspace.borrow(1 << 20) is main


def test_an_interrupt_ends_a_helper_in_the_middle_of_its_matrix(method, tune):
    tune(CALL_FLOPS=1, CALL_SECONDS=0)
    started, reports = threading.Event(), []

    def progress(done, total):
        reports.append(done)
        started.set()
        while not threads._helping.errors:
            time.sleep(0.001)

    def interrupt():
        started.wait()
        raise KeyboardInterrupt

    factor = partial(bt.factor, BLOCKS, method=method, progress=progress)
    with pytest.raises(KeyboardInterrupt):
        threads.run_shared(operator.call, [interrupt, factor], 2)
    assert reports[-1] < len(BLOCKS)
    assert threads.run_shared(lambda _: bt.logdet(BLOCKS, method=method), range(9), 2)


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


def test_an_unpickled_reflection_is_read_only():
    copy = pickle.loads(pickle.dumps(bt.factor(BLOCKS).reflection))
    assert not any(array.flags.writeable for array in vars(copy).values())
    assert copy.at(0, 0).v == BLOCKS[0, 0, 0]


@pytest.fixture
def many_cores(monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(12)), raising=False)
    return 12


@pytest.mark.parametrize("n", [140_000, 180_000, 262_000])  # so each radix of the first pass
def test_threads_share_the_transforms_of_one_long_channel(n, dtype, many_cores, tune):
    tune(SHARED_FORMULA_DOUBLES=1, THREAD_POINTS=1)
    blocks, b = easy(1, n, dtype), noise(np.random.default_rng(0), n, dtype)
    column = blocks.ravel()
    expected = scipy.linalg.matmul_toeplitz((column, column.conj()), b)
    assert_close(bt.factor(blocks, workers=many_cores).solve(expected, refine=False), b, 1e-11)


def test_a_team_takes_longer_leaves(dtype, many_cores):
    m = 33
    blocks, b = easy(m, 70, dtype), noise(np.random.default_rng(0), 70 * m, dtype)
    is_complex = dtype is complex
    assert costs.shared_leaf_steps(m, is_complex, many_cores) > costs.leaf_steps(m, is_complex)
    factors = bt.factor(blocks, method="superfast", workers=many_cores)
    assert_close(factors.solve(dense(blocks) @ b, refine=False), b, 1e-11)


def test_a_batch_of_large_matrices_keeps_its_warnings_and_errors(eager_threads):
    stack = np.array([easy(2, 40, seed=seed) for seed in range(7)])
    expected = [np.linalg.slogdet(dense(blocks))[1] for blocks in stack]
    assert_close(bt.logdet(stack, method="superfast"), expected)
    stack[2] = 0
    stack[2, 0] = [[1, 1], [1, 1 + 1e-15]]
    with pytest.warns(scipy.linalg.LinAlgWarning, match=r"index \(2,\).*singular") as caught:
        bt.logdet(stack, method="superfast")
    assert [warning.filename for warning in caught] == [__file__]
    stack[2] *= -1
    stack[5] *= -1
    with pytest.raises(bt.NotPositiveDefiniteError, match=r"index \(2,\)"):
        bt.logdet(stack, method="superfast")
