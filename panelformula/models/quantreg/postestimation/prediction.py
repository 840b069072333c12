"""The average unit's quantile at given regressors, with its confidence interval."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelformula._errors import DataWarning, OptionError, warn
from panelformula._options import check_share
from panelformula._typing import Floats
from panelformula.base.diagnostics import (
    MATERIAL,
    Diagnostic,
    Remedy,
    caveats_among,
    raise_caveats,
)
from panelformula.formula.new_rows import new_rows
from panelformula.inference.covariances import Auxiliary
from panelformula.inference.estimates import Estimates
from panelformula.inference.hypotheses import critical_values
from panelformula.linalg.block import BlockSolve
from panelformula.linalg.groups import Groups
from panelformula.models.quantreg.labelled_fit import LabelledFit


class Level(NamedTuple):
    """The mean of the fixed effects, whose error is ``slopes @ (the coefficients') + noise``."""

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
        self, fit: LabelledFit, ks: range, found: Estimates, data: Any, caveats: Sequence[str]
    ) -> None:
        self._index, x = _regressors(fit, data)
        self._estimates = found
        #: For each quantile, the rows' predictions, standard errors and degrees of freedom.
        self._rows: list[tuple[Floats, Floats, Floats]] = []
        biased = []
        for k, vector in zip(ks, found.vectors(), strict=True):
            level = _level(fit, k)
            gradient = x + level.slopes
            errors = np.sqrt(vector.errors_along(gradient) ** 2 + level.variance)
            values = x @ vector.values[0] + level.value
            if fit.core.correction:
                values -= level.bias
            elif (abs(level.bias) > MATERIAL * errors).any():
                biased.append(vector.labels[0])
            self._rows.append((values, errors, np.minimum(vector.least_df(gradient), level.df)))
        check = Diagnostic(
            "biased-fixed-effects",
            "fixed effects are nearly unbiased",
            passed=not biased,
            message="At q = {quantiles} the fixed effects, each a quantile of few observations, "
            "are biased by much of a standard error.",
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
    design, estimator = fit.design, fit.core.estimator
    if data is None:
        index, own = design.index, np.array([fit.on_index(row) for row in design.x])
    else:
        new = new_rows(fit.source, design, data, effects=False)
        index, own = new.index, new.x
        if count := np.count_nonzero(np.isnan(own).any(axis=0)):
            warn(
                f"{count:,} of {len(index):,} rows are predicted as NaN: they have a missing value "
                "or lag, or a category or a spline's value that the fit has not seen.",
                DataWarning,
            )
    columns = dict(zip(design.terms, own, strict=True))
    means = estimator.regressors @ estimator.weights / len(design.y)
    rows = [columns.get(fit.names[j], np.full(len(index), means[j])) for j in fit.kept]
    return index, np.transpose(rows)


def _level(fit: LabelledFit, k: int) -> Level:
    """Return the mean fixed effect. Units are a sample, so their spread is part of its error."""
    core, estimator, estimate = fit.core, fit.core.estimator, fit.core.estimates[k]
    absorbed = estimator.within is not None and not estimator.kind.shared_effects
    if not absorbed and not fit.binding.added:
        return Level(0.0, np.zeros(len(fit.kept)))
    x, params, resid = estimator.regressors[fit.kept], core.params[k, fit.kept], core.resid(k)
    weights, added = estimator.weights / len(resid), np.isin(fit.terms, list(fit.binding.added))
    effects = (fit.design.y - resid - params @ x) * absorbed
    spread = effects + params[added] @ x[added]
    rows, slopes = weights * (spread - weights @ spread), np.zeros(len(x))
    if absorbed:
        density, score = estimator.effect_equations(estimate)
        direction = BlockSolve(estimator.effects, density).fit(weights / density).fitted
        rows += direction * estimator.weights * score
        slopes = -x @ (direction * density)
    # The rest is split into what follows the coefficients' error and what does not, so that the
    # coefficients keep the fit's own covariance, whether corrected or resampled.
    influence = np.array([row.copy() for row in estimator.influence(estimate).rows])[fit.kept]
    error = Auxiliary(core.plan.covariance)(np.vstack([influence, rows]))
    cov, scale = error.cov[0, :, 0], error.errors[0, :-1] + 1e-300
    correlation = cov[:-1, :-1] / np.outer(scale, scale)
    follows = np.linalg.pinv(correlation, 1e-8, hermitian=True) @ (cov[-1, :-1] / scale) / scale
    variance = max(cov[-1, -1] - follows @ cov[-1, :-1], 0.0)
    units, bias = estimator.sample.units, 0.0
    if units is not None and estimator.has_unit_parameters and absorbed:
        bias = -weights @ units.spread(_unbiased_quantiles(units, resid, estimate.q))
    return Level(weights @ effects, slopes + follows, variance, error.df[0, -1], bias)


def _unbiased_quantiles(units: Groups, values: Floats, q: float) -> Floats:
    """Return each unit's quantile at Blom's ranks, which are nearly unbiased for normal errors."""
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
