"""The ways to fit a VAR to `Samples`.

`yule_walker`, `burg` and `least_squares` each give the `Candidates` of every order. `moments` are
what a fit keeps for its Granger tests, since a model keeps no samples.
"""
