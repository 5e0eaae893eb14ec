"""Keeps the names in released pickles importable, although their modules have moved.

A pickle names the module of each class and function in it. These stand-ins forward just those
names, and import nothing until one is asked for.
"""

import importlib
import sys
from types import ModuleType
from typing import Any

_MOVES = {
    "_factor": "_linalg.factor",
    "_factorization": "_linalg.factorization",
    "_matrix": "_linalg.matrix",
    "_oneshot": "_linalg.oneshot",
    "_reflection": "_linalg.reflection",
    "_synthesis": "_linalg.synthesis",
}


class _StandIn(ModuleType):
    def __getattr__(self, name: str) -> Any:
        # Tools that go through `sys.modules` ask every module for names of their own.
        if name not in (*sys.modules[__package__].__all__, "HermitianOperator", "_InverseOperator"):
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        moved = "_api" if name == "load" else _MOVES[self.__name__.removeprefix(f"{__package__}.")]
        return getattr(importlib.import_module(f".{moved}", __package__), name)


def install() -> None:
    for old in _MOVES:
        sys.modules[f"{__package__}.{old}"] = _StandIn(f"{__package__}.{old}")
