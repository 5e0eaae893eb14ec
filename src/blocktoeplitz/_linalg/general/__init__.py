"""Block Toeplitz matrices that need not be definite, Hermitian or square."""
