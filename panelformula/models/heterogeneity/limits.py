"""Sizes past which `heterogeneity` refuses a job before any memory is taken."""

from collections.abc import Sized
from typing import Any

from panelformula._options import check_points, require_at_most
from panelformula._typing import Floats

# A year of trading days. Every two lags have a correlation, so this gives 32,630 moments.
MAX_LAGS = 250
# Labels are Python objects, and a density takes about a millisecond for each.
MAX_GROUPS = 100_000
# A hundred for each pixel of a wide plot.
MAX_POINTS = 100_000
# Rows of a table of moments or of points, over all groups: about 1 GB with its labels.
MAX_ROWS = 10_000_000
# Groups times moments times regressors, held twice for the standard errors: 800 MB.
MAX_CELLS = 50_000_000
# A legend of more groups than this leaves no room for the curves.
MAX_PLOTTED_GROUPS = 60
# A figure of more panels than this is over two feet tall.
MAX_PANELS = 36


def check_at(at: Any) -> Floats:
    """Return a caller's points, counting them before they are converted."""
    if isinstance(at, Sized) and getattr(at, "ndim", None) != 0:
        require_at_most(len(at), MAX_POINTS, "points", "Give at= a coarser grid.")
    return check_points("at", at)
