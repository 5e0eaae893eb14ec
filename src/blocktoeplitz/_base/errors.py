"""The library's exception and warning, and its way of warning."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from .forks import import_late
from .public import public

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_subject: ContextVar[str] = ContextVar("subject", default="")
_silenced: ContextVar[type[Warning] | None] = ContextVar("silenced", default=None)
_is_strict: ContextVar[bool] = ContextVar("strict", default=False)


@public
class NotPositiveDefiniteError(np.linalg.LinAlgError):
    """Raised when a matrix that must be positive definite is not.

    It is a `numpy.linalg.LinAlgError`. The message gives a likely cause and a remedy.

    Attributes
    ----------
    minor : int
        The size, in scalar rows, of the first leading minor that is not positive: LAPACK's
        ``info``. With blocks of size ``m``, that minor ends at lag ``(minor - 1) // m``, channel
        ``(minor - 1) % m``.

    Examples
    --------
    >>> try:
    ...     bt.factor([1, 0.9, 0.2])
    ... except bt.NotPositiveDefiniteError as error:
    ...     print(error.minor)
    3
    """

    def __init__(self, message: str, minor: int) -> None:
        super().__init__(message)
        self.minor = minor

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.args[0], self.minor), self.__dict__


@public
class FitWarning(UserWarning):
    """Warns that a fit was computed as asked, but is probably not what was meant.

    The message says why, by how much, and what to use instead.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", bt.FitWarning)
    ...     model = bt.fit_var(np.sin(0.1 * np.arange(500) + 1), 2)
    >>> print(str(caught[0].message).split(":")[0])
    the ends of the recording bias this Yule-Walker fit
    """


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside this package."""
    if category is _silenced.get():
        return
    if _is_strict.get():
        raise ValueError(message)
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(_subject.get() + message, category, stacklevel=level)


def warn_inaccurate(message: str) -> None:
    warn(message, import_late("scipy.linalg").LinAlgWarning)  # late, as in `routines`


@contextmanager
def _setting(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def silenced(category: type[Warning]) -> AbstractContextManager[None]:
    """Give no such warning from this thread. Python's own filters would act on every thread."""
    return _setting(_silenced, category)


def warnings_as_errors() -> AbstractContextManager[None]:
    """Raise a `ValueError` in place of each of our warnings from this thread."""
    return _setting(_is_strict, True)


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Prefix ``subject`` to each `ValueError`, and each of our warnings, from within the block."""
    try:
        with _setting(_subject, f"{subject}: "):
            yield
    except ValueError as error:  # which LinAlgError is too
        error.args = (f"{subject}: {error}",)
        raise
