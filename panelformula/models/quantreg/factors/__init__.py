"""The factors layer."""
