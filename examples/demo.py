"""Factor the covariance of real data, compare with dense algebra, then race dense Cholesky.

The data are US quarterly figures for 1959-2009 (public domain, from the Federal Reserve Bank
of St. Louis), as statsmodels ships them.
"""

import time

import numpy as np
import scipy.linalg
from statsmodels.datasets import macrodata

import blocktoeplitz as bt

names = ["realgdp", "realcons", "realinv"]
growth = 100 * np.log(macrodata.load_pandas().data[names]).diff().dropna()
blocks = bt.autocovariance(growth, 11)
print(f"Growth of {', '.join(names)}: {len(growth)} quarters, {len(blocks)} lags")
print("(In a checkout, the first run compiles the kernels, which takes some seconds.)\n")

f = bt.factor(blocks)
r = f.matrix.to_dense()
b = np.ones(len(r))
print(f"{'':20}{'blocktoeplitz':>18}{'dense':>18}")
for l in range(1, 7):
    precision = np.linalg.inv(r[: l + 1, : l + 1])
    partial = -precision[0, l] / np.sqrt(precision[0, 0] * precision[l, l])
    print(f"{f'rho[0, {l}]':20}{f.reflection.rho[0, l]:18.12f}{partial:18.12f}")
print(f"{'log-determinant':20}{f.logdet:18.12f}{np.linalg.slogdet(r)[1]:18.12f}")
residuals = [np.linalg.norm(r @ x - b) for x in (f.solve(b), np.linalg.solve(r, b))]
print(f"{'residual':20}{residuals[0]:18.1e}{residuals[1]:18.1e}")

levels = macrodata.load_pandas().data[names]
trend = bt.fit_var(levels, max_order=8, method="least-squares")  # levels are not stationary
ahead = trend.forecast(levels, 4).mean[-1, 0]
print(f"\nGDP is {levels.realgdp.iloc[-1]:,.0f}; a VAR({trend.order}) says {ahead:,.0f} a year on.")


def timed(call):
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - start)
    return result, min(seconds)


m, n = 8, 512
rng = np.random.default_rng(0)
model = bt.VARModel(rng.normal(0, 0.2, (1, m, m)), np.eye(m))
large = bt.BlockToeplitz(bt.autocovariance(model.simulate(50_000, rng=rng), n - 1))
r, b = large.to_dense(), rng.standard_normal(m * n)
x, ours = timed(lambda: bt.factor(large).solve(b))
y, dense = timed(
    lambda: scipy.linalg.cho_solve(scipy.linalg.cho_factor(r.T, True, False, False), b)
)
print(f"\n{n} blocks of size {m}: {1e3 * ours:.0f} ms; dense Cholesky {1e3 * dense:.0f} ms", end="")
print(f", {dense / ours:.0f} times as long. The solutions differ by {np.abs(x - y).max():.0e}.")
assert np.allclose(x, y) and residuals[0] < 1e-12
