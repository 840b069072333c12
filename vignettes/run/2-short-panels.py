"""Why is a short panel biased, and what do the corrections do? The code of ../2-short-panels.md."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import panelformula as pfm

data = pfm.simulate.galvao_kato(n_units=4000, n_periods=8, seed=1)
quantiles = [0.25, 0.5, 0.75]
plain = pfm.quantreg("y ~ x | id", data).fit(quantiles)
corrected = plain.bias_corrected()

columns = {
    "truth": [pfm.simulate.galvao_kato_truth(q) for q in quantiles],
    "uncorrected": plain.params.loc["x"],
    corrected.correction: corrected.params.loc["x"],
    "std error": corrected.bse.loc["x"],
}
print(pd.DataFrame(columns).round(3))

lengths, slopes = [6, 8, 12, 20, 40], []
for periods in lengths:
    dynamic = pfm.simulate.galvao_kato(1000, periods + 1, dynamic=True, seed=2)
    fit = pfm.quantreg("y ~ lag(y) | id", dynamic).fit(0.5)
    slopes.append([fit.params["lag(y)"], fit.bias_corrected().params["lag(y)"]])

figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
axes.plot(lengths, np.array(slopes)[:, 0], "o--", label="Uncorrected")
axes.plot(lengths, np.array(slopes)[:, 1], "^-", label="Corrected")
axes.axhline(0.4, color="black", linewidth=0.8)
axes.set(xlabel="Periods", ylabel="Slope of lag(y)")
legend = axes.legend(frameon=False)

driving = pfm.datasets.load("driving")
deaths = pfm.quantreg("totfatrte ~ lag(totfatrte) + unem | state", driving).fit(0.5)
halves = deaths.bias_corrected("jackknife")
print(halves.subpanels.assign(whole=deaths.params, jackknife=halves.params).round(2))

two_way = pfm.quantreg("totfatrte ~ lag(totfatrte) + unem | state + year", driving).fit(0.5)
best = two_way.bias_corrected()
print(pd.DataFrame({"uncorrected": two_way.params, best.correction: best.params}).round(2))

mean = two_way.least_squares()
slopes = {"uncorrected": mean.params, "corrected": mean.bias_corrected().params}
print(pd.DataFrame(slopes).round(2))

formula = "totfatrte ~ lag(totfatrte) + lag(totfatrte, 2) + unem | state + year"
longer = pfm.quantreg(formula, driving).fit(0.5).bias_corrected()
for result in (best, longer):
    checks = result.diagnostics().set_index("check")
    print(f"p = {checks.loc['errors are serially uncorrelated', 'p_value']:.3f}")

ratios = {name: plain.bias_corrected(name).bse / plain.bse for name in ("jackknife", "simulation")}
print(pd.concat(ratios).round(2))

plt.show()
