"""The smoothing layer."""
