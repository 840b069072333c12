"""What if the effect is not a straight line? The code of ../5-curves.md."""

import matplotlib.pyplot as plt
import pandas as pd

import panelformula as pfm

data = pfm.simulate.deconvolution(n_units=400, heteroskedastic=True, seed=1)
result = pfm.npquantreg("y ~ x | id", data, heteroskedastic=True).fit(q=[0.1, 0.5, 0.9])
figure = result.plot()

points = pd.DataFrame({"x": [-1.0, 0.0, 1.0]})
table = points.assign(estimate=result.predict(points)[0.9])
table[["low", "high"]] = result.conf_int(points, n_boot=99, seed=0, progress=False).loc[0.9]
table["truth"] = pfm.simulate.deconvolution_truth(points["x"], 0.9, heteroskedastic=True)
print(table.round(2).to_string(index=False))

roads = pfm.datasets.load("driving")
curves = pfm.npquantreg("diff(log(totfatrte)) ~ diff(unem) | state", roads).fit([0.1, 0.5, 0.9])
print(curves.summary())

changes = pd.DataFrame({"change": [-1.6, 1.6]}, index=["boom", "recession"])
roads["change"] = roads.groupby("state")["unem"].diff()
same = pfm.npquantreg("diff(log(totfatrte)) ~ change | state", roads).fit(0.5)
print(same.conf_int(changes, n_boot=99, seed=0, progress=False).loc[0.5].round(3))

skewed = pfm.npquantreg("y ~ x | id", pfm.simulate.deconvolution(errors="chi2", seed=1)).fit()

parallel = pfm.npquantreg("y ~ x | id", data).fit()
print(parallel.diagnostics().drop(columns=["advice", "code"]).round(3).to_string(index=False))

local = pfm.npquantreg("diff(log(totfatrte)) ~ change | state + year", roads).fit(0.5)
print(local.conf_int(changes, n_boot=99, seed=0, progress=False).loc[0.5].round(3))

wages = pfm.datasets.load("wagepan")
careers = pfm.npquantreg("lwage ~ exper | nr", wages, heteroskedastic=True).fit([0.1, 0.9])
band = careers.predict(pd.DataFrame({"exper": [2, 6, 10]}, index=[2, 6, 10]))
print((band[0.9] - band[0.1]).round(2).to_string())

plt.show()
