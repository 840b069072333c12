"""Weighted least squares on panels, without a single dummy column.

Start with `block`, the one solve that every estimator and covariance uses. `layout` holds the
design that it solves, and `groups` the sums over units and levels. `sparse_pattern` and
`sparse_equations` take over when a fixed effect has hundreds of levels. `basis` makes regressors
orthonormal, and `products`, `cholesky`, `batched` and `threads` are the tools beneath.

Observations are on the last axis of every array, sorted by unit. Shapes are written with n
observations, N units, p regressors, k loadings a unit, and m coefficients that the units share.
"""
