"""Sizes past which a formula is refused before any memory is taken."""

# Room for the most columns allowed, at 25 characters each.
MAX_FORMULA_LENGTH = 50_000
# Far past any real formula, and well inside Python's recursion limit.
MAX_NESTING = 30
# Each solver step factors a dense matrix of this order: 32 MB, and a fraction of a second.
MAX_COLUMNS = 2_000
# 8 GB of floats, the memory of a laptop.
MAX_CELLS = 1_000_000_000
# Variables in one interaction. The saturated model of eleven is past the limit on columns.
MAX_INTERACTION = 10
# Categorical ones among them. formulaic codes seven in under a second, and ten in a minute.
MAX_CROSSED = 7
# Columns of one spline or polynomial. More is a typing slip, and cannot be estimated stably.
MAX_DEGREE = 100
# Eighth powers, which the degrees of freedom involve, then stay under the floats' 1e308.
MAX_MAGNITUDE = 1e35
