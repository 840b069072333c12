"""Kernels, bandwidths and bases.

`kernels` defines the smoothed check loss, and `residual_density` the density of the errors at zero,
which standard errors divide by. `kernel_density` serves the densities of unit-level statistics,
and `sieves` the nonparametric curves. `scale` gives every default bandwidth its units.
"""
