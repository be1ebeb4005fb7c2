"""Measuring a detector: error counts, curves and intervals. `metrics` is the public part."""
