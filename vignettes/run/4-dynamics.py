"""Do all men's wages follow the same process? The code of ../4-dynamics.md."""

import warnings

import matplotlib.pyplot as plt

import panelformula as pfm

wages = pfm.datasets.load("wagepan")
result = pfm.heterogeneity("lwage ~ 1 | nr + year", wages).fit(lags=1)
print(result.units.head(3).round(3))

corrected = result.bias_corrected()
print(corrected.summary())

print(f"Mean autocorrelation, naive: {result.params['mean(acor1)']:.2f}")

checks = corrected.diagnostics().drop(columns=["advice", "code"])
print(checks.head(5).round(3).to_string(index=False))

roads = pfm.datasets.load("driving")
formula = "log(totfatrte) ~ 1 | state + year"
states = pfm.heterogeneity(formula, roads, subset="year >= 1990").fit().bias_corrected()
print(states.conf_int().loc[["mean(var)", "var(mean)", "mean(acor1)"]].round(3))
figure = states.plot()

by_race = pfm.heterogeneity("lwage ~ 1 | nr + year", wages, by="black").fit().bias_corrected()
terms = ["mean(mean)", "mean(var)", "mean(acor1)"]
print(by_race.params.join(by_race.test_equal_groups()["p_value"]).loc[terms].round(3))

with warnings.catch_warnings():
    warnings.simplefilter("ignore", pfm.InferenceWarning)  # we read them from the table
    for effects in ("state", "state + year"):
        checks = pfm.heterogeneity(f"log(totfatrte) ~ 1 | {effects}", roads).fit().diagnostics()
        print(effects)
        print(checks.loc[~checks["passed"], ["check", "term", "statistic"]].round(2))

naive = pfm.heterogeneity(formula, roads, subset="year >= 1990").fit()
for fit in (naive, states):
    print(fit.cdf("acor1", at=0.3).round(2).to_string(index=False))

for periods in (12, 48):
    data = pfm.simulate.okui_yanagi(2000, periods, seed=0)
    truth = data["true_acor1"].mean()
    fit = pfm.heterogeneity("y ~ 1 | id", data).fit()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pfm.InferenceWarning)  # other moments keep some bias
        jackknifed = fit.bias_corrected()
    before = fit.params["mean(acor1)"] - truth
    after = jackknifed.params["mean(acor1)"] - truth
    print(f"T = {periods}: naive {before:+.3f}, jackknife {after:+.3f}")

plt.show()
