"""The solvers, one to a file, and what they share.

`protocol` says what a solver is, and `select` chooses among them.
"""
