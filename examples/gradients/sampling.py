"""Sample with NumPyro's NUTS: a signal in known noise, and then the noise's own parameters.

It needs ``numpyro``.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import blocktoeplitz as bt
import blocktoeplitz.jax as btj

numpyro.enable_x64()
t = np.arange(300)
TRUTH = {"size": 1.0, "length": 5.0, "floor": 0.3}
RINGING = np.exp(-t / 80) * np.sin(0.9 * t)


def lags(size, length, floor):
    """Smooth noise on a white floor."""
    return size**2 * jnp.exp(-0.5 * (t / length) ** 2) + floor**2 * (t == 0)


def sampled(model):
    mcmc = MCMC(NUTS(model), num_warmup=200, num_samples=300, progress_bar=False)
    mcmc.run(jax.random.key(0))
    return mcmc.get_samples()


law = bt.StationaryGaussian(np.asarray(lags(**TRUTH)))
noise = law.sample(rng=0)[:, 0]

# The covariance is fixed, so it is factored once, outside the model.
known = btj.factor(lags(**TRUTH))


def signal_model():
    amplitude = numpyro.sample("amplitude", dist.Normal(0, 10))
    numpyro.factor("data", known.logpdf(noise + 2 * RINGING - amplitude * RINGING))


draws, exact = sampled(signal_model)["amplitude"], (RINGING @ known.solve(RINGING)) ** -0.5
print(f"amplitude: {draws.mean():.2f} ± {draws.std():.3f}; truly 2, exactly ± {exact:.3f}")
assert abs(draws.mean() - 2) < 4 * exact and 0.7 < draws.std() / exact < 1.4


def kernel_model():
    proposal = {name: numpyro.sample(name, dist.LogNormal(0, 2)) for name in TRUTH}
    # A wild proposal gets NaN, which the sampler rejects.
    numpyro.factor("data", btj.logpdf(lags(**proposal), noise, on_error="nan"))


posterior = sampled(kernel_model)
estimate = [posterior[name].mean() for name in TRUTH]
slopes = jax.jacfwd(lags, (0, 1, 2))(*estimate)
information = bt.StationaryGaussian(np.asarray(lags(*estimate))).fisher(np.asarray(slopes))
for name, error in zip(TRUTH, np.linalg.inv(information).diagonal() ** 0.5, strict=True):
    draws = posterior[name]
    print(
        f"{name}: {draws.mean():.2f} ± {draws.std():.3f}; truly {TRUTH[name]}, Fisher ± {error:.3f}"
    )
    assert abs(draws.mean() - TRUTH[name]) < 4 * error and 0.6 < draws.std() / error < 1.6
