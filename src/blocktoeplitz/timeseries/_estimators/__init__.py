"""The ways to fit a model or a filter to a recording, and the doubts that they raise."""
