"""Square systems that are not definite: the `system`, the `attempts` at it, and the `solver`."""
