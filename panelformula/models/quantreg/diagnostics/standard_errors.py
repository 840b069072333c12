"""Whether the standard errors rest on enough clusters, periods or bootstrap draws."""

from collections.abc import Iterator

import numpy as np

from panelformula.base.diagnostics import Diagnostic
from panelformula.data.accounting import describe_failures
from panelformula.inference.covariances.base import Uncertainty
from panelformula.linalg.groups import constant_within
from panelformula.models.quantreg.diagnostics import clustering
from panelformula.models.quantreg.labelled_fit import LabelledFit
from panelformula.models.quantreg.mean.regression import MeanRegression
from panelformula.report.numbers import counted

# Under this, a clustered standard error is itself off by a quarter: 1 / sqrt(2 * 9).
_FEW_CLUSTERS = 10
# Under this, the t critical value is more than 9% above the normal one.
_FEW_DF = 15


def diagnose(fit: LabelledFit, selected: range) -> Iterator[Diagnostic]:
    """Yield the checks of the covariance at these quantiles."""
    uncertainty = fit.core.uncertainty
    if uncertainty.repaired:
        yield Diagnostic.note(
            "covariance-repaired",
            "The estimated covariance matrix gave some combination of the coefficients a negative "
            "variance. It was enlarged until none had one.",
        )
    yield from design_checks(fit, fit.core.estimator.mean_regression)
    yield from _enough_clusters(fit, selected)
    df = uncertainty.df[selected][:, fit.kept].min(axis=0)
    noisy = df < min(_FEW_DF, uncertainty.joint_df)
    if noisy.any():
        yield Diagnostic.note(
            "few-degrees-of-freedom",
            "The standard errors of {terms} are themselves noisy, so their tests and confidence "
            "intervals use fewer degrees of freedom, down to {statistic:.0f}.",
            terms=tuple(fit.kept[noisy].tolist()),
            statistic=df.min(),
        )
    yield from _bootstrap_draws(fit, uncertainty)


def design_checks(fit: LabelledFit, regression: MeanRegression) -> Iterator[Diagnostic]:
    """Yield the checks that the design decides, given a mean regression of the fit's terms."""
    covariance = fit.core.plan.covariance
    first_term = len(fit.names) - len(regression.slopes)
    # A mean of the units' own slopes gives every unit the same share, whatever the design.
    pooled = fit.core.estimator.kind.common_slopes
    if pooled:
        by_cluster, by_period = clustering.dominated_slopes(regression, covariance)
        yield clustering.dominant_cluster(tuple((first_term + np.flatnonzero(by_cluster)).tolist()))
        if covariance.allows_common_shocks:
            terms = tuple((first_term + np.flatnonzero(by_period)).tolist())
            yield clustering.dominant_period(terms)
    periods, lags = covariance.data.periods, covariance.request.lags
    if covariance.takes_lags and lags is not None and periods is not None:
        yield clustering.few_lags(lags, int(periods.max()) + 1)
    unit = fit.design.unit
    if pooled and unit and not fit.design.groups and not covariance.allows_common_shocks:
        # The check of common shocks speaks for the periods.
        others = {
            effect.name: effect.codes
            for effect in fit.design.effects
            if not (
                covariance.are_periods(effect.codes) or constant_within(effect.codes, unit.codes)
            )
        }
        if others:
            yield from clustering.default_clusters(regression, unit.codes, others, first_term)


def _enough_clusters(fit: LabelledFit, selected: range) -> Iterator[Diagnostic]:
    """Count the clusters, and find terms whose density one or two of them make up."""
    core = fit.core
    n_clusters = min(core.plan.covariance.clusters.counts)
    if n_clusters < _FEW_CLUSTERS:
        yield Diagnostic.note(
            "few-clusters",
            f"With only {counted(n_clusters, 'cluster')}, the standard errors are themselves "
            "noisy.",
        )
        return
    in_sample = (core.plain or core).uncertainty.narrow[selected][:, fit.kept].any(axis=0)
    if in_sample.any():
        yield clustering.dominant_cluster(tuple(fit.kept[in_sample].tolist()))
    in_subpanel = core.uncertainty.narrow[selected][:, fit.kept].any(axis=0) & ~in_sample
    if in_subpanel.any():
        terms = tuple(fit.kept[in_subpanel].tolist())
        yield clustering.dominant_cluster(terms, where=" in a subpanel of the jackknife")


def _bootstrap_draws(fit: LabelledFit, uncertainty: Uncertainty) -> Iterator[Diagnostic]:
    if uncertainty.draws is None:
        return
    failed = uncertainty.failed
    yield Diagnostic(
        "failed-draws",
        "bootstrap draws succeeded",
        passed=not failed,
        message=describe_failures(failed, len(uncertainty.draws)) if failed else "",
    )
    n_lost = np.isnan(uncertainty.draws[:, 0, fit.kept]).sum(axis=0)
    yield Diagnostic(
        "unidentified-in-draws",
        "bootstrap draws identify every term",
        passed=not n_lost.any(),
        message="Up to {statistic:,.0f} bootstrap draws could not identify {terms}, and were left "
        "out for those terms.",
        terms=tuple(fit.kept[n_lost > 0].tolist()),
        statistic=float(n_lost.max()),
    )
