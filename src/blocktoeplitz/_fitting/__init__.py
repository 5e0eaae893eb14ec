"""What the fits of filters and of autoregressions share: their view of samples, and their words."""
