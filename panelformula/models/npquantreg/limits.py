"""Sizes past which `npquantreg` refuses a job before any memory is taken."""

from collections.abc import Sized
from typing import Any

from panelformula._options import require_at_most

# Cross-validation inverts ten matrices of this order for each candidate size.
MAX_COLUMNS = 600
# Steps of a thousandth, which is finer than the error's distribution can be estimated.
MAX_QUANTILES = 1_000
# The density lives on a grid of 4,096 points, so more only interpolate it.
MAX_POINTS = 1_000_000
# A standard error from this many draws is good to a fifth of a percent.
MAX_DRAWS = 100_000
# Quantiles times rows, or draws times parameters. A few copies of 800 MB fit on a laptop.
MAX_CELLS = 100_000_000


def require_few(values: Any, most: int, what: str) -> None:
    """Raise if a caller's list is too long, before it is converted."""
    if (
        isinstance(values, Sized)
        and not isinstance(values, str)
        and getattr(values, "ndim", None) != 0
    ):
        require_at_most(len(values), most, what, "Give fewer.")
