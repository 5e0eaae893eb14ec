"""The public core: the matrix, its factorization, and the one-shot forms."""
