"""Least-squares FIR filters, and `FilterModel`.

`rows` turns any window of lags, edge convention and set of folds into plain rows of lagged samples,
and `problem` hands those to `_solvers.least_squares`. `solving` finds the taps for a loading,
and `validation` chooses the loading.
"""
