r"""The average unit's quantile at given regressors, with its confidence interval.

It is :math:`x' \hat\beta + \bar\alpha`, with :math:`\bar\alpha` the mean fixed effect. Write that
mean's error as :math:`c' (\hat\beta - \beta) + u`, with :math:`u` uncorrelated with the
coefficients. The prediction's variance is then

.. math:: (x + c)' V (x + c) + \operatorname{Var} u.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelformula._errors import DataWarning, OptionError, warn
from panelformula._options import check_share
from panelformula._typing import Floats
from panelformula.base.diagnostics import MATERIAL, Diagnostic, Remedy, caveats_among, raise_caveats
from panelformula.formula.new_rows import new_rows
from panelformula.inference.covariances import Auxiliary
from panelformula.inference.estimates import Estimates
from panelformula.inference.hypotheses import critical_values
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.groups import Groups
from panelformula.models.quantreg.labelled_fit import LabelledFit


class _MeanEffect(NamedTuple):
    """The mean fixed effect: its `value` and `bias`, c as `slopes`, and u's `variance`."""

    value: float
    slopes: Floats
    variance: float = 0.0
    df: float = np.inf
    bias: float = 0.0


class Prediction:
    """The average unit's quantiles, from ``get_prediction()``.

    Members have statsmodels' names, whose "mean" is here the quantile. With a list of quantiles,
    the index has the quantile as its first level.

    Attributes
    ----------
    caveats : tuple of str
        Every reason to doubt these numbers, the fit's included.
    """

    def __init__(
        self,
        fit: LabelledFit,
        selected: range,
        estimates: Estimates,
        data: Any,
        caveats: Sequence[str],
    ) -> None:
        self._index, x = _regressors(fit, data)
        self._estimates = estimates
        #: For each quantile, the rows' predictions, standard errors and degrees of freedom.
        self._rows: list[tuple[Floats, Floats, Floats]] = []
        biased = []
        for k, vector in zip(selected, estimates.vectors(), strict=True):
            effect = _mean_effect(fit, k)
            gradient = x + effect.slopes
            errors = np.sqrt(vector.errors_along(gradient) ** 2 + effect.variance)
            values = x @ vector.values[0] + effect.value
            if fit.core.correction:
                values -= effect.bias
            elif (abs(effect.bias) > MATERIAL * errors).any():
                biased.append(vector.labels[0])
            self._rows.append((values, errors, np.minimum(vector.least_df(gradient), effect.df)))
        check = Diagnostic(
            "biased-fixed-effects",
            "fixed effects are nearly unbiased",
            passed=not biased,
            message="At q = {quantiles} the fixed effects, each a quantile of few observations, "
            "bias the predictions by more than half a standard error.",
            remedies=(Remedy("use bias_corrected().get_prediction()"),),
            quantiles=tuple(biased),
        )
        raise_caveats([check])
        self.caveats = (*caveats, *caveats_among([check]))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper`` for each row."""
        alpha = check_share("alpha", alpha)
        tables = []
        for values, errors, df in self._rows:
            half_width = critical_values(alpha, df) * errors
            columns = {
                "mean": values,
                "mean_se": errors,
                "mean_ci_lower": values - half_width,
                "mean_ci_upper": values + half_width,
            }
            tables.append(pd.DataFrame(columns, self._index.copy()))
        table = tables[0]
        if self._estimates.several:
            table = pd.concat(tables, keys=self._estimates.labels, names=["q"])
        table.attrs["caveats"] = self.caveats
        return table

    @property
    def predicted_mean(self) -> pd.Series:
        """The predicted quantiles."""
        return self.summary_frame()["mean"]

    @property
    def se_mean(self) -> pd.Series:
        """Their standard errors."""
        return self.summary_frame()["mean_se"]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return their ``1 - alpha`` confidence intervals, in columns 0 and 1."""
        return self.summary_frame(alpha).iloc[:, 2:].set_axis([0, 1], axis=1)

    def __repr__(self) -> str:
        return "\n".join([repr(self.summary_frame()), *(f"Warning: {c}" for c in self.caveats)])


def _regressors(fit: LabelledFit, data: Any) -> tuple[pd.Index, Floats]:
    """Return the rows' labels and what the terms multiply, (rows, p), for the average unit."""
    design = fit.design
    if data is None:
        index = design.index
        x = np.array([fit.on_index(column) for column in design.x])
    else:
        new = new_rows(fit.source, design, data, effects=False)
        index = new.index
        x = new.x
        if count := np.count_nonzero(np.isnan(x).any(axis=0)):
            warn(
                f"{count:,} of {len(index):,} rows are predicted as NaN: they have a missing value "
                "or lag, or a category or a spline's value that the fit has not seen.",
                DataWarning,
            )
    given = dict(zip(design.terms, x, strict=True))
    # A column that the estimator adds, such as a unit's mean, is at its own mean.
    estimator = fit.core.estimator
    means = estimator.regressors @ estimator.weights / len(design.y)
    columns = [given.get(fit.names[j], np.full(len(index), means[j])) for j in fit.kept]
    return index, np.transpose(columns)


def _mean_effect(fit: LabelledFit, k: int) -> _MeanEffect:
    """Return the mean fixed effect. Units are a sample, so their spread is part of its error."""
    core = fit.core
    estimator = core.estimator
    estimate = core.estimates[k]
    has_effects = estimator.within is not None and not estimator.kind.shared_effects
    if not has_effects and not fit.binding.added:
        return _MeanEffect(0.0, np.zeros(len(fit.kept)))
    x = estimator.regressors[fit.kept]
    params = core.params[k, fit.kept]
    resid = core.resid(k)
    shares = estimator.weights / len(resid)
    effects = fit.design.y - resid - params @ x if has_effects else np.zeros(len(resid))
    is_added = np.isin(fit.terms, list(fit.binding.added))
    unit_levels = effects + params[is_added] @ x[is_added]
    influence = shares * (unit_levels - shares @ unit_levels)
    slopes = np.zeros(len(x))
    bias = 0.0
    if has_effects:
        density, score = estimator.effect_equations(estimate)
        # How the mean effect answers to each observation's score, with the coefficients held.
        response = BlockSolve(estimator.effects, density).fit(shares / density).fitted
        influence += response * estimator.weights * score
        slopes = -x @ (response * density)
        units = estimator.sample.units
        if units is not None and estimator.has_unit_parameters:
            bias = -shares @ units.spread(_unbiased_quantiles(units, resid, estimate.q))
    on_coefficients, variance, df = _regress_on_coefficients(fit, k, influence)
    return _MeanEffect(float(shares @ effects), slopes + on_coefficients, variance, df, bias)


def _regress_on_coefficients(
    fit: LabelledFit, k: int, influence: Floats
) -> tuple[Floats, float, float]:
    """Split a statistic's error into slopes on the coefficients' errors, and a variance with df.

    The coefficients can then keep the fit's own covariance, whether corrected or resampled.
    """
    core = fit.core
    of_coefficients = [row.copy() for row in core.estimator.influence(core.estimates[k]).rows]
    stacked = np.vstack([np.array(of_coefficients)[fit.kept], influence])
    uncertainty = Auxiliary(core.plan.covariance)(stacked)
    cov = uncertainty.cov[0, :, 0]
    scale = uncertainty.errors[0, :-1] + 1e-300
    correlation = cov[:-1, :-1] / np.outer(scale, scale)
    slopes = np.linalg.pinv(correlation, 1e-8, hermitian=True) @ (cov[-1, :-1] / scale) / scale
    return slopes, max(cov[-1, -1] - slopes @ cov[-1, :-1], 0.0), uncertainty.df[0, -1]


def _unbiased_quantiles(units: Groups, values: Floats, q: float) -> Floats:
    r"""Return each unit's quantile at Blom's (1958) rank, :math:`q (T + 1/4) + 3/8`.

    For normal errors it is nearly unbiased.
    """
    ordered = values[np.lexsort([values, units.codes])]
    ranks = np.clip(q * (units.sizes + 1 / 4) + 3 / 8 - 1, 0, units.sizes - 1)
    return np.interp(units.starts + ranks, np.arange(len(values)), ordered)


def require_conditional(fit: LabelledFit, purpose: str) -> None:
    """Raise for the estimator whose coefficients describe no unit's own quantile."""
    if not fit.core.estimator.kind.conditional:
        raise OptionError(
            f'{purpose} has no meaning for estimator="unconditional", whose coefficients move the '
            "whole population's quantile and describe no unit's. Use the default estimator."
        )
