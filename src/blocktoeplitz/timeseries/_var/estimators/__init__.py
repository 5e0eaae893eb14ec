"""The ways to fit a model or a filter to a recording, and their errors and warnings.

`yule_walker`, `burg` and `least_squares` each give the `Candidates` of a VAR. `design` and
`regression` do least squares on lagged samples, for a VAR or a filter. `moments` and `symptoms`
are what a fit keeps for its Granger tests, since a model keeps no samples.
"""
