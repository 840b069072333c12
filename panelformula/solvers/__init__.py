"""The solvers layer."""
