"""Pooled fits in which a slope rests on very few observations beyond the quantile.

Those that matter most then usually all lie on the same side, with small scores, and the sandwich
is far too small just when the estimate is most wrong.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from panelformula._typing import Floats
from panelformula.base.diagnostics import Diagnostic, Remedy
from panelformula.linalg.products import inner
from panelformula.models.quantreg.diagnostics import remedies
from panelformula.models.quantreg.estimators.base import Estimate, Estimator
from panelformula.smoothing.residual_density import hall_sheather

# Expected observations beyond the quantile. With 10 their count varies by a third, and the floor
# is applied in full; with 30 by under a fifth, and it is gone.
_FEW, _ENOUGH = 10.0, 30.0
# Under this, intervals on heteroskedastic data with lognormal regressors cover under 92% even so.
_TOO_FEW = 2.0
# Nearer the median than these quantiles a density is concave, so smoothing understates it by about
# as much as the forced observations add. Under these shares they cost under a point of coverage.
_TAIL_QUANTILES = (0.1, 0.2)
_FORCED_SHARES = (0.03, 0.05)


def _beyond(estimator: Estimator, q: float) -> Floats:
    """Return the expected number of observations beyond the quantile behind each slope, if few."""
    data, regression = estimator.sample, estimator.mean_regression
    tail = min(q, 1 - q)
    if data.units or data.effects or tail * regression.least_effective_size >= _ENOUGH:
        return np.full(len(estimator.kept), np.inf)
    return tail * regression.effective_sizes


def floored(
    estimator: Estimator, q: float, rows: Iterable[Floats], directions: Floats
) -> Iterator[Floats]:
    r"""Scale each influence up to the variance that scores of the expected size would give.

    .. math:: q (1 - q) \sum_i w_i^2 d_i^2

    Parameters
    ----------
    rows, directions : p arrays of shape (n,)
        Each coefficient's influences, and how it moves with each score, :math:`d_i`.
    """
    shares = np.interp(_beyond(estimator, q), [_FEW, _ENOUGH], [1.0, 0.0])
    for row, direction, share in zip(rows, directions, shares, strict=True):
        if share and (variance := inner(row, row)):
            expected = q * (1 - q) * inner(direction**2, estimator.weights**2)
            row = row * np.sqrt(1 + share * max(expected / variance - 1, 0.0))
        yield row


def unforced_share(q: float, n: int, n_coefficients: int) -> float:
    """Return the share of a pooled density estimate that is not the fit's own doing.

    The fit passes through one observation for each coefficient, and the kernel counts those too.
    """
    forced = min(n_coefficients / (2 * n * hall_sheather(q, n)), 0.5)
    matters = np.interp(min(q, 1 - q), _TAIL_QUANTILES, [1, 0]) * np.interp(
        forced, _FORCED_SHARES, [0, 1]
    )
    return float(1 - matters * forced)


def enough_beyond(estimator: Estimator, estimates: Sequence[Estimate]) -> Iterator[Diagnostic]:
    """Check each slope of a cross-section."""
    for estimate in estimates:
        counts = _beyond(estimator, estimate.q)
        for j in np.flatnonzero(np.isfinite(counts)).tolist():
            yield Diagnostic(
                "slope-rests-on-few",
                "observations beyond the quantile",
                passed=counts[j] >= _TOO_FEW,
                message="At q = {quantiles} the estimate of {terms} rests on one or two "
                "observations beyond the quantile, so its confidence interval can be too narrow.",
                remedies=(
                    remedies.USE_CENTRAL_QUANTILE,
                    Remedy("transform a skewed regressor"),
                    Remedy("merge rare categories"),
                ),
                terms=(j,),
                quantiles=(estimate.q,),
                statistic=counts[j],
                worst=min,
            )
