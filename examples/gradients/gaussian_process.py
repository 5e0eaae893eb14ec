"""Fit a two-output Gaussian process by NUTS, and draw its signal with a band, as ``gaps.png``.

Both outputs follow one smooth signal, the second with a delay, and each adds a linear trend. Every
sample has its own error bar, and many are missing. It needs ``numpyro``.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from matplotlib.figure import Figure
from numpyro.distributions import Normal
from numpyro.infer import MCMC, NUTS, init_to_value

import blocktoeplitz as bt
import blocktoeplitz.jax as btj

jax.config.update("jax_enable_x64", True)

LENGTH = 160
TRUTH = {"scale": 6.0, "delay": 4.0, "trend": np.array([[1.0, -0.5], [1.5, -1.0]])}
times = np.arange(LENGTH)
design = np.stack([np.ones(LENGTH), np.linspace(-1, 1, LENGTH)], axis=1)


def covariance(scale, delay):
    """Entry ``[k, i, j]`` is that of output ``i`` with output ``j``, ``k`` steps earlier."""
    distance = jnp.abs(times[:, None, None] + delay * np.array([[0, 1], [-1, 0]])) / scale
    return (1 + distance) * jnp.exp(-distance) * np.array([[1, 0.9], [0.9, 1]])


rng = np.random.default_rng(1)
signal = bt.StationaryGaussian(covariance(TRUTH["scale"], TRUTH["delay"])).sample(rng=rng)
signal += design @ TRUTH["trend"]
error_bars = rng.uniform(0.1, 0.4, signal.shape)
x = signal + error_bars * rng.standard_normal(signal.shape)
x[rng.random(x.shape) < 0.2] = x[40:70, 0] = x[110:130] = np.nan


def posterior():
    scale = jnp.exp(numpyro.sample("log scale", Normal(2, 1)))
    delay = numpyro.sample("delay", Normal(0, 5))
    trend = numpyro.sample("trend", Normal(0, 2).expand((2, 2)))
    options = {"noise": error_bars**2, "nan_policy": "omit", "on_error": "nan"}
    numpyro.factor("data", btj.logpdf(covariance(scale, delay), x - design @ trend, **options))


sampler = NUTS(posterior, dense_mass=True, init_strategy=init_to_value(values={"log scale": 2.0}))
chain = MCMC(sampler, num_warmup=100, num_samples=100, progress_bar=False)
chain.run(jax.random.key(0))
draws = jax.device_get(chain.get_samples())
print(f"delay {draws['delay'].mean():.1f} ± {draws['delay'].std():.1f}, truly {TRUTH['delay']}")
assert abs(draws["delay"].mean() - TRUTH["delay"]) < 3 * draws["delay"].std()

# The band includes the doubt about the parameters: it mixes the signal's law over their draws.
means, variances = [], []
for log_scale, delay, trend in zip(draws["log scale"], draws["delay"], draws["trend"], strict=True):
    law = bt.StationaryGaussian(covariance(np.exp(log_scale), delay))
    mean, variance = law.smooth(x - design @ trend, noise=error_bars**2)
    means.append(mean + design @ trend)
    variances.append(variance)
middle = np.mean(means, axis=0)
margin = 1.96 * np.sqrt(np.mean(variances, axis=0) + np.var(means, axis=0))
covered = (np.abs(signal - middle) < margin).mean()
print(f"the 95% band covers {covered:.0%} of the true signal")
assert covered > 0.85

figure = Figure(figsize=(9, 4.5), layout="constrained")
for i, axes in enumerate(figure.subplots(2, sharex=True)):
    axes.errorbar(times, x[:, i], error_bars[:, i], fmt=".", color="0.5", lw=0.6, label="observed")
    axes.plot(times, signal[:, i], "k--", lw=1, label="true signal")
    axes.plot(times, middle[:, i], label="estimate, with its 95% band")
    axes.fill_between(times, (middle - margin)[:, i], (middle + margin)[:, i], alpha=0.3)
    axes.set_ylabel(f"output {i}")
axes.set_xlabel("time")
figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
figure.savefig("gaps.png")
