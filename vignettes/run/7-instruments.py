"""Do 401(k) accounts raise saving? Quantiles with an instrument The code of ../7-instruments.md."""

import matplotlib.pyplot as plt

import panelformula as pfm

savings = pfm.datasets.load("401ksubs")
controls = "inc + log(inc) + age + I(age**2) + marr + fsize"
quantiles = [0.15, 0.25, 0.5, 0.75, 0.85]
iv = pfm.quantreg(f"nettfa ~ {controls} | p401k ~ e401k", savings).fit(quantiles)
naive = pfm.quantreg(f"nettfa ~ {controls} + p401k", savings).fit(quantiles)

table = {"naive": naive.params, "iv": iv.params, "std error": iv.bse}
for name, values in table.items():
    print(f"{name:10}", values.loc["p401k"].round(1).to_dict())
figure = iv.plot("p401k")
plt.xlabel("Quantile of net financial assets")

print(iv.first_stage.round(2))

median = iv[0.5]
print([(round(low, 1), round(high, 1)) for low, high in median.conf_set("p401k")])
print(median.conf_int().loc["p401k"].round(1).tolist())

print(iv.test_equal_slopes("p401k"))

savings["even"] = savings.index % 2 == 0
useless = pfm.quantreg(f"nettfa ~ {controls} | p401k ~ even", savings).fit(0.5)
pieces = useless.conf_set("p401k")
print("The set runs from", pieces[0][0], "to", pieces[-1][1])

plt.show()
