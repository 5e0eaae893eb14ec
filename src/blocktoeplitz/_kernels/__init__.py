"""Numba kernels. They allocate nothing, release the GIL, and return a status rather than raise.

A kernel carves its arrays from the workspace ``work``. The function beside it whose name ends in
``_work`` gives the doubles that it needs. ``table`` is always the transform's twiddles.
"""
