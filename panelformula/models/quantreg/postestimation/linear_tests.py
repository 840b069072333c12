"""Tests of linear hypotheses, at one quantile or at several."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from panelformula._errors import OptionError
from panelformula._typing import Floats
from panelformula.inference import hypotheses
from panelformula.models.quantreg.postestimation.estimates import Estimates
from panelformula.models.quantreg.postestimation.restrictions import Restrictions, read_restrictions

# scipy's t and F distributions need a finite number, and at this one they are normal to 1e-10.
_MOST_DF = 1e10


class _Contrast(NamedTuple):
    effect: Floats
    values: Floats
    cov: Floats
    df: Floats
    names: list[str]


def at_each_quantile(found: Estimates, own: Restrictions, joint: bool) -> Restrictions:
    """Repeat restrictions at every quantile. A `joint` test leaves out those that follow."""
    count = len(found.quantiles)
    ks = sorted({0, count - 1}) if joint and found.on_a_line else list(range(count))
    labels = [f"q = {found.quantiles[k]:g}: " * found.several for k in ks]
    return Restrictions(
        np.kron(np.eye(count)[ks], own.matrix),
        np.tile(own.values, len(ks)),
        [label + name for label in labels for name in own.names],
    )


def _read(found: Estimates, hypothesis: Any, joint: bool) -> Restrictions:
    try:
        return at_each_quantile(found, read_restrictions(hypothesis, found.terms), joint)
    except OptionError as error:
        if len(found.quantiles) == 1:
            raise
        # Blank names, which no equation can hold: only a matrix spans quantiles.
        with suppress(OptionError):
            if not isinstance(hypothesis, str):
                return read_restrictions(hypothesis, ["\0"] * found.params.size)
        raise OptionError(
            f"{error} It is tested at every quantile. To compare quantiles, give a matrix with "
            f"{found.params.size} columns in the order of cov_params(), or use delta_method()."
        ) from None


def _contrast(found: Estimates, hypothesis: Any, joint: bool) -> _Contrast:
    matrix, values, names = _read(found, hypothesis, joint)
    df = np.minimum(found.least_df(matrix), _MOST_DF)
    return _Contrast(
        matrix @ found.params.ravel(), values, matrix @ found.cov @ matrix.T, df, names
    )


def t_test(found: Estimates, hypothesis: Any) -> Any:
    """Test each restriction by itself."""
    from statsmodels.stats.contrast import ContrastResults

    effect, values, cov, df, names = _contrast(found, hypothesis, False)
    error = np.sqrt(np.maximum(cov.diagonal(), 0))
    statistic = hypotheses.t_values(effect - values, error)
    result = ContrastResults(t=statistic, sd=error, effect=effect, df_denom=df)
    result.c_names = names
    return result


def wald_test(found: Estimates, hypothesis: Any, use_f: bool, scalar: bool) -> Any:
    """Test the restrictions together."""
    from statsmodels.stats.contrast import ContrastResults

    effect, values, cov, df, _ = _contrast(found, hypothesis, True)
    test = hypotheses.wald(effect - values, cov, float(df.min()))
    statistic = test.statistic if scalar else np.full((1, 1), test.statistic)
    if use_f:
        return ContrastResults(F=statistic / test.df, df_num=test.df, df_denom=float(df.min()))
    return ContrastResults(
        statistic=statistic, distribution="chi2", df_denom=test.df, dist_args=(test.df,)
    )
