"""Did taking away licences save lives? The code of ../9-event-study.md."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import panelformula as pfm

rng = np.random.default_rng(1)
firms = pd.DataFrame({"firm": np.repeat(range(900), 10), "year": np.tile(range(1, 11), 900)})
firms["start"] = (firms["firm"] % 4).map({1: 3, 2: 5, 3: 8})
firms["k"] = (firms["year"] - firms["start"]).fillna(-1).astype(int)
gain = firms["start"].map({3: 0.6, 5: 0.2}).fillna(0)
firms["effect"] = gain * (firms["k"] + 1).clip(lower=0)
firms["y"] = rng.normal(size=900).repeat(10) + firms["effect"] + rng.normal(size=9000)
print(f"True average effect on the treated: {firms['effect'][firms['k'] >= 0].mean():.2f}")

usual = pfm.quantreg("y ~ C(k, Treatment(-1)) | firm + year", firms).fit(0.5)
figure = usual.plot_event_study(caveats=False)

robust = pfm.quantreg("y ~ sunab(start, year) | firm + year", firms).fit(0.5).bias_corrected()
figure = robust.plot_event_study()

columns = ["term", "estimate", "std_error"]
print(pd.concat([robust.aggregate(by).tidy() for by in ("overall", "cohort")])[columns].round(2))

quantiles = [0.1, 0.5, 0.9]
within = pfm.quantreg("y ~ sunab(start, year) | firm + year", firms).fit(quantiles).aggregate()
across = pfm.did("y ~ 1 | firm + year", firms, cohort="start").fit(quantiles, n_boot=49)
print(pd.concat([within.params, across.params]).round(2))

roads = pfm.datasets.load("driving")
roads["start"] = roads["year"].where(roads["perse"] > 0).groupby(roads["state"]).transform("min")
roads["k"] = (roads["year"] - roads["start"]).clip(-4, 5).fillna(-1).astype(int)
roads = roads[roads["start"] != 1980]
formula = "log(totfatrte) ~ C(k, Treatment(-1)) + unem | state + year"
events = pfm.quantreg(formula, roads).fit([0.25, 0.5, 0.75]).bias_corrected()
figure = events.plot_event_study()
print(events.test_pretrends())

model = pfm.did("log(totfatrte) ~ 1 | state + year", roads, cohort="start", method="qdid")
check = model.fit([0.25, 0.75], n_boot=99, progress=False)
print(check.tidy()[["term", "q", "estimate", "std_error"]].round(3))

mean = events.least_squares()
table = pfm.etable(
    [mean, events],
    rename={f"C(k, Treatment(-1))[T.{k}]": f"Year {k}" for k in (-3, -2, 0, 1, 2, 3, 4)}
    | {"C(k, Treatment(-1))[T.-4]": "Earlier", "C(k, Treatment(-1))[T.5]": "Later"}
    | {"log(totfatrte)": "Deaths"},
    drop="unem",
    rows={
        "Unemployment": "yes",
        "Pre-trends, p": [result.test_pretrends().pvalue for result in (mean, *events)],
    },
    facts=["Fixed effects", "Correction", "Observations"],
    stars=True,
    caption="Licence revocation and log road deaths",
)
table.save("revocation.tex")
print(table)

print(pfm.quantreg("y ~ I(k >= 0) | firm + year", firms).fit(0.5).params.round(2).to_dict())

after = [f"C(k, Treatment(-1))[T.{k}]" for k in range(1, 6)]
answers = events.delta_method(
    {
        "percent": f"100 * (exp(({' + '.join(after)}) / 5) - 1)",
        "gap": lambda b: 100 * (b.loc[after, 0.75] - b.loc[after, 0.25]).mean(),
    }
)
print(answers[["term", "q", "estimate", "std_error", "p_value"]].round(2))

lags = "lag(log(totfatrte)) + lag(log(totfatrte), 2)"
model = pfm.quantreg(f"log(totfatrte) ~ {lags} + perse + unem | state + year", roads)
dynamic = model.fit().bias_corrected()
print(f"In the first year: {dynamic.params['perse']:.3f}")
print(dynamic.long_run()[columns].round(3))

both = pfm.quantreg("log(totfatrte) ~ perse * unem | state + year", roads).fit().bias_corrected()
effects = both.get_margeff({"unem": [4, 8]}).tidy().query("term == 'perse'")
print(effects[["at_unem", "estimate", "std_error"]].round(3))

plt.show()
