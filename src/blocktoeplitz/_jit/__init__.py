"""What the kernels are generated with: the target CPU, its vectors, and the compiler's settings."""
