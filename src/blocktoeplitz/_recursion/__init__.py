"""The recursion, on a matrix scaled so that its diagonal is near 1."""
