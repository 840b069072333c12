"""How bad could next year be? Forecasting a tail The code of ../12-growth-at-risk.md."""

import matplotlib.pyplot as plt
import pandas as pd

import panelformula as pfm

states = pfm.datasets.load("driving")
states["jobs"] = -states.groupby("state")["unem"].diff()
quantiles = [0.05, 0.25, 0.75, 0.95]
model = pfm.quantreg("lead(jobs) ~ jobs + unem", states, unit="state")
result = model.fit(quantiles, cov_type="driscoll-kraay")
print(result.params.round(2))

cases = pd.DataFrame({"jobs": [1.0, -1.5], "unem": [5.0, 5.0]}, index=["boom", "slump"])
forecast = result.predictive(cases)
risks = {
    "5% quantile": forecast.quantile(0.05),
    "shortfall": forecast.shortfall(0.05),
    "chance of a loss": forecast.cdf(0),
}
print(pd.DataFrame(risks).round(2))
figure = forecast.plot_density()

backtest = model.backtest(quantiles, start=1990)
print(backtest.summary())
figure = backtest.plot()

projection = pfm.local_projections("jobs ~ jobs + unem", states, horizons=[1, 2, 3], unit="state")
paths = projection.fit(quantiles).predictive(cases)
print(paths.quantile(0.05).round(2))
figure = paths.plot()

plt.show()
