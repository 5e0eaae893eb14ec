"""Recover a two-channel long-memory process from one sample, by exact maximum likelihood.

The process is a mix of two independent fractional Gaussian noises, with Hurst exponents
``hurst``: ``x[t] = mixing @ s[t]``, with ``mixing`` lower triangular.
"""

import numpy as np
import scipy.optimize
import scipy.special

import blocktoeplitz as bt

N_SAMPLES = 4000
LOWER = np.tril_indices(2)


def fractional_noise(hurst):
    """The ``(n, 2)`` autocovariances, and their derivatives in the exponents."""
    distances = np.abs(np.arange(N_SAMPLES)[:, None] + np.array([-1, 0, 1])[:, None, None])
    powers = distances ** (2 * hurst)
    terms = np.array([powers, 2 * scipy.special.xlogy(powers, distances)])
    return (terms[:, 0] - 2 * terms[:, 1] + terms[:, 2]) / 2


def unpack(parameters):
    mixing = np.zeros((2, 2))
    mixing[LOWER] = parameters[2:]
    lags, slopes = fractional_noise(parameters[:2])
    return np.einsum("is,ks,js->kij", mixing, lags, mixing), mixing, lags, slopes


def cost_and_gradient(parameters, x):
    blocks, mixing, lags, slopes = unpack(parameters)
    law = bt.StationaryGaussian(blocks)
    g = law.logpdf_grad(x)  # with respect to every lag; the chain rule does the rest
    by_hurst = np.einsum("kij,is,ks,js->s", g, mixing, slopes, mixing)
    by_mixing = np.einsum("kij,ks,js->is", g + g.swapaxes(1, 2), lags, mixing)
    return -law.logpdf(x) / len(x), -np.append(by_hurst, by_mixing[LOWER]) / len(x)


truth = np.array([0.85, 0.6, 1.0, 0.7, 0.5])
x = bt.StationaryGaussian(unpack(truth)[0]).sample(rng=0)
bounds = [(0.05, 0.98)] * 2 + [(0.05, None), (None, None), (0.05, None)]
fit = scipy.optimize.minimize(cost_and_gradient, [0.5, 0.5, 1, 0, 1], (x,), jac=True, bounds=bounds)

names = ["hurst[0]", "hurst[1]", "mixing[0, 0]", "mixing[1, 0]", "mixing[1, 1]"]
for name, true, found in zip(names, truth, fit.x, strict=True):
    print(f"{name:14} true {true:.3f}  estimated {found:.3f}")
assert fit.success and np.abs(fit.x - truth).max() < 0.06
