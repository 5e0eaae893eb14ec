"""Factor, invert and solve Hermitian positive definite block Toeplitz matrices.

A matrix is given by its first block **column**, ``blocks``, of shape ``(n, m, m)``::

        [ B0   B1^H  B2^H ]
    R = [ B1   B0    B1^H ]        Bk = blocks[k] = E[x[t+k] x[t]^H]
        [ B2   B1    B0   ]

So ``R`` is the covariance of a series ``x`` of ``n`` samples of ``m`` channels, and has
``N = n m`` rows. These letters have those meanings throughout.

The method is that of generalized reflection coefficients (R. Kanhouche, 2004). It departs from
the paper in starting from ``v[k,k] = r[k,k]``, in carrying residual rows rather than taking dot
products, and in checking and refining what the inversion formula gives.

>>> f = bt.factor([4, 2, 1])
>>> f.solve([7, 8, 7])
array([1., 1., 1.])
"""

from typing import Any

from . import _moved
from ._base import forks as _forks

__version__ = "1.1.0"

# The module that defines each public name. A name is imported when it is first used, so a program
# that only solves never loads the code for time series.
_HOMES = {
    "BlockToeplitz": "_linalg.matrix",
    "Conditional": "timeseries._gaussian.law",
    "Factorization": "_linalg.factorization",
    "FilterModel": "timeseries._filters.model",
    "FitWarning": "_base.errors",
    "Forecast": "timeseries._var.model",
    "GeneralBlockToeplitz": "_linalg.general.matrix",
    "HypothesisTest": "timeseries._var.model",
    "Interval": "timeseries._var.bootstrap",
    "InverseFactor": "_linalg.polynomials",
    "MultilevelToeplitz": "_linalg.multilevel",
    "NotPositiveDefiniteError": "_base.errors",
    "Polynomials": "_linalg.polynomials",
    "Predictors": "_linalg.polynomials",
    "Reflection": "_linalg.polynomials",
    "ReflectionEntry": "_linalg.polynomials",
    "StationaryGaussian": "timeseries._gaussian.law",
    "VARModel": "timeseries._var.model",
    "autocovariance": "timeseries._var.covariance",
    "factor": "_linalg.factorization",
    "factor_hermitian": "_linalg.factorization",
    "fit_filter": "timeseries._filters.fit",
    "fit_var": "timeseries._var.fit",
    "from_reflection": "_linalg.synthesis",
    "inverse": "_linalg.oneshot",
    "load": "_load",
    "logdet": "_linalg.oneshot",
    "matmul_toeplitz": "_linalg.general.scalar",
    "predictors": "_linalg.oneshot",
    "solve": "_linalg.oneshot",
    "solve_toeplitz": "_linalg.general.scalar",
    "wiener_filter": "timeseries._filters.fit",
    "yule_walker": "timeseries._var.fit",
}
__all__ = [*_HOMES, "reference"]

_moved.install()


def __getattr__(name: str) -> Any:
    if name in ("plot", "reference"):  # `plot` is not in `__all__`, since it needs matplotlib
        return _forks.import_late(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(_forks.import_late(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
