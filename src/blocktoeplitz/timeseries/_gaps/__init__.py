"""The Gaussian law of the entries of a series that are there, and of the rest given those.

A *support* is a set of entries that includes all that are there, and whose covariance can be
inverted directly. The missing entries inside it are its *holes*. The others are *outside*.

Start at `observed`. Vectors here are the columns of ``(N, k)`` arrays, in the units of
`covariance.Covariance`.
"""
