"""Least-squares FIR filters, and `FilterModel`.

`rows` turns any window of lags, edge convention and set of folds into plain rows of lagged samples,
and `problem` hands those to `_solvers.least_squares`. `padded` solves the exactly Toeplitz case,
and `validation` chooses the loading.
"""
