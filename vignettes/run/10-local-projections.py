"""How long does a recession keep the roads safe? The code of ../10-local-projections.md."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import panelformula as pfm

roads = pfm.datasets.load("driving").eval("deaths = 100 * log(totfatrte)")
lags = "lag(diff(unem)) + lag(diff(deaths)) + lag(diff(deaths), 2)"
formula = f"deaths ~ diff(unem) + {lags} | state + year"
model = pfm.local_projections(formula, roads, horizons=range(5), cumulative=True)
plain = model.fit([0.25, 0.75])
print(plain.params.loc["diff(unem)"].unstack().round(2))

result = plain.bias_corrected()
print(result.summary(terms="diff(unem)"))

figure = result.plot("diff(unem)", uniform=True, ols=True)

print(result[2].test_equal_slopes("diff(unem)"))

clustered = model.fit([0.25, 0.75], cluster="state").bias_corrected()
print((result.bse / clustered.bse).loc["diff(unem)"].unstack().round(2))

few = pfm.local_projections(formula, roads, horizons=[0, 2, 4], cumulative=True).fit()
print(pfm.etable(few.bias_corrected(), keep="diff(unem)", facts=["Correction", "Observations"]))

horizons = [0, 2, 4]


def responses(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(60, 200))
    for t in range(1, 60):
        x[t] += 0.8 * x[t - 1]
    year, unit = np.indices((30, 200)).reshape(2, -1)
    data = pd.DataFrame({"id": unit, "year": year, "x": x[30:].ravel()})
    data["y"] = data["x"] + rng.normal(size=len(data))

    fit = pfm.local_projections("y ~ x | id", data, horizons=horizons).fit()
    fits = {"none": fit, "default": fit.bias_corrected()}
    fits["jackknife"] = fit.bias_corrected("jackknife")
    return pd.DataFrame({name: result.params.loc["x"] for name, result in fits.items()})


paths = sum(map(responses, range(4))) / 4
print(paths.assign(truth=0.8**paths.index).round(2))

plt.show()
