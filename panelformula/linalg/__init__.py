"""Kernels, bandwidths, the block solve and the two solvers. Arrays only."""
