"""Solving with a factored matrix, and checking the solution."""
