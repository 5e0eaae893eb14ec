"""Solving with an equilibrated matrix, and judging the solution."""
