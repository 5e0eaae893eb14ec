"""What the kernels are generated with: the target CPU, its vectors, the compiler and the cache."""
