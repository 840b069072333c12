"""The checks of `heterogeneity`: whether the series are stationary, and the moments reliable."""

from collections.abc import Iterator

import numpy as np

from panelformula._errors import DataWarning
from panelformula._typing import Floats, Ints
from panelformula.base.diagnostics import RARE, Diagnostic, Remedy
from panelformula.inference.hypotheses import p_values, t_values
from panelformula.linalg.groups import Groups
from panelformula.models.heterogeneity.fit import DynamicsFit
from panelformula.models.heterogeneity.jackknife import Subpanels, cut
from panelformula.models.heterogeneity.moments import correlated_pairs, group_moments, moment_names
from panelformula.models.heterogeneity.remaining_bias import remaining_bias
from panelformula.models.heterogeneity.statistics import statistic_names, unit_statistics
from panelformula.report.numbers import brief, counted

# Halves then have under five observations. In the design of Okui and Yanagi (2020) with eight
# periods, the jackknife's mean variance is still a tenth too low.
_FEWEST_PERIODS = 10
# A half of a shorter series has no variance.
_SHORTEST_TO_HALVE = 4
# A variance across fewer units has a standard error of half its size, and is far from normal.
_FEWEST_UNITS = 10
# An AR(1) series is this near a random walk when its shocks' half-life is about a third of its
# length.
_MOST_WANDERING = 0.7
# Slopes that differ and make this share of the residuals' variance move their autocorrelation by up
# to as much, which is about its standard error with a few hundred units.
_SLOPE_SHARE = 0.05
# Later lags add little to the check of the remaining bias, and their moments grow quadratically.
_LAGS_SIMULATED = 2
# In standard errors. A bias this large takes a 95% interval's coverage down to 91%. A lower limit
# draws caveats on panels that cover, since a dozen moments are checked, each with some noise. See
# tests/replication/short_series.py.
_TOLERABLE_BIAS = 0.6
# The simulated bias must pass this many of its own standard errors.
_CLEAR_OF_NOISE = 2.5

_USE_CHANGES = Remedy("model the outcome's change with diff()")
_ADD_PERIOD_EFFECTS = Remedy("add period effects after the bar", unless=("period effects",))
_SPLIT_IN_TIME = Remedy("fit the earlier and later periods apart with subset=")
# For each statistic: its plural, the least change between halves that matters, and the remedies. A
# shift of 0.4 standard deviations is 4% of the variance, and the others are about the bias that
# the jackknife removes from a dozen periods.
_HALVES = {
    "mean": ("means", 0.4, (_ADD_PERIOD_EFFECTS, _USE_CHANGES)),
    "var": ("variances", 0.2, (_SPLIT_IN_TIME, Remedy("take logs if the outcome grows"))),
    "acor1": ("autocorrelations", 0.1, (_SPLIT_IN_TIME,)),
}


def of_series(fit: DynamicsFit) -> Iterator[Diagnostic]:
    """Check the series and the first step, which a correction does not change."""
    length = float(fit.lengths.mean())
    yield Diagnostic(
        "short-series",
        "series length",
        passed=length >= _FEWEST_PERIODS,
        message=f"The series are very short ({brief(round(length, 1))} observations on average). "
        "Even after the jackknife much of the incidental-parameter bias can remain, and the "
        "confidence intervals do not allow for it.",
        remedies=(Remedy("use a longer panel"), Remedy("rely only on mean(mean)")),
        statistic=length,
    )
    if fit.lagged:
        yield Diagnostic(
            "lagged-outcome",
            "lagged outcome",
            passed=False,
            message="{terms} holds the outcome's own past. Its within slope has Nickell bias, and "
            "removing it takes out the persistence that is to be measured.",
            remedies=(Remedy("leave it out, and read the persistence from the autocorrelations"),),
            terms=fit.lagged,
        )
    long_enough = fit.members[fit.lengths >= _SHORTEST_TO_HALVE]
    if not len(long_enough):
        return
    y, positions = fit.series(long_enough)
    units = Groups(fit.units.sizes[long_enough])
    time = fit.design.time
    has_period_effects = any(time and effect.name == time.name for effect in fit.design.effects)
    features = ["period effects"] if has_period_effects else []
    for check in (_wandering(y, units), *_halves_alike(y, units, positions, fit.lags)):
        yield check.for_model((), features)
    yield from _common_slopes(fit, long_enough, y, units)


def of_moments(fit: DynamicsFit, n_units_before: int) -> Iterator[Diagnostic]:
    """Check the number of units, and what a correction kept and left."""
    if fit.lags:
        yield Diagnostic.note(
            "reading-moments",
            "mean(acor1) is the mean across units of each unit's own first autocorrelation.",
        )
    yield _enough_units(fit)
    if not fit.correction:
        yield Diagnostic.note(
            "uncorrected",
            f"Each unit's statistics come from {brief(round(fit.lengths.mean(), 1))} periods, so "
            "they are noisy and their autocorrelations are too low.",
            remedies=(Remedy("use .bias_corrected()"),),
        )
        return
    n_lost = n_units_before - len(fit.members)
    yield Diagnostic(
        "units-lost-to-correction",
        "units kept",
        passed=not n_lost,
        message=f"The correction leaves out {n_lost:,} of {n_units_before:,} units, whose "
        "series are too short to split, or are constant in one part.",
        remedies=(
            Remedy("compare .units before and after it, to see if they differ from the rest"),
        ),
        statistic=1 - n_lost / n_units_before,
        category=DataWarning,
    )
    yield from _within_range(fit)
    yield from _little_bias_left(fit)


def _mean_test(terms: Floats) -> tuple[float, float]:
    """Return the mean of independent terms, and the p-value of its being zero. NaN are skipped."""
    terms = terms[np.isfinite(terms)]
    if len(terms) < 2:
        return np.nan, np.nan
    error = max(terms.std(ddof=1) / np.sqrt(len(terms)), np.finfo(float).eps)
    return float(terms.mean()), float(p_values(terms.mean() / error, len(terms) - 1))


def _wandering(y: Floats, units: Groups) -> Diagnostic:
    r"""Place the series between white noise, at 0, and random walks, at 1.

    The measure is :math:`\sum_t (y_{it} - \bar y_i)^2 / \sum_t (\Delta y_{it})^2`. Its mean is
    :math:`(T + 1) / 6` in a random walk, and about a half in white noise. Trends take it past 1.
    The p-value is for the hypothesis of random walks.
    """
    steps = np.diff(y, prepend=0.0)
    steps[units.starts] = 0.0
    squares = units.sum(np.square(y - units.spread(units.mean(y))))
    in_a_walk = (units.sizes + 1) / 6
    ratio = squares / units.sum(steps * steps) / in_a_walk
    excess, two_sided = _mean_test((ratio - 1) / np.mean(1 - 0.5 / in_a_walk))
    return Diagnostic(
        "unit-root",
        "unit root or trend",
        passed=not 1 + excess > _MOST_WANDERING,
        message="The series trend, or wander nearly as far as random walks. Their means, variances "
        "and autocorrelations then depend on how long they are observed, and the jackknife does "
        "not mend that.",
        remedies=(_USE_CHANGES, _ADD_PERIOD_EFFECTS),
        statistic=1 + excess,
        p_value=two_sided / 2 if excess < 0 else 1 - two_sided / 2,
    )


def _halves_alike(y: Floats, units: Groups, positions: Ints, lags: int) -> Iterator[Diagnostic]:
    """Compare the units' second halves with their first, in mean, variance and autocorrelation.

    The change in mean is in the unit's standard deviations, and that in variance is a share of the
    two halves' mean. Each is bounded, so that no one unit decides.
    """
    lags = min(lags, 1)
    halves = cut(units, "jackknife", lambda pieces: unit_statistics(y, pieces, positions, lags))
    first = halves.values[1::2].mean(axis=0)
    second = halves.values[2::2].mean(axis=0)
    change = second - first
    mean_variance = (first[1] + second[1]) / 2
    changes = {
        "mean": change[0] / np.sqrt(halves.values[0, 1]),
        "var": change[1] / np.where(mean_variance > 0, mean_variance, np.nan),
    }
    if lags:
        changes["acor1"] = change[3]
    for name, by_unit in changes.items():
        plural, material, remedies = _HALVES[name]
        size, p_value = _mean_test(by_unit)
        yield Diagnostic(
            "series-change-over-time",
            "halves alike",
            passed=not (abs(size) > material and p_value < RARE),
            message=f"The units' {plural} are {'higher' if size > 0 else 'lower'} in the second "
            "half of their series than in the first. The method needs stationary series, and the "
            "jackknife needs halves that are alike.",
            remedies=remedies,
            terms=(name,),
            statistic=size,
            p_value=p_value,
        )


def _common_slopes(
    fit: DynamicsFit, chosen: Ints, y: Floats, units: Groups
) -> Iterator[Diagnostic]:
    r"""Test that each regressor has one slope for all units.

    In each half h of a unit's series, centre x and the net outcome u, and take
    :math:`s_h = \sum x u` and :math:`m_h = \sum x^2`. A slope of the unit's own shows in both
    halves, and persistent errors hardly do. So the slopes' variance across units is

    .. math:: \hat\sigma_b^2 = \sum_i s_{1i} s_{2i} \Big/ \sum_i m_{1i} m_{2i}

    The statistic is the share of the variance of u that this implies.
    """
    basis = fit.first.basis
    kept = np.flatnonzero(basis.kept)
    rows = fit.units.rows(chosen)
    halves = Groups(np.column_stack([units.sizes // 2, (units.sizes + 1) // 2]).ravel())
    residual_variance = np.mean(np.square(y - units.spread(units.mean(y))))
    for j in kept:
        within = basis.from_slopes[:, j] @ basis.x[:, rows]
        centred = within - halves.spread(halves.mean(within))
        products = halves.sum(centred * y).reshape(-1, 2).prod(axis=1)
        information = halves.sum(centred**2).reshape(-1, 2).prod(axis=1)
        if not information.any():
            continue
        share = products.sum() / information.sum() * np.mean(within**2) / residual_variance
        p_value = _mean_test(products / np.sqrt(information + information.mean()))[1]
        yield Diagnostic(
            "slopes-differ",
            "slopes are common to all units",
            passed=not (share > _SLOPE_SHARE and p_value * len(kept) < RARE),
            message="The slope of {terms} differs between units. One common slope was removed, so "
            "the rest of its effect is read as the outcome's own variance and persistence.",
            remedies=(
                Remedy(
                    "subtract each unit's own effect of the regressor from the outcome first, with "
                    'the slopes in quantreg(..., estimator="mean-group").fit().unit_params'
                ),
            ),
            terms=(fit.design.terms[j],),
            statistic=share,
            p_value=p_value,
        )


def _enough_units(fit: DynamicsFit) -> Diagnostic:
    sizes = fit.grouping.runs.sizes
    n_small = np.count_nonzero(sizes < _FEWEST_UNITS)
    grouped = bool(fit.design.groups)
    where = f"in {n_small:,} of {counted(len(sizes), 'group')}" if grouped else "in all"
    return Diagnostic(
        "few-units",
        "number of units",
        passed=not n_small,
        message=f"There are fewer than {_FEWEST_UNITS} units {where}. Confidence intervals for "
        "moments across so few are too narrow.",
        remedies=(
            Remedy("merge groups" if grouped else "add units"),
            Remedy("read each unit's own statistics in .units"),
        ),
        statistic=float(sizes.min()),
    )


def _within_range(fit: DynamicsFit) -> Iterator[Diagnostic]:
    """Check each corrected moment that has a range, in the group where it is worst.

    Where units hardly differ, a sound variance falls below zero half the time. So it fails only
    if it does so by more than its sampling error.
    """
    moments = fit.moments
    n_statistics = len(fit.names)
    # The mean of "var", and then every statistic's variance.
    variances = [1, *range(n_statistics, 2 * n_statistics)]
    # The means of the autocorrelations, and then the correlations across units.
    correlations = [*range(3, n_statistics, 2), *range(2 * n_statistics, len(moments.values))]
    t_statistics = np.nan_to_num(t_values(moments.values[variances], moments.errors[variances]))
    one_sided = p_values(t_statistics, moments.df) / 2
    lower_tails = dict(
        zip(variances, np.where(t_statistics < 0, one_sided, 1 - one_sided), strict=True)
    )
    level = RARE / len(variances) / len(moments.df)
    names = moment_names(fit.names)
    where = " in some group" if fit.design.groups else ""
    for j in sorted(variances + correlations):
        values = moments.values[j]
        if j in lower_tails:
            worst = lower_tails[j].argmin()
            p_value = lower_tails[j][worst]
            passed = p_value >= level
        else:
            worst = np.abs(values).argmax()
            p_value = np.nan
            passed = abs(values[worst]) <= 1
        yield Diagnostic(
            "moment-out-of-range",
            "within range",
            passed=passed,
            message=f"The correction takes {{terms}} out of range{where}. A variance cannot be "
            "negative, nor a correlation pass 1 in size, so the series are too short or too "
            "persistent for the jackknife.",
            remedies=(Remedy("do not report those moments"),),
            terms=(names[j],),
            statistic=values[worst],
            p_value=p_value,
        )
    if (moments.values[variances] < 0).any():
        yield Diagnostic.note(
            "negative-variance",
            "A corrected variance can fall below zero. If its confidence interval holds zero, read "
            "it as no evidence that the units differ.",
        )


def _little_bias_left(fit: DynamicsFit) -> Iterator[Diagnostic]:
    """Compare the bias that the correction leaves with the largest group's standard errors."""
    assert fit.correction is not None
    lags = min(max(fit.lags, 1), _LAGS_SIMULATED)
    y, positions = fit.series(fit.members)
    units = Groups(fit.lengths)
    subpanels = fit.subpanels._replace(values=fit.subpanels.values[:, : 2 + 2 * lags])
    if not fit.lags:
        subpanels = cut(units, fit.correction, lambda runs: unit_statistics(y, runs, positions, 1))
        # A subpanel with no two neighbouring periods says nothing about persistence.
        subpanels = Subpanels(np.nan_to_num(subpanels.values), subpanels.weights)
    pooled = group_moments(subpanels, Groups(np.array([units.count])))
    remaining = remaining_bias(
        subpanels.values[0], pooled.values[:, 0], units, positions, fit.correction
    )
    errors = np.maximum(pooled.errors[:, 0], remaining.errors)
    errors *= np.sqrt(units.count / fit.grouping.runs.sizes.max())
    reported = set(moment_names(statistic_names(min(fit.lags, lags))))
    names = moment_names(statistic_names(lags))
    # A correlation means nothing unless both of its statistics clearly vary across units.
    n_statistics = 2 + 2 * lags
    varies = (pooled.values > 2 * pooled.errors)[n_statistics : 2 * n_statistics, 0]
    for j, pair in enumerate(correlated_pairs(n_statistics), 2 * n_statistics):
        if not varies[list(pair)].all():
            reported.discard(names[j])
    for name, bias, noise, error in zip(
        names, remaining.bias, remaining.noise, errors, strict=True
    ):
        if name not in reported:
            continue
        yield Diagnostic(
            "jackknife-bias-remains",
            "little bias is left",
            passed=abs(bias) <= max(_TOLERABLE_BIAS * error, _CLEAR_OF_NOISE * noise),
            message="The series are too short for so many units. On simulated series like these "
            "the correction leaves a bias in {terms}, so those confidence intervals often miss, "
            "and units can seem to differ when they do not.",
            remedies=(
                Remedy("subtract each moment's bias, which is its statistic in diagnostics()"),
                Remedy("use a longer panel"),
            ),
            terms=(name,),
            statistic=bias,
        )
