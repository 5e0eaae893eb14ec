"""Turns any input into trials of arrays with labels, and is the only judge of clocks.

`opening` makes a `Recording`: one or more *trials*, which gaps cut into *runs* of consecutive
samples. `Recording.sum` makes a *pass* over it: it reads *blocks* (`store`, or `chunked` for Dask),
packs them into a `Piece` in memory, runs a task on each piece and merges the results. A task that
looks ``reach`` samples back gets pieces that overlap by that many.

`frames`, `dimensions` and `mne_data` each read one kind of container as a `Labelled` array, and
`matching` lines up several of those. `clocks` and `stamps` find the time in numbers and in an
index, and `timeline` says where it jumps. The command's files use those too.
"""

NAN_POLICIES = ("raise", "omit")
