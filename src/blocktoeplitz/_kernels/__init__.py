"""The kernels. They allocate nothing, release the GIL, and return a status rather than raise.

The matrix ``R`` has ``n`` blocks of ``m`` channels, so ``N = m n`` rows, and there are ``k``
right-hand sides. A *series* is an array with time last, and one place in time is a *term*. Equation
numbers, and the names p, q, a, a', v and v', are those of the paper that `reference` follows.

A kernel carves its arrays from the workspace ``work``. The function beside it whose name ends in
``_work`` gives the doubles that it needs; too few is an `IndexError`. ``table`` is always the
transform's twiddles. ``name = linked(kernel)`` gives the name by which other kernels call one.
The annotations of a `kernel` declare what Python may pass to it; see `_jit.signatures`.
"""
