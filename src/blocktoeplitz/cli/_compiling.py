"""What the commands say and do about compiling the kernels."""

import functools
from argparse import Namespace
from contextlib import ExitStack

from .._jit import native
from ._console import Console


def kernels_in_use() -> str:
    if native.LEVEL:
        return f"native, for {native.LEVEL.name}"
    from importlib.metadata import version

    return f"compiled on first use, by Numba {version('numba')}"


def compile_kernels(arguments: Namespace, console: Console) -> str:
    if native.LEVEL:
        return f"The kernels are {kernels_in_use()}, so there is nothing to do"
    from .._jit.compiler import cache, kernels

    console.stage("compiling")
    signatures = list(kernels.every_signature())
    for done, (kernel, _, kinds) in enumerate(signatures, 1):
        kernels.compile_ahead(kernel, kinds)
        console.progress(done, len(signatures))
    if cache.failed_saves:
        raise ValueError(
            f"the kernels could not be saved ({cache.failed_saves[0]}); set NUMBA_CACHE_DIR to a "
            "folder that can be written"
        )
    return f"The kernels are in {cache.folder()}"


def announced(console: Console) -> ExitStack:
    """Within the block, say so once if the command has to wait for the compiler."""
    block = ExitStack()
    if not native.LEVEL:
        from .._jit.compiler.cache import compile_listeners

        message = "compiling for this CPU, which takes some seconds; later runs will not wait"
        announce = functools.cache(lambda: console.say(message))
        compile_listeners.append(announce)
        block.callback(compile_listeners.remove, announce)
    return block
