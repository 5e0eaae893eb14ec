"""What more cores gain: measured on those that there are, and estimated for sixteen."""

import contextlib
import functools
import heapq
import operator
import statistics
import threading
import time
from unittest import mock

import numpy as np

import blocktoeplitz as bt
from blocktoeplitz._base import checks, threads
from blocktoeplitz._base.resources import available_cores
from tests.matrices import easy, noise
from tests.signals import filtered_lags

from .timing import Row, alternate, duration

CORES = 16


def _hand_over_seconds():
    """The time for a task to reach a sleeping thread, and for its result to come back."""

    def once():
        (taken := threading.Lock()).acquire()
        time.sleep(0.001)
        start = time.perf_counter()
        threads.run_shared(operator.call, [taken.acquire, taken.release], 2)
        return time.perf_counter() - start

    return statistics.median(once() for _ in range(200))


class Schedule:
    """Runs shared work in turn, and counts only the time that its last thread would take.

    Threads are woken one after another, so the ``i``-th starts ``i`` half hand-overs late.
    """

    def __init__(self, hand_over):
        self._hand_over, self._saved, self._is_busy = hand_over, 0.0, False

    def clock(self):
        return time.thread_time() - self._saved

    def run(self, task, items, helpers):
        if self._is_busy:
            return [task(item) for item in items]
        ends = [i * self._hand_over / 2 for i in range(min(helpers + 1, CORES))]
        results, start, last, self._is_busy = [], self.clock(), 0.0, True
        for item in items:
            before = self.clock()
            results.append(task(item))
            last = max(last, end := ends[0] + self.clock() - before)
            heapq.heapreplace(ends, end)
        self._saved += self.clock() - start - last - self._hand_over / 2
        self._is_busy = False
        return results

    @contextlib.contextmanager
    def in_force(self):
        with (
            mock.patch.object(checks, "available_cores", lambda: CORES),
            mock.patch.object(threads, "_share", self.run),
        ):
            yield

    def seconds(self, call):
        start = self.clock()
        call()
        return self.clock() - start


def _job(blocks, workers, columns=()):
    b = noise(np.random.default_rng(0), (blocks[:, 0].size, *columns))
    return lambda: bt.factor(blocks, workers=workers).solve(b)


def _batch(workers):
    blocks = np.array([easy(2, 512, seed=seed) for seed in range(8)] * 32)
    return functools.partial(bt.solve, blocks, np.ones(1024), workers=workers)


def _jobs(shapes):
    for m, n, *rest in shapes:
        yield f"({m}, {n})", functools.partial(_job, easy(m, n)), *rest
    yield "(8, 512), 2,000 columns", functools.partial(_job, easy(8, 512), columns=(2000,)), None
    yield "256 solves at (2, 512)", _batch, None


def critical_path():
    """Factor and solve on sixteen cores, estimated from one, with no limit on memory's speed"""
    schedule = Schedule(hand_over := _hand_over_seconds())
    yield Row("handing a task to a thread and back", "", 1e6 * hand_over, " µs")
    shapes = [(128, 128, 6), (32, 1024, 4), (4, 262_144, 4), (1, 1_000_000, 2)]
    for name, job, least in _jobs([*shapes, (64, 64, None), (8, 4096, None)]):
        with schedule.in_force():
            one, many = (min(schedule.seconds(job(own)) for _ in range(3)) for own in (1, CORES))
        yield Row(name, f"{duration(many)}; one core {duration(one)}", one / many, least=least)


def second_thread():
    """What a second thread gains, as a share of what it gains for two separate jobs"""
    shapes = [(128, 128), (64, 64), (32, 1024), (8, 8192), (4, 65_536), (1, 1_000_000)]
    for name, job, _ in _jobs([(*shape, None) for shape in shapes]):
        one = job(1)
        both = functools.partial(threads.run_shared, operator.call, [one, job(1)], 2)
        alone, shared, pair = alternate({"one": one, "two": job(2), "pair": both}, 2).values()
        gain, most = alone / shared, 2 * alone / pair
        measured = f"{duration(alone)} on one; {gain:.2f}x on two; two jobs {most:.2f}x"
        yield Row(name, measured, gain / most, least=0.8)


def default_workers():
    """The time with the default `workers`, as a multiple of that with one"""
    shapes = [(1, 8000), (1, 100_000), (2, 4096), (2, 30_000), (4, 512), (4, 4096), (8, 512)]
    shapes += [(8, 2048), (16, 100), (16, 256), (31, 131), (32, 10), (64, 6), (64, 64), (128, 12)]
    for kind in (easy, filtered_lags) if available_cores() > 1 else ():
        for m, n in shapes:
            blocks = kind(m, n)
            jobs = {own: _job(blocks, own) for own in (None, 1)}
            alternate(jobs, 0)  # the allocator can spare one early call its page faults
            default, one = alternate(jobs, 0.7).values()
            work = f"{'easy' if kind is easy else 'recorded'} ({m}, {n})"
            yield Row(work, f"{duration(default)}; one {duration(one)}", default / one, most=1.05)
