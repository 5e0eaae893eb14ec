"""Stacks of small systems, each taken from its blocks to its answer in one compiled loop.

Each kernel here fills ``steps`` with the corrections that each matrix took, and any ``errors`` with
the ``(count, k)`` backward errors. It marks a matrix in doubt as `UNVERIFIED` in ``steps``, for the
caller to hand to a more careful solver, and returns how many it marked.
"""
