# What type checkers and editors see, since `__init__.py` imports these names only on first use.
from . import reference as reference
from ._base.errors import FitWarning as FitWarning
from ._base.errors import NotPositiveDefiniteError as NotPositiveDefiniteError
from ._linalg.factorization import Factorization as Factorization
from ._linalg.factorization import factor as factor
from ._linalg.factorization import factor_hermitian as factor_hermitian
from ._linalg.general.matrix import GeneralBlockToeplitz as GeneralBlockToeplitz
from ._linalg.general.scalar import matmul_toeplitz as matmul_toeplitz
from ._linalg.general.scalar import solve_toeplitz as solve_toeplitz
from ._linalg.matrix import BlockToeplitz as BlockToeplitz
from ._linalg.multilevel import MultilevelToeplitz as MultilevelToeplitz
from ._linalg.oneshot import inverse as inverse
from ._linalg.oneshot import logdet as logdet
from ._linalg.oneshot import predictors as predictors
from ._linalg.oneshot import solve as solve
from ._linalg.polynomials import InverseFactor as InverseFactor
from ._linalg.polynomials import Polynomials as Polynomials
from ._linalg.polynomials import Predictors as Predictors
from ._linalg.polynomials import Reflection as Reflection
from ._linalg.polynomials import ReflectionEntry as ReflectionEntry
from ._linalg.synthesis import from_reflection as from_reflection
from ._load import load as load
from .timeseries._filters.fit import fit_filter as fit_filter
from .timeseries._filters.fit import wiener_filter as wiener_filter
from .timeseries._filters.model import FilterModel as FilterModel
from .timeseries._gaussian.law import Conditional as Conditional
from .timeseries._gaussian.law import StationaryGaussian as StationaryGaussian
from .timeseries._var.bootstrap import Interval as Interval
from .timeseries._var.covariance import autocovariance as autocovariance
from .timeseries._var.fit import fit_var as fit_var
from .timeseries._var.fit import yule_walker as yule_walker
from .timeseries._var.model import Forecast as Forecast
from .timeseries._var.model import HypothesisTest as HypothesisTest
from .timeseries._var.model import VARModel as VARModel

__version__: str
