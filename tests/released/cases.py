"""The fits whose numbers are stored: every estimator, correction and covariance, on bundled data.

Each case uses the public interface alone, so that it also runs against an install of a release.
"""

import warnings
from functools import partial

import numpy as np

import panelformula as pfm

PANELS = {
    "wagepan": ("lwage ~ union + married + expersq", "nr", "nr < 4000"),
    "driving": ("log(totfatrte) ~ unem + log(vehicmilespc)", "state", "year > 1990"),
    "grunfeld": ("invest ~ value + capital", "firm", None),
}
COVARIANCES = {
    "cluster": {"cov_type": "cluster"},
    "two-way": {"cov_type": "cluster", "cluster": ["state", "year"]},
    "kernel": {"cov_type": "kernel"},
    "bootstrap": {"cov_type": "bootstrap", "n_boot": 6, "seed": 1},
    "driscoll-kraay": {"cov_type": "driscoll-kraay"},
    "bartlett": {"cov_type": "driscoll-kraay", "lags": 2},
}
WITH_FORMULAS = ["smoothed", "exact", "twostep", "canay"]
WITH_SIMULATION = [*WITH_FORMULAS, "moments"]
INSTRUMENTS = " | perc14_24 ~ lag(perc14_24) + lag(perc14_24, 2)"
LAG = " + lag(log(totfatrte))"
QUANTILES = [0.3, 0.65]


def fitted(name, effects, estimator, covariance, correction, extra="", last="", **options):
    formula, unit, subset = PANELS[name]
    formula += extra + {0: "", 1: f" | {unit}", 2: f" | {unit} + year"}[effects] + last
    data = pfm.datasets.load(name)
    model = pfm.quantreg(formula, data, time="year", estimator=estimator, subset=subset, **options)
    result = model.fit(QUANTILES, **COVARIANCES[covariance])
    return result.bias_corrected(correction) if correction else result


def inference(table):
    return np.ravel(table[["estimate", "std_error", "conf_low"]])


def linear(*arguments, **options):
    return inference(fitted(*arguments, **options).tidy())


def least_squares(*arguments, **options):
    return inference(fitted(*arguments, **options).least_squares().tidy())


def projections(correction, cumulative=False, **options):
    formula = "log(totfatrte) ~ diff(unem) | state + year"
    data = pfm.datasets.load("driving")
    model = pfm.local_projections(formula, data, horizons=[0, 2], cumulative=cumulative)
    result = model.fit(QUANTILES, **options)
    return inference((result.bias_corrected(correction) if correction else result).tidy())


def after_the_fit():
    result = fitted("driving", 1, "smoothed", "cluster", None, LAG + " + I(unem**2)")
    tables = [result.long_run(), result.delta_method("exp(unem)"), result.get_margeff().tidy()]
    predictions = result.predict().dropna().iloc[:2]
    return np.hstack([*map(inference, tables), np.ravel(predictions)])


def joint_tests():
    result = fitted("wagepan", 1, "smoothed", "cluster", None)
    tests = [
        result.test_equal_slopes(),
        result.wald_test("union = married = 0"),
        fitted("wagepan", 1, "mundlak", "cluster", None).test_means(),
        fitted("driving", 1, "iv", "cluster", None, last=INSTRUMENTS).test_overidentification(),
    ]
    band = result.conf_int(uniform=True)
    return np.hstack([[(test.statistic, test.pvalue) for test in tests], band[:4]])


def dynamics(correction):
    data = pfm.datasets.load("driving")
    result = pfm.heterogeneity("log(totfatrte) ~ unem | state + year", data).fit(2)
    result = result.bias_corrected(correction) if correction else result
    curves = result.density("acor1", [0.4, 0.6]), result.cdf("var", [0.005, 0.01])
    return np.hstack([result.params, result.bse, *map(np.ravel, curves)])


def curves(heteroskedastic):
    data = pfm.datasets.load("driving")
    formula = "log(totfatrte) ~ unem | state + year"
    result = pfm.npquantreg(formula, data, heteroskedastic=heteroskedastic).fit()
    new = {"unem": [4.0, 6.0, 8.0]}
    return np.append(result.predict(new), result.conf_int(new, n_boot=5, seed=1))


def linear_grid():
    """Yield the panel, the count of fixed effects, the estimator, covariance and correction."""
    for estimator in [*WITH_SIMULATION, "penalized"]:
        corrections = [None, "jackknife"]
        covariances = ["two-way", "bootstrap", "driscoll-kraay"]
        if estimator in WITH_FORMULAS:
            corrections.append("analytical")
            covariances.append("kernel")
        if estimator in WITH_SIMULATION:
            corrections.append("simulation")
        for correction in corrections:
            yield from ((name, 1, estimator, "cluster", correction) for name in PANELS)
            yield from (("driving", 1, estimator, each, correction) for each in covariances)
            if estimator != "penalized":
                yield "wagepan", 2, estimator, "cluster", correction
    for estimator in ("smoothed", "exact", "moments"):
        yield from (("driving", 0, estimator, each, None) for each in ("cluster", "bootstrap"))
    for estimator in ("nonadditive", "unconditional", "mundlak", "minimum-distance"):
        for covariance in ("cluster", "bootstrap"):
            yield "driving", 1, estimator, covariance, None
        yield "driving", 1, estimator, "cluster", "auto"
    yield "driving", 2, "smoothed", "bartlett", None
    yield from ((name, 2, "smoothed", "cluster", "auto") for name in PANELS)


def cases():
    """Return a function for each case, by name."""
    named = {" ".join(map(str, each)): partial(linear, *each) for each in linear_grid()}
    variants = {
        "factor": {"factors": 1},
        "trend": {"factors": ["year"]},
        "weights": {"weights": "statepop"},
        "lag": {"extra": LAG},
    }
    for label, options in variants.items():
        for estimator in ("smoothed", "exact"):
            for correction in (None, "jackknife", "analytical", "simulation"):
                call = partial(linear, "driving", 1, estimator, "cluster", correction, **options)
                named[f"{label} {estimator} {correction}"] = call
    for covariance in ("cluster", "kernel", "bootstrap", "driscoll-kraay"):
        for correction in (None, "jackknife", "auto"):
            call = partial(linear, "driving", 1, "iv", covariance, correction, last=INSTRUMENTS)
            named[f"iv {covariance} {correction}"] = call
    for covariance in ("cluster", "two-way", "driscoll-kraay"):
        call = partial(least_squares, "driving", 2, "exact", covariance, None)
        named[f"least squares {covariance}"] = call
    named["2SLS"] = partial(least_squares, "driving", 1, "iv", "cluster", None, last=INSTRUMENTS)
    for correction in (None, "auto", "jackknife", "analytical", "simulation"):
        named[f"projections {correction}"] = partial(projections, correction)
    named["projections cumulative"] = partial(projections, None, True, cluster="state")
    named["after the fit"] = after_the_fit
    named["joint tests"] = joint_tests
    for correction in (None, "jackknife", "third-order"):
        named[f"heterogeneity {correction}"] = partial(dynamics, correction)
    return named | {f"npquantreg {each}": partial(curves, each) for each in (False, True)}


def numbers(case):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pfm.PanelFormulaWarning)
        return [float(f"{value:.9g}") for value in np.ravel(case())]
