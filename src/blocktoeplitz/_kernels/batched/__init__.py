"""Stacks of small systems, each taken from its blocks to its answer in one compiled loop."""
