"""Least-squares FIR filters.

`rows` turns any window of lags, edge convention and set of folds into plain rows of lagged samples.
`equations` holds their sums, and `solving` finds the taps. `padded` is the exactly Toeplitz case.
"""
