"""Samples as they are given, read a piece at a time.

`opening` turns any input into a `Recording`: one or more *trials*, which gaps cut into *runs* of
consecutive samples. An estimator makes a *pass* over it with `Recording.sum`, which reads *blocks*
(`store`, or `chunked` for Dask), packs them into a `Piece` in memory, runs a task on each piece and
merges the results. A task that looks ``reach`` samples back gets pieces that overlap by that many.

The other modules read labels: which axis is time, what the channels are called, and whether the
rows are evenly spaced in time.
"""
