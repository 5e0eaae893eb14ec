"""Everything that the package exports; `blocktoeplitz` imports it on first use."""

from . import reference as reference
from ._errors import NotPositiveDefiniteError as NotPositiveDefiniteError
from ._factor import factor as factor
from ._factor import factor_hermitian as factor_hermitian
from ._factor import load as load
from ._factorization import Factorization as Factorization
from ._matrix import BlockToeplitz as BlockToeplitz
from ._oneshot import inverse as inverse
from ._oneshot import logdet as logdet
from ._oneshot import solve as solve
from ._polynomials import InverseFactor as InverseFactor
from ._polynomials import Polynomials as Polynomials
from ._polynomials import Predictors as Predictors
from ._reflection import Reflection as Reflection
from ._reflection import ReflectionEntry as ReflectionEntry
from ._synthesis import from_reflection as from_reflection
from .timeseries._covariance import autocovariance as autocovariance
from .timeseries._fit import fit_var as fit_var
from .timeseries._fit import yule_walker as yule_walker
from .timeseries._gaussian import StationaryGaussian as StationaryGaussian
from .timeseries._model import Forecast as Forecast
from .timeseries._model import VARModel as VARModel
from .timeseries._wiener import wiener_filter as wiener_filter
