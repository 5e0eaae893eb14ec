"""How the kernels become machine code.

A wheel for Linux holds *native* kernels, which `build` compiled for each of the `levels` of CPU,
and which `native` loads. Without those, `compiler` has Numba compile each kernel on first use.
Kernels see no difference: they are written in the names of `language`, `signatures` and `target`.
"""
