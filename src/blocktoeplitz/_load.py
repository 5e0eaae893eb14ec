"""`load`, which tells the kinds of saved file apart and hands each to its own reader."""

import os
from typing import Any

from ._base import checks, saved
from ._base.public import public
from ._linalg import storage
from ._linalg.factorization import Factorization


def _model_in(file: saved.File) -> Any:
    """The time-series model that the file holds, or None."""
    # Imported here, so that loading a factorization needs only the core.
    from .timeseries._filters import storage as filter_storage
    from .timeseries._filters.model import FilterModel
    from .timeseries._var import storage as var_storage
    from .timeseries._var.model import VARModel

    if file.holds(filter_storage.FORMAT):
        return FilterModel(filter_storage.from_arrays(file.entries(filter_storage.FORMAT)))
    if (arrays := var_storage.entries_of(file)) is not None:
        (model := VARModel.__new__(VARModel)).__setstate__(var_storage.from_arrays(arrays))
        return model
    return None


@public
def load(path: str | os.PathLike[str]) -> Any:
    """Read a saved `Factorization`, `VARModel` or `FilterModel`, in time linear in its size.

    It also reads the ``.npz`` of ``blocktoeplitz fit -o``, from any release. Nothing is unpickled.

    Parameters
    ----------
    path : str or path-like
        The file's exact name; no suffix is added.

    Returns
    -------
    Factorization, VARModel or FilterModel
        Whichever was saved.

    Raises
    ------
    ValueError
        Saying whether the file is truncated, foreign, inconsistent, or of a newer format.

    Examples
    --------
    >>> bt.factor([2, 1]).save(folder / "factor.npz")
    >>> bt.load(folder / "factor.npz").solve([3, 3])
    array([1., 1.])
    """
    with open(name := os.fspath(path), "rb") as stream, saved.opened(stream, name) as file:
        if not file.holds(storage.FORMAT) and (model := _model_in(file)) is not None:
            return model
        arrays = storage.checked_arrays(file)
    return Factorization(storage.from_arrays(arrays, checks.worker_count(None)))
