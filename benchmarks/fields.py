"""Matérn fields on square grids, with noise of 1e-2."""

import re
import time
import warnings

import numpy as np
import scipy.fft
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, cg

import blocktoeplitz as bt
from tests.grids import gaps, matern

from . import peers, released
from .timing import Row, cost_ratio, duration, race, speedup

NOISE = 1e-2


def _lags(side, length):
    lags = matern((side, side), length)
    lags[0, 0] += NOISE
    return lags


def _matrix(side, length):
    return bt.MultilevelToeplitz(_lags(side, length), (side, side))


def _whole_blocks(side, length):
    return _lags(side, length)[:, scipy.linalg.toeplitz(np.arange(side))]


def _white(side):
    return np.random.default_rng(0).standard_normal(side**2)


def _release_factor(side, length):
    blocks = _whole_blocks(side, length)
    return lambda: bt.factor(blocks).logdet


def _release_condition(x, length):
    blocks, start = _whole_blocks(len(x), length), time.perf_counter()
    return bt.StationaryGaussian(blocks).condition(x).mean, time.perf_counter() - start


def _by_plain_iteration(lags, b):
    """SciPy's conjugate gradients, preconditioned by the field with mirrored edges."""
    shape, square = np.array(lags.shape), (b.size, b.size)
    half = scipy.fft.dctn(np.pad(lags, ((0, 1), (0, 1))), 1)
    spectrum = np.concatenate([half, half[-2:0:-1]])
    mirrored = np.maximum(half[:-1, :-1], np.abs(half).min())

    def product(x):
        padded = scipy.fft.irfft2(scipy.fft.rfft2(x.reshape(shape), 2 * shape) * spectrum)
        return padded[: shape[0], : shape[1]].ravel()

    def inverse(x):
        return scipy.fft.idctn(scipy.fft.dctn(x.reshape(shape)) / mirrored).ravel()

    operators = [LinearOperator(square, call, dtype=float) for call in (product, inverse)]
    return cg(operators[0], b, M=operators[1], rtol=1e-12, maxiter=2000)[0]


def _alone(side, length, call, most=None):
    """The time of the call, and the peak memory of a process that makes it once. Linux only."""
    from .machine import python  # which the release's process cannot import

    output, _ = python(
        "import time, numpy as np, blocktoeplitz as bt; from tests.grids import gaps, matern\n"
        f"grid, rng, noise = ({side}, {side}), np.random.default_rng(0), {NOISE}\n"
        f"matrix, x = bt.MultilevelToeplitz(matern(grid, {length}), grid), rng.normal(size=grid)\n"
        "holed = np.where(gaps(rng, grid, 20), np.nan, x)\n"
        f"start = time.perf_counter(); {_CALLS[call]}; print(time.perf_counter() - start)\n"
        "print(open('/proc/self/status').read())"
    )
    peak = 1024 * int(re.search(rb"VmHWM:\s*(\d+)", output)[1])
    work = f"{call} at {side}², length {length}: peak memory"
    return Row(work, duration(float(output.split()[0])), peak / 1e9, " GB", most=most)


_CALLS = {
    "logdet": "matrix.logdet(loading=noise)",
    "solve": "matrix.solve(x.ravel(), loading=noise)",
    "kriging mean": "bt.StationaryGaussian(matrix, loading=noise).condition(holed, variance=False)",
}


def _logdet():
    from blocktoeplitz._base.routines import cholesky_in_place  # which the release lacks

    for length in (8, 43):
        ours = race({"ours": _matrix(128, length).logdet})["ours"]
        other = min(released.time_release(_release_factor, 128, length) for _ in range(3))
        measured = f"{duration(ours)}; release, on whole blocks {duration(other)}"
        yield Row(f"logdet at 128², length {length}", measured, other / ours, least=4)
    ready, start = _matrix(128, 43).to_dense().T, time.perf_counter()
    cholesky_in_place(lower := ready)  # by panels, since LAPACK alone crashes here
    other = time.perf_counter() - start
    peers.agreement(2 * np.log(lower.diagonal()).sum())(_matrix(128, 43).logdet())
    yield Row("the same", f"dense Cholesky {duration(other)}", other / ours)


def _solve(side, length):
    lags, b = _lags(side, length), _white(side)

    def ours():
        return bt.MultilevelToeplitz(lags, lags.shape).solve(b)

    rival = {"plain iteration": lambda: _by_plain_iteration(lags, b)}
    return speedup(f"solve at {side}², length {length}", ours, rival, 1, peers.agreement(ours()))


def _kriging(name, width):
    rng, matrix = np.random.default_rng(0), _matrix(128, 8)
    x = np.where(gaps(rng, (128, 128), width), np.nan, bt.StationaryGaussian(matrix).sample(rng=0))

    def ours():
        return bt.StationaryGaussian(matrix).condition(x, variance=False).mean

    mean, other = released.in_release(_release_condition, x, 8)
    own = race({"ours": ours}, check=peers.agreement(mean))["ours"]
    measured = f"{duration(own)}; release, on whole blocks {duration(other)}"
    return Row(f"kriging mean at 128², 30% missing {name}", measured, other / own, least=20)


def _gpytorch(side, length):
    """Its grid kernel is always *separable*: a product of one kernel for each axis."""
    import gpytorch
    import torch

    lags, isotropic = np.outer(*[matern((side,), length)] * 2), _matrix(side, length)
    matrix = bt.MultilevelToeplitz(lags, lags.shape)
    x = bt.StationaryGaussian(isotropic).sample(rng=0)
    base = gpytorch.kernels.MaternKernel(1.5).double()
    base.lengthscale = torch.tensor(3**0.5 * length, dtype=torch.double)
    axes, y = [torch.arange(side).double()] * 2, torch.tensor(x.ravel())
    points = gpytorch.utils.grid.create_data_from_grid(axes)

    def ours():
        return bt.StationaryGaussian(matrix, loading=NOISE).logpdf(x)

    @torch.no_grad()
    def theirs():
        with warnings.catch_warnings(action="ignore"):
            covariance = gpytorch.kernels.GridKernel(base, axes)(points)
            prior = gpytorch.distributions.MultivariateNormal(0 * y, covariance)
            likelihood = gpytorch.likelihoods.GaussianLikelihood().double()
            likelihood.noise = torch.tensor(NOISE, dtype=torch.double)
            return float(likelihood(prior).log_prob(y))

    values, vectors = np.linalg.eigh(scipy.linalg.toeplitz(lags[0]))
    spectrum = np.outer(values, values) + NOISE
    exact = -(np.log(2 * np.pi * spectrum) + (vectors.T @ x @ vectors) ** 2 / spectrum).sum() / 2
    errors = [abs(call() - exact) for call in (ours, theirs)]
    own, other = race({"ours": ours}, {"GPyTorch": theirs}, rounds=2).values()
    measured = f"{duration(own)}, off by {errors[0]:.0e}; "
    measured += f"GPyTorch {duration(other)}, off by {errors[1]:.0e}"
    yield Row(f"logpdf at {side}², separable, length {length}", measured, other / own)
    error = abs(theirs() - bt.StationaryGaussian(isotropic).logpdf(x))
    yield Row("the same, isotropic", "the error of GPyTorch's grid kernel", error, "")


def fields():
    """Fields on grids, against the last release, dense Cholesky, plain iteration and GPyTorch"""
    yield from _logdet()
    yield _alone(256, 8, "logdet")
    yield from (_solve(side, length) for side in (128, 256) for length in (2, 4, 8))
    yield _alone(1024, 8, "solve", most=0.5)
    matrix, b = _matrix(128, 43), _white(128)
    yield cost_ratio(
        "solve at 128², length 43", lambda: matrix.solve(b), "logdet", matrix.logdet, 2
    )
    yield _kriging("at random", 0)
    yield _kriging("in clouds", 20)
    yield from _gpytorch(128, 8)


def large_fields():
    """Fields of 512², whose log-determinant needs 12 to 14 GB"""
    yield _alone(512, 8, "kriging mean")
    yield _alone(512, 8, "logdet")
