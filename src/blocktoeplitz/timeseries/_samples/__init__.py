"""Samples as they are given, read a piece at a time."""
