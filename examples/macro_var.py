"""Order selection, coherence and a forecast, on US quarterly growth rates.

The data are public domain, from the Federal Reserve Bank of St. Louis, as statsmodels ships them.
"""

import numpy as np
from statsmodels.datasets import macrodata

import blocktoeplitz as bt

levels = macrodata.load_pandas().data[["realgdp", "realcons", "realinv"]]
growth = 100 * np.log(levels).diff().dropna()

model = bt.fit_var(growth, max_order=8, method="least-squares")
print(model.summary())
print("\nBest orders:", {name: int(values.argmin()) for name, values in model.criteria.items()})

years = np.array([8, 2, 0.5])
coherence = model.coherence(1 / years, fs=4)[:, 0, 2]
for period, value in zip(years, coherence, strict=True):
    print(f"Coherence of GDP and investment in cycles of {period:g} years: {value:.2f}")

mean, cov = model.forecast(growth, 4)
for quarter in range(4):
    margin = 1.96 * cov[quarter, 0, 0] ** 0.5
    print(f"GDP growth {quarter + 1} quarters on: {mean[quarter, 0]:.2f}% +- {margin:.2f}")
assert model.order == 1 and coherence[0] > 0.7
