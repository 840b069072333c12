"""How do I get from fits to a paper's table and figure? The code of ../6-tables.md."""

import matplotlib.pyplot as plt
import statsmodels.formula.api as smf

import panelformula as pfm

wages = pfm.datasets.load("wagepan")
model = pfm.quantreg("lwage ~ union + married + expersq | nr + year", wages)
quartiles = model.fit([0.25, 0.5, 0.75]).bias_corrected()
pooled = smf.ols("lwage ~ union + married + expersq + C(year)", wages)
ols = pooled.fit(cov_type="cluster", cov_kwds={"groups": wages["nr"]})

table = pfm.etable(
    {"Pooled": ols, "Within": quartiles},
    keep=["union", "married"],
    rename={"lwage": "Log wage", "union": "Union", "married": "Married", "nr": "man"},
    stars=True,
    rows={"Year dummies": {"Pooled": "yes"}},
    facts=["Fixed effects", "Correction", "Observations", "Units"],
    notes="All models control for experience squared.",
    caption="The union premium",
    label="tab:union",
)
print(table)

table.save("union.tex")
table.save("union.docx")
table.save("union.xlsx")

roads = pfm.datasets.load("driving").rename(columns={"totfatrte": "deaths"})
formulas = {
    "Static": "log(deaths) ~ unem | state + year",
    "Dynamic": "log(deaths) ~ unem + lag(log(deaths)) + lag(log(deaths), 2) | state + year",
}
models = {
    title: pfm.quantreg(formula, roads).fit(0.5, cov_type="driscoll-kraay").bias_corrected()
    for title, formula in formulas.items()
}
print(pfm.etable(models, long_run=True, rename={"unem": "Unemployment"}, facts=False))

curve = model.fit([0.25, 0.3, 0.4, 0.5, 0.6, 0.7, 0.75]).bias_corrected()
figure, axes = plt.subplots(1, 2, figsize=(7, 3), sharey=True, layout="constrained")
curve.plot(["union", "married"], uniform=True, uncorrected=False, caveats=False, ax=axes)
axes[0].set(title="Union", ylabel="Effect on the log wage", ylim=(-0.1, 0.15))
axes[1].set(title="Married")
figure.savefig("premiums.pdf")

row = quartiles[0.5].tidy().set_index("term").loc["union"]
print(f"{row.estimate:.3f} (95% CI {row.conf_low:.3f} to {row.conf_high:.3f})")
print(quartiles.test_equal_slopes())

formula = "lwage ~ union + married + expersq | nr + year"
fits = {
    name: pfm.quantreg(formula, wages, estimator=name).fit(0.5).bias_corrected()
    for name in ("smoothed", "twostep", "moments")
}
print(pfm.etable(fits, keep="union", errors="ci", facts=["Correction"]))

pointwise = curve.conf_int().xs("union", level="term")
uniform = curve.conf_int(uniform=True).xs("union", level="term")
ratio = (uniform[1] - uniform[0]) / (pointwise[1] - pointwise[0])
print(f"{ratio.mean():.1f} times as wide")

tail = model.fit(0.05).bias_corrected()
print(pfm.etable([tail], keep="union", facts=False))

plt.show()
