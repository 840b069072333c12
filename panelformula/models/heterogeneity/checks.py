"""The checks behind `diagnostics()` and `caveats`. One that fails gives its advice as a caveat."""

from collections.abc import Iterator

import numpy as np

from panelformula._errors import DataWarning
from panelformula.inference.hypotheses import p_values, t_values
from panelformula.linalg.groups import Groups
from panelformula.models.heterogeneity import stationarity
from panelformula.models.heterogeneity.fit import DynamicsFit
from panelformula.models.heterogeneity.group_moments import moment_names
from panelformula.report.findings import Finding
from panelformula.report.numbers import brief, counted, listed

# Four tests at this level leave sound data a caveat in at most one fit in fifty.
_LEVEL = 0.005
# Halves then have under five observations. In the design of Okui and Yanagi (2020) with eight
# periods, the jackknife's mean variance is still a tenth too low.
FEWEST_PERIODS = 10
# A variance across fewer units has a standard error of half its size, and is far from normal.
_FEWEST_UNITS = 10
# An AR(1) series is this near a random walk when its shocks' half-life is about a third of its
# length.
_MOST_WANDERING = 0.7
# The least change between halves that matters. A shift of 0.4 standard deviations is 4% of the
# variance, and the others are about the bias that the jackknife removes from a dozen periods.
_CHANGES = {"mean": 0.4, "var": 0.2, "acor1": 0.1}
_REMEDIES = {
    "mean": "Add period effects after the bar, or model the outcome's change with diff().",
    "var": "Fit the earlier and later periods apart with subset=, or take logs if the outcome "
    "grows.",
    "acor1": "Fit the earlier and later periods apart with subset=.",
}


def sample_checks(fit: DynamicsFit) -> Iterator[Finding]:
    """Check the series and the first step, which a correction does not change."""
    length = float(fit.units.sizes[fit.members].mean())
    advice = (
        f"The series are very short ({brief(round(length, 1))} observations on average). Even "
        "after the jackknife much of the incidental-parameter bias can remain, and the confidence "
        "intervals do not allow for it. Read the variances and autocorrelations as rough."
    )
    yield Finding("series length", "", length, np.nan, advice * (length < FEWEST_PERIODS))
    if fit.lagged:
        advice = (
            f"{listed(fit.lagged)} holds the outcome's own past. Its within slope has Nickell "
            "bias, and removing it takes out the persistence that is to be measured. Leave it out, "
            "and use fit(lags=...)."
        )
        yield Finding("lagged outcome", listed(fit.lagged), np.nan, np.nan, advice)
    yield from _stationarity(fit)


def _stationarity(fit: DynamicsFit) -> Iterator[Finding]:
    long = fit.members[fit.units.sizes[fit.members] >= stationarity.SHORTEST]
    if not len(long):
        return
    (y, positions), units = fit.series(long), Groups(fit.units.sizes[long])
    size, p_value = stationarity.wandering(y, units)
    advice = (
        "The series trend, or wander nearly as far as random walks. Their means, variances and "
        "autocorrelations then depend on how long they are observed, and the jackknife does not "
        "mend that. Model the outcome's change with diff(), or add period effects if the trend is "
        "common."
    )
    yield Finding("unit root or trend", "", size, p_value, advice * (size > _MOST_WANDERING))
    found = stationarity.halves(y, units, positions, fit.lags)
    words = "means", "variances", "autocorrelations"
    for name, word, (size, p_value) in zip(_CHANGES, words, found, strict=False):
        advice = (
            f"The units' {word} are {'higher' if size > 0 else 'lower'} in the second half of "
            "their series than in the first. The method needs stationary series, and the "
            f"jackknife needs halves that are alike. {_REMEDIES[name]}"
        )
        failed = abs(size) > _CHANGES[name] and p_value < _LEVEL
        yield Finding("halves alike", name, size, p_value, advice * failed)


def unit_checks(fit: DynamicsFit, before: int) -> Iterator[Finding]:
    """Check that units are many enough, and that a correction kept all those `before` it."""
    sizes = fit.grouping.runs.sizes
    few = int(np.count_nonzero(sizes < _FEWEST_UNITS))
    where = f"in {few:,} of {counted(len(sizes), 'group')}" if fit.design.groups else "in all"
    advice = (
        f"There are fewer than {_FEWEST_UNITS} units {where}. Confidence intervals for moments "
        f"across so few are too narrow. {'Merge groups' if fit.design.groups else 'Add units'}, "
        "or read each unit's own statistics in .units."
    )
    yield Finding("number of units", "", float(sizes.min()), np.nan, advice * bool(few))
    if fit.correction:
        lost = before - len(fit.members)
        advice = (
            f"The correction leaves out {lost:,} of {before:,} units, whose subpanels are too "
            "short or constant. See dropped_units."
        )
        yield Finding("units kept", "", 1 - lost / before, np.nan, advice * bool(lost), DataWarning)


def range_checks(fit: DynamicsFit) -> Iterator[Finding]:
    """Check each corrected moment that has a range, in the group where it is worst.

    Where units hardly differ, a sound variance falls below zero half the time. So it fails only
    if it does so by more than its sampling error.
    """
    if not fit.correction:
        return
    moments, rows = fit.moments, []
    terms, errors = moment_names(fit.names), moments.errors
    level = _LEVEL / (len(fit.names) + 1) / len(moments.df)
    for term, values, error in zip(terms, moments.values, errors, strict=True):
        if term.startswith(("corr", "mean(acor")):
            worst = values[np.abs(values).argmax()]
            rows.append((term, float(worst), np.nan, abs(worst) > 1))
        elif term.startswith(("var", "mean(var")):
            t = np.nan_to_num(t_values(values, error))
            tail = p_values(t, moments.df) / 2
            tail = np.where(t < 0, tail, 1 - tail)
            rows.append((term, float(values[tail.argmin()]), float(tail.min()), tail.min() < level))
    advice = (
        f"The correction takes {listed(row[0] for row in rows if row[3])} out of range"
        f"{' in some group' * bool(fit.design.groups)}. A variance cannot be negative, nor a "
        "correlation pass 1 in size, so the series are too short or too persistent for the "
        "jackknife. Do not report those moments."
    )
    for term, value, p_value, failed in rows:
        yield Finding("within range", term, value, p_value, advice * bool(failed))
