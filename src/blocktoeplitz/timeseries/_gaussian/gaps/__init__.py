"""The Gaussian law of the observed entries of a series, and of the missing ones given those.

A *support* is a set of entries that includes all the observed ones, and whose covariance can be
inverted directly. The missing entries inside it are its *holes*. The other missing entries are
*outside*. In names, ``places`` are indices into the flattened series.

Start at `observed`. Vectors here are the columns of ``(N, k)`` arrays, in the units of
`covariance.Covariance`.
"""
