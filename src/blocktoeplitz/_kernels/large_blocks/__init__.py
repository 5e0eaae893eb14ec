"""Spectra of a few large blocks, where a transform's least length and its padding would tell.

The lanes run along the channels here, so there may be any number of frequencies. A row of complex
entries is padded with zeros to whole vectors, which alternate between real and imaginary parts.

At each frequency a Hermitian matrix is kept as the rows of its lower triangle, end to end. Its
diagonal is halved or, in a Cholesky factor, inverted.
"""
