"""Fit a two-output Gaussian process with JAX, then fill its gaps. It draws ``gaps.png``.

Both outputs follow one smooth signal, the second with a delay, and each has its own noise.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from matplotlib.figure import Figure

import blocktoeplitz as bt
import blocktoeplitz.jax as btj

jax.config.update("jax_enable_x64", True)
TRAINING, SHOWN = 2000, 400


def lags(parameters, n):
    scale, delay, first, second, noise = parameters
    shifts = jnp.arange(n)[:, None, None] + delay * jnp.array([[0, 1], [-1, 0]])
    sizes = jnp.array([first, second])
    blocks = jnp.outer(sizes, sizes) * jnp.exp(-((shifts / scale) ** 2) / 2)
    return blocks.at[0].add(noise**2 * jnp.eye(2))


@jax.jit
@jax.value_and_grad
def cost(parameters, x):
    return -btj.logpdf(lags(parameters, len(x)), x) / len(x)


truth = np.array([12, 8, 1, 0.7, 0.1])
x = bt.StationaryGaussian(lags(truth, TRAINING + SHOWN)).sample(rng=0)
bounds = [(1, 50), (-30, 30), (0.1, 5), (0.1, 5), (0.01, 1)]
fit = scipy.optimize.minimize(cost, [5, 0, 1, 1, 0.5], (x[:TRAINING],), jac=True, bounds=bounds)
print("scale, delay, sizes and noise:", fit.x.round(2), "for", truth)

whole, gapped = x[TRAINING:], x[TRAINING:].copy()
gapped[60:160, 0] = gapped[220:270] = gapped[360:] = np.nan
mean, var = bt.StationaryGaussian(lags(fit.x, SHOWN)).condition(gapped)

figure = Figure(figsize=(10, 3.6), layout="constrained")
for channel, axes in enumerate(figure.subplots(2, sharex=True)):
    filled = np.where(np.isnan(gapped), mean, np.nan)[:, channel]
    margin = 1.96 * var[:, channel] ** 0.5
    axes.plot(whole[:, channel], "0.6", linewidth=0.8, label="hidden")
    axes.plot(gapped[:, channel], "k", linewidth=0.8, label="seen")
    axes.plot(filled, label="filled")
    axes.fill_between(range(SHOWN), filled - margin, filled + margin, alpha=0.25, label="95%")
    axes.set(ylabel=f"output {channel}", xlim=(0, SHOWN))
figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
figure.savefig("gaps.png", dpi=90)

errors = np.abs(mean - whole)[var > 0] / var[var > 0] ** 0.5
assert np.allclose(fit.x, truth, rtol=0.1) and errors.max() < 4
