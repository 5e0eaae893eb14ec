"""The log says which solver answered, how well, and why the others declined."""

import logging
import re

import numpy as np
import pytest

import blocktoeplitz as bt
from blocktoeplitz._solvers import select

from ..matrices import EPS, backward_error, dense, easy, hard, noise


def figures(line):
    error, steps = re.fullmatch(r".* answered; backward error (\S+); steps (\d+)", line).groups()
    return float(error), int(steps)


@pytest.mark.parametrize("name", select.SOLVERS)
def test_each_solver_gives_its_name_and_an_honest_error(name, dtype, prefer, log):
    prefer(name)
    blocks, b = easy(3, 40, dtype), noise(np.random.default_rng(0), (120, 2), dtype)
    x, line = bt.solve(blocks, b), log()[-1]
    assert line.startswith(f"solution at (3, 40): {name} answered")
    error, steps = figures(line)
    assert 0 < error <= 1e-15 and backward_error(dense(blocks), x, b) <= error + EPS
    assert (steps > 5) == (name == "circulant")


def test_corrections_are_counted(log):
    blocks = hard("band-limited", 2, 80, 1e8)
    b = dense(blocks) @ noise(np.random.default_rng(0), 160)
    bt.factor(blocks, method="quadratic").solve(b)
    factoring, solving = log()
    assert factoring == "factorization at (2, 80): quadratic method" and figures(solving)[1] > 0


def test_a_solver_that_declines_says_why(prefer, log):
    prefer("circulant")
    bt.solve(hard("tones", 2, 300, 1e12), np.ones(600))
    first, _, *rest = log()
    assert "circulant declined: the " in first and "answered" in rest[-1]


def test_a_batch_says_how_many_were_in_doubt(log):
    stack = np.array([easy(1, 17), -easy(1, 17), easy(1, 17)])
    with pytest.raises(bt.NotPositiveDefiniteError):
        bt.logdet(stack)
    assert re.match(r"logdet at \(1, 17\): batched \w+ declined: 1 of 3 matrices", log()[0])


def test_general_matrices(log):
    c, r = noise(np.random.default_rng(0), (2, 400))
    bt.solve_toeplitz((c[:30], r[:30]), r[:30])
    assert "batched embedding answered" in log()[0]
    bt.GeneralBlockToeplitz(c, r).solve(r)
    assert figures(log()[-1])[0] <= 1e-14


def test_it_is_silent_unless_asked(caplog):
    caplog.set_level(logging.INFO, "blocktoeplitz")
    assert bt.factor([2, 1]).solve([3, 3]) == pytest.approx(1) and not caplog.records
