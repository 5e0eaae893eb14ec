"""Least squares on lagged samples, for filters, autoregressions and `lstsq`.

The *design* has a row for each window of samples, and is never formed: `windows` has the sums that
are taken over a piece of it, and `design` adds them up. `equations` adds a penalty, and `solving`
tries conjugate gradients (`iteration`), Cholesky and QR (`dense`) in turn. Nothing
here warns: a solution comes with an estimate of its error, for the caller to put in its own words.
"""
