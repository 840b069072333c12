"""Why do married men earn more? Decomposing a gap The code of ../11-decomposition.md."""

import matplotlib.pyplot as plt

import panelformula as pfm

wages = pfm.datasets.load("wagepan")
formula = "lwage ~ educ + exper + expersq + union + black + hisp"
quantiles = [0.1, 0.25, 0.5, 0.75, 0.9]
result = pfm.decompose(formula, wages, by="married", method="rif", unit="nr").fit(quantiles)
print(result.params.round(2))
figure = result.plot(uniform=True)

detail = result.detail.params.round(2)
print(detail.filter(like="composition", axis=0))

choices = {
    "rif": {"method": "rif"},
    "rif, reweighted": {"method": "rif", "reweight": True},
    "conditional": {"method": "conditional"},
    "rif, reference 1": {"method": "rif", "reference": 1},
}
for name, options in choices.items():
    model = pfm.decompose(formula, wages, by="married", unit="nr", **options)
    print(f"{name:17}", model.fit(quantiles, n_boot=2).params.loc["composition"].round(2).tolist())

difference = result.delta_method(lambda b: b.loc["structure", 0.1] - b.loc["structure", 0.9])
print(difference[["estimate", "std_error", "p_value"]].round(3))

plt.show()
