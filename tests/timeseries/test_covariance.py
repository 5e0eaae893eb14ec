"""The sample autocovariance, from every kind of container."""

import dask.array
import distributed
import numpy as np
import pandas as pd
import pytest

import blocktoeplitz as bt

from ..matrices import assert_close, noise


def by_definition(x, max_lag, demean=True):
    x = x.reshape(-1, *x.shape[-2:]).astype(np.result_type(x, float))
    x = x - x.mean(axis=(0, 1)) if demean else x
    trials, length, _ = x.shape
    lags = [
        np.einsum("rti,rtj->ij", x[:, k:], x[:, : length - k].conj()) for k in range(max_lag + 1)
    ]
    return np.array(lags) / (trials * length)


@pytest.mark.parametrize("shape", [(1, 1), (7, 2), (5001, 3), (40, 13, 2), (3, 2500, 1)])
def test_against_the_definition(shape, dtype, route):
    x = noise(np.random.default_rng(0), shape, dtype) + 2
    for max_lag in {0, min(5, shape[-2] - 1), min(300, shape[-2] - 1)}:
        for demean in (True, False):
            blocks = bt.autocovariance(x, max_lag, demean=demean)
            assert_close(blocks, by_definition(x, max_lag, demean))
            assert (blocks[0] == blocks[0].conj().T).all()


def test_int16_in_a_memory_map(tmp_path, route):
    x = np.random.default_rng(0).integers(-32768, 32768, (3000, 2)).astype(np.int16)
    np.save(tmp_path / "x.npy", x)
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    for demean in (True, False):
        assert_close(bt.autocovariance(mapped, 4, demean=demean), by_definition(x, 4, demean))


def test_a_huge_mean_spoils_nothing(route):
    x = noise(np.random.default_rng(0), (20_000, 2)) + 1e8
    assert_close(bt.autocovariance(x, 3), by_definition(x - 1e8, 3), 1e-11)


def test_frames():
    x = np.random.default_rng(0).integers(9, size=(50, 2))
    frame = pd.DataFrame(x, columns=["a", "b"]).astype({"a": "Int64", "b": "float32"})
    assert_close(bt.autocovariance(frame, 2), by_definition(x, 2))
    assert_close(bt.autocovariance(frame["b"], 2), by_definition(x[:, 1:], 2))
    frame.loc[7, "a"] = pd.NA
    with pytest.raises(ValueError, match=r"NaN at sample 7, channel 0 \('a'\)"):
        bt.autocovariance(frame, 2)
    dates = pd.date_range("2020", periods=50)
    with pytest.raises(TypeError, match="column 'when'"):
        bt.autocovariance(frame.assign(when=dates, until=dates), 2)


@pytest.mark.parametrize("wrap", [np.asarray, lambda x: dask.array.from_array(x, 7)])
@pytest.mark.parametrize("demean", [True, False])
def test_bad_samples(wrap, demean):
    x = noise(np.random.default_rng(0), (9, 30, 2))
    x[8, 22, 1] = np.inf
    for samples, max_lag, words in [
        (x, 2, "infinity at trial 8, sample 22, channel 1"),
        (x[0].T, 1, "channels by time"),
        (x[0], 30, "too high"),
        (x[0] * 1e200, 1, "overflows"),
        (x[:0], 1, "empty"),
        (x[None], 1, r"\(trials, T, m\)"),
    ]:
        with pytest.raises(ValueError, match=words):
            bt.autocovariance(wrap(samples), max_lag, demean=demean)
    with pytest.warns(UserWarning, match="channels by time"):
        bt.autocovariance(wrap(x[:8].swapaxes(1, 2)), 1)


@pytest.mark.parametrize("chunks", [-1, (1, 3, 2), (2, 50, 1), ((3,), (60, 1, 0, 2, 37), (3,))])
def test_any_chunking_gives_the_same(chunks, dtype):
    x = noise(np.random.default_rng(0), (3, 100, 3), dtype) + 5
    blocks = bt.autocovariance(dask.array.from_array(x, chunks), 11)
    assert type(blocks) is np.ndarray
    assert_close(blocks, by_definition(x, 11))


def test_chunks_of_unknown_length():
    x = noise(np.random.default_rng(0), 300)
    lazy = dask.array.from_array(x, 40)
    assert_close(bt.autocovariance(lazy[lazy > -1], 3), by_definition(x[x > -1, None], 3))


@pytest.mark.long
def test_on_a_cluster():
    x = noise(np.random.default_rng(0), (4000, 3)) + 1
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, processes=True, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        lazy = dask.array.from_array(x, (150, 2))
        assert_close(bt.autocovariance(lazy, 200), by_definition(x, 200))
        assert_close(bt.fit_var(lazy, 2).coefs, bt.fit_var(x, 2).coefs)
        counts = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert len(counts) == 2 and min(counts.values()) > 0
