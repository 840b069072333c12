"""Checking the arguments of a linear fit against its estimator."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from panelformula._errors import DataError, FormulaError, OptionError, warn
from panelformula._options import MAX_LAGS, check_choice, check_count, check_positive, read_list
from panelformula.data.design import Design
from panelformula.formula.source import Source
from panelformula.inference.covariances import COVARIANCES
from panelformula.inference.covariances.base import Covariance, Refit, Request, Uncertainty
from panelformula.inference.covariances.cluster import Cluster
from panelformula.inference.influence import Combination
from panelformula.inference.resampling import Bootstrap
from panelformula.linalg.groups import constant_within
from panelformula.models.quantreg.estimators import ESTIMATORS
from panelformula.models.quantreg.estimators.base import Estimator, Tuning
from panelformula.models.quantreg.factors.options import Factors

# Their joint covariance takes 800 MB.
_MOST_COEFFICIENTS = 10_000
_OPTIONS_OF_ALL = ("weights", "cov_type", "cluster", "n_boot", "seed")


class _ClustersOfSlopes(Cluster):
    """Clusters for a mean of G independent slopes, which has Student's G - 1 degrees of freedom."""

    def estimate(self, found: Combination, refit: Refit) -> Uncertainty:
        uncertainty = super().estimate(found, refit)
        return replace(uncertainty, df=np.full_like(uncertainty.df, min(self.clusters.counts) - 1))


def check_applies(method: type[Estimator], given: Mapping[str, Any]) -> None:
    """Raise for an option that was given and that the estimator does not take."""
    for name, value in given.items():
        if value is not None and name not in method.accepts.options:
            others = [other for other, kind in ESTIMATORS.items() if name in kind.accepts.options]
            options = ", ".join([*method.accepts.options, *_OPTIONS_OF_ALL])
            raise OptionError(
                f'{name}= does not apply to estimator="{method.name}", whose options are: '
                f"{options}. It applies to: {', '.join(others)}."
            )


def read_tuning(method: type[Estimator], given: Mapping[str, Any]) -> Tuning:
    """Check the options of the estimator itself."""
    values = dict(given)
    # An unsmoothed estimator has no bandwidth of its own, but its paper's correction does.
    paper = isinstance(values["bandwidth"], str) and values["bandwidth"] == "paper"
    if paper and (method.accepts.instruments != "refused" or method.accepts.plug_in_lags is None):
        raise OptionError(
            f'bandwidth="paper" does not apply to estimator="{method.name}", whose source has no '
            "rule for it."
        )
    if paper:
        values["bandwidth"] = None
    check_applies(method, values)
    for name, value in values.items():
        if value is None:
            continue
        if name == "kernel":
            check_choice("kernel, the kernel's order,", value, (2, 4, 8))
        elif name == "lags":
            values[name] = check_count(name, value, maximum=MAX_LAGS)
        elif name == "maxiter":
            values[name] = check_count(name, value, 1)
        elif name == "bandwidth":
            values[name] = check_positive('bandwidth, unless "paper",', value)
        else:
            values[name] = check_positive(name, value)
    return Tuning(paper=paper, **values)


def read_cov_type(
    method: type[Estimator], cov_type: Any, cluster: Any
) -> tuple[type[Covariance], list[str]]:
    """Return the kind of covariance and the columns to cluster by."""
    cov_type = method.accepts.cov_type if cov_type is None else cov_type
    has_plug_in = method.accepts.plug_in_lags is not None
    offered = [name for name, kind in COVARIANCES.items() if has_plug_in or not kind.plug_in]
    if not method.kind.common_slopes:
        # A mean of the units' slopes has no influence that belongs to a period.
        offered = [name for name in offered if not COVARIANCES[name].needs_time]
    check_choice(f'cov_type for estimator="{method.name}"', cov_type, offered)
    kind = COVARIANCES[cov_type]
    if cluster is None:
        return kind, []
    names = read_list("cluster", cluster)
    if len(names) not in (1, 2) or not all(isinstance(name, str) for name in names):
        raise OptionError("cluster must be the name of a column, or a list of two names.")
    if not kind.most_clusters:
        raise OptionError(
            f'cluster= does not apply to cov_type="{cov_type}". Use cov_type="cluster".'
        )
    if len(names) > kind.most_clusters:
        raise OptionError(
            f'cov_type="{cov_type}" takes one set of clusters. Use cov_type="cluster".'
        )
    return kind, list(dict.fromkeys(names))


def bind_covariance(
    kind: type[Covariance],
    design: Design,
    estimator: Estimator,
    lags: int | None,
    bootstrap: Bootstrap,
) -> Covariance:
    """Set a covariance up on the named clusters, or else on the units."""
    unit = design.unit
    groupings = design.groups or ((unit,) if unit else ())
    for grouping in groupings:
        if len(grouping.labels) < 2:
            raise DataError(f"{grouping.name!r} makes only one cluster. Choose a finer column.")
        if unit and not (
            estimator.kind.common_slopes or constant_within(unit.codes, grouping.codes)
        ):
            raise DataError(
                f'estimator="{estimator.name}" averages the slopes of whole units, but some '
                f"{unit.name} lies in more than one {grouping.name}. Cluster by a column that is "
                "fixed within units."
            )
    if kind.resamples and unit and not constant_within(unit.codes, groupings[0].codes):
        raise DataError(
            f"The bootstrap draws whole units, but some {unit.name} lies in more than one "
            f"{groupings[0].name}. Cluster by a column that is fixed within units, or use "
            'cov_type="cluster".'
        )
    by = " and ".join(grouping.name for grouping in groupings) or "observation"
    if kind is Cluster and not estimator.kind.common_slopes:
        kind = _ClustersOfSlopes
    return kind(
        estimator.sample, Request([grouping.codes for grouping in groupings], by, lags, bootstrap)
    )


def warn_if_idle(kind: type[Covariance], given: Mapping[str, bool]) -> None:
    """Warn of the bootstrap's options if there is no bootstrap."""
    if not kind.resamples and (idle := [f"{name}=" for name in given if given[name]]):
        warn(
            f'{", ".join(idle)} has no effect with cov_type="{kind.name}". For a bootstrap, add '
            'cov_type="bootstrap".'
        )


def check_formula(method: type[Estimator], source: Source, factors: Factors | None) -> None:
    """Raise unless the formula has what the estimator needs, and nothing that it cannot use."""
    name = f'estimator="{method.name}"'
    if method.accepts.instruments == "refused":
        able = [
            f'estimator="{other}"'
            for other, kind in ESTIMATORS.items()
            if kind.accepts.instruments != "refused"
        ]
        source.refuse_instruments(name, ", ".join(able))
    if method.accepts.instruments == "required" and not source.formula.instruments:
        raise FormulaError(f"{name} needs instruments. Name them last, as in y ~ x | id | d ~ z.")
    if method.accepts.unit != "optional":
        source.require_unit(name, absorbed=method.accepts.unit == "fixed effect")
    if not method.kind.common_slopes and len(source.formula.effects) > 1:
        raise FormulaError(
            f"{name} fits each unit alone, so the unit must be its only fixed effect. For shocks "
            'that all units share, use factors="averages" in place of period effects.'
        )
    check_applies(method, {"factors": factors})
    if factors is None:
        return
    source.require_unit("factors=")
    if factors.count == "averages" and method.kind.common_slopes:
        raise OptionError(
            'factors="averages" is for estimator="mean-group". With slopes that all units share, '
            'use factors="auto".'
        )


def check_size(n_quantiles: int, n_terms: int) -> None:
    """Raise if the joint covariance would not fit in memory."""
    if n_quantiles * n_terms > _MOST_COEFFICIENTS:
        raise OptionError(
            f"{n_quantiles:,} quantiles of {n_terms:,} terms are past the limit of "
            f"{_MOST_COEFFICIENTS:,} coefficients. Fit fewer quantiles at a time, or absorb "
            "dummies."
        )
