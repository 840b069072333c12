"""What if a common shock hits each unit differently? The code of ../3-factors.md."""

import matplotlib.pyplot as plt
import numpy as np

import panelformula as pfm

roads = pfm.datasets.load("driving")
formula = "log(totfatrte) ~ unem + log(vehicmilespc) + perse + sbprim | state + year"
two_way = pfm.quantreg(formula, roads).fit(0.5)
auto = pfm.quantreg(formula, roads, factors="auto").fit(0.5)
print(auto.summary())

counts = auto.compare_factors(range(5))
print(counts.pivot(index="term", columns="n_factors", values="estimate").round(3))

figure = auto.plot_factors()

fits = {"Year effects": two_way.bias_corrected(), "Two factors": auto.bias_corrected()}
print(pfm.etable(fits, facts=["Fixed effects", "Factors"]))

by_state = "log(totfatrte) ~ unem + log(vehicmilespc) | state"
group = pfm.quantreg(by_state, roads, estimator="mean-group", factors="averages").fit(0.5)
print(group.conf_int().round(3))
figure = group.plot_unit_params()

trends = pfm.quantreg(formula, roads, factors=["year"]).fit(0.5).bias_corrected()
print(trends.conf_int().round(2))

rng = np.random.default_rng(0)
unit, time = np.indices((100, 40))
common = rng.normal(size=(100, 1)) * rng.normal(size=40)
x = common + rng.normal(size=(100, 40))
y = x + common + rng.normal(size=(100, 40))
data = {"id": unit.ravel(), "time": time.ravel(), "x": x.ravel(), "y": y.ravel()}
for factors in (1, "auto"):
    result = pfm.quantreg("y ~ x | id + time", data, factors=factors).fit(0.5)
    print(f"factors={factors}: {result.params['x']:.2f}, by the method {result.factor_method}")

plt.show()
