"""The Gaussian law of a series with gaps or error bars, and of its entries given those observed.

A *support* is a set of entries that includes all the observed ones, and whose covariance can be
inverted directly. The entries inside it that are missing or have *noise*, a variance of their own,
are its *holes*: a gap is a hole with infinite noise. The other missing entries are *outside*. In
names, ``places`` are indices into the flattened series.

Start at `pattern`, which chooses between the supports of `entries` and `holes`. Vectors here are
the columns of ``(N, k)`` arrays, in the units of `covariance.Covariance`.
"""
