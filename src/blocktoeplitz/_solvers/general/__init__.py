"""Square systems that are not definite: the `system`, its approximate inverses, and the `solver`."""
