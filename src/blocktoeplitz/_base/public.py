"""Marks what the package exports."""

from typing import TypeVar

_Public = TypeVar("_Public")


def public(value: _Public) -> _Public:
    """Make pickles name this class or function by its public path, which stays if it moves."""
    value.__module__ = "blocktoeplitz"
    return value
