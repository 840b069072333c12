"""The mean layer."""
