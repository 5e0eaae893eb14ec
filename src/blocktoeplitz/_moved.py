"""Keeps the names in released pickles importable, although their modules have moved.

A pickle names the module of each class and function in it. Each module that is gone has a stand-in
here, which forwards those names, and imports nothing until one is asked for.
"""

import importlib
import sys
from types import ModuleType
from typing import Any

_GONE = (
    "_factor",
    "_factorization",
    "_general",
    "_general.matrix",
    "_linalg.reflection",
    "_matrix",
    "_oneshot",
    "_reflection",
    "_synthesis",
    "plot._courses",
    "plot._panels",
    "timeseries._covariance",
    "timeseries._filter_model",
    "timeseries._fit",
    "timeseries._model",
    "timeseries._summary",
    "timeseries._var.causality",
    "timeseries._var.frequency",
    "timeseries._var.inference",
    "timeseries._var.parameters",
    "timeseries._wiener",
)
# The private classes that pickles name, and the module that has each now.
_PRIVATE = {
    "Fit": "timeseries._var.state",
    "HermitianOperator": "_linalg.matrix",
    "_InverseOperator": "_linalg.matrix",
}
_PICTURES = (  # listed, since asking `plot` would import matplotlib
    *("criteria", "spectrum", "coherence", "granger", "partial_autocorrelation", "reflection"),
    *("prediction_error", "impulse_response", "taps", "forecast"),
)
# Pickled methods name the base classes that `VARModel` had.
_MERGED = dict.fromkeys(("Causality", "Inference", "Parameters", "Spectra"), "VARModel")


class _StandIn(ModuleType):
    def __getattr__(self, name: str) -> Any:
        package, name = sys.modules[__package__], _MERGED.get(name, name)
        if name in _PRIVATE:
            return getattr(importlib.import_module(f".{_PRIVATE[name]}", __package__), name)
        if name in _PICTURES:
            return getattr(package.plot, name)
        # Tools that go through `sys.modules` ask every module for names of their own.
        if name not in package.__all__:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(package, name)


def install() -> None:
    for old in _GONE:
        sys.modules[f"{__package__}.{old}"] = _StandIn(f"{__package__}.{old}")
