"""The solvers, and what they share.

`protocol` says what a solver is and what it returns, and `select` chooses among them. Each is a
`Solver` record at the end of a module. `factored` holds a factorization's data, which `factoring`
computes. The solvers in `general` take matrices that are not definite.
"""
