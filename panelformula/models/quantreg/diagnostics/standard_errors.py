"""Whether the standard errors rest on enough clusters, periods or bootstrap draws."""

from collections.abc import Iterator

import numpy as np

from panelformula.base.diagnostics import Diagnostic
from panelformula.data.accounting import describe_failures
from panelformula.inference.covariances.base import Uncertainty
from panelformula.models.quantreg.labelled_fit import LabelledFit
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
            "The covariance matrix had a negative eigenvalue, and was raised until it had none.",
        )
    yield _enough_clusters(fit, selected)
    df = uncertainty.df[selected][:, fit.kept].min(axis=0)
    noisy = df < min(_FEW_DF, uncertainty.joint_df)
    if noisy.any():
        yield Diagnostic.note(
            "few-degrees-of-freedom",
            "The standard errors of {terms} are themselves noisy, so their tests and confidence "
            "intervals use as few as {statistic:.0f} degrees of freedom.",
            terms=tuple(fit.kept[noisy].tolist()),
            statistic=df.min(),
        )
    yield from _bootstrap_draws(fit, uncertainty)


def _enough_clusters(fit: LabelledFit, selected: range) -> Diagnostic:
    core = fit.core
    n_clusters = min(core.plan.covariance.clusters.counts)
    if n_clusters < _FEW_CLUSTERS:
        return Diagnostic.note(
            "few-clusters",
            f"With only {counted(n_clusters, 'cluster')}, the standard errors are themselves "
            "noisy.",
        )
    narrow = core.uncertainty.narrow[selected][:, fit.kept].any(axis=0)
    where = ", in the sample or in a subpanel" if core.correction == "jackknife" else ""
    return Diagnostic(
        "dominant-cluster",
        "enough clusters or draws",
        passed=not narrow.any(),
        message=f"One or two clusters carry nearly all the information on {{terms}}{where}. No "
        "clustered standard error holds there, and it can be far too small.",
        terms=tuple(fit.kept[narrow].tolist()),
    )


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
