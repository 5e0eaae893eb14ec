"""However an input lies in memory, it reaches only signatures that were built."""

import functools
import pickle

import numpy as np
import pytest

import blocktoeplitz as bt

from ..layouts import LAYOUTS
from ..matrices import assert_close, dense, easy, noise
from ..release import record, second_survey, survey, third_survey
from ..release.test_release import assert_answers


def every_result(given):
    return survey.results(given) | second_survey.results(given) | third_survey.results(given)


@functools.cache
def plain(case):
    return every_result(record.inputs(*record.CASES[case]))


@pytest.mark.parametrize("layout", list(LAYOUTS)[1:])
@pytest.mark.parametrize("case", ["scalar", "complex"])
def test_every_public_call(layout, case):
    given = {name: LAYOUTS[layout](x) for name, x in record.inputs(*record.CASES[case]).items()}
    assert_answers(every_result(given), plain(case))


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
@pytest.mark.parametrize(("m", "n"), [(2, 5), (2, 200), (40, 3)])
def test_batches(layout, m, n, dtype):
    stack = np.array([easy(m, n, dtype, seed) for seed in range(2)])
    matrices = np.array([dense(blocks) for blocks in stack])
    b = noise(np.random.default_rng(0), (2, m * n, 2), complex)
    assert_close(bt.solve(layout(stack), layout(b)), np.linalg.solve(matrices, b))
    assert_close(bt.logdet(layout(stack)), np.linalg.slogdet(matrices)[1])
    assert_close(bt.inverse(layout(stack)), np.linalg.inv(matrices))
    shared = np.broadcast_to(layout(stack[0]), stack.shape), np.broadcast_to(layout(b[0]), b.shape)
    assert_close(bt.solve(*shared)[1], np.linalg.solve(matrices[0], b[0]))


def test_objects_unpickled_from_read_only_buffers(dtype):
    """As joblib's memory maps and Ray's object store hand them over."""
    given = record.inputs(3, 5, dtype)
    for module in (survey, second_survey, third_survey):
        made, buffers = module.objects(given), []
        content = pickle.dumps(made, 5, buffer_callback=buffers.append)
        opened = pickle.loads(content, buffers=[bytes(buffer.raw()) for buffer in buffers])
        assert_answers(module.answers(opened, given), module.answers(made, given))
