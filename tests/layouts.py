"""The same values, laid out in memory in the ways that a kernel does not take."""

import numpy as np


def read_only(x):
    x = x.copy()
    x.flags.writeable = False
    return x


def misaligned(x):
    own = np.ndarray(x.shape, x.dtype, bytearray(x.nbytes + 1), 1)
    own[...] = x
    return own


LAYOUTS = {
    "plain": lambda x: x,
    "read-only": read_only,
    "fortran": lambda x: np.array(x, order="F"),
    "strided": lambda x: np.stack([x, x], axis=-1)[..., 0],
    "reversed": lambda x: np.flip(np.flip(x).copy()),
    "misaligned": misaligned,
    "big-endian": lambda x: x.astype(x.dtype.newbyteorder(">")),
}


def in_any_layout(x, rng):
    return LAYOUTS[rng.choice(list(LAYOUTS))](x)
