"""Figures of other programs for the instrumented, unconditional, Mundlak and grouped estimators.

Give it a folder that holds pension.csv (Chernozhukov and Hansen's extract of the 1991 SIPP),
nlswork.csv (Stata's), men8385.csv (as in R's rifreg), grouped.csv (R's mdqr's first example) and
cigar.csv (R's plm's Cigar).
"""

import sys
import warnings
from pathlib import Path

import pandas as pd
from tabulate import tabulate

import panelformula as pfm

ASSETS = "net_tfa ~ inc + age + fsize + marr + pira + db + hown + educ | p401 ~ e401"
TENURE = "ln_wage ~ age + I(age**2) + birth_yr + grade | tenure ~ union + wks_work + msp"
UNIONS = "log(wage) ~ union + nonwhite + married + education + experience"
MEANS = "ln_wage ~ age + tenure + ttl_exp + not_smsa | idcode"
CIGARETTES = "log(sales) ~ log(price / cpi) + log(ndi / cpi) | state"
# Slopes and standard errors: of R's rq run on each state, and for the mean of plm's pmg.
MEAN_GROUPS = {
    None: {
        0.25: ((-0.5633, -0.1459), (0.0346, 0.0714)),
        0.5: ((-0.5894, -0.1143), (0.0335, 0.0656)),
        "mean": ((-0.5967, -0.1193), (0.0307, 0.0673)),
    },
    "averages": {
        0.25: ((-0.4381, 0.4715), (0.0525, 0.0858)),
        0.5: ((-0.4519, 0.3707), (0.0476, 0.0695)),
        "mean": ((-0.5009, 0.4238), (0.0526, 0.0664)),
    },
}


def figures(folder):
    """Yield the estimator, the data, the term, q, ours, theirs, and the room allowed."""

    def fit(name, formula, estimator, wanted, keep=lambda data: data, **options):
        data = keep(pd.read_csv(Path(folder) / f"{name}.csv"))
        model = pfm.quantreg(formula, data, estimator=estimator, **options)
        for term, q, theirs, room in wanted:
            yield estimator, name, term, q, model.fit(q).params[term], theirs, room

    yield from fit("pension", ASSETS, "iv", [("p401", 0.5, 5330, 530 / 4)])
    yield from fit("nlswork", TENURE, "iv", [("tenure", 0.5, 0.108, 0.003)])
    wanted = [("tenure", 0.5, 0.021, 0.0017 / 4), ("union", 0.5, 0.093, 0.011 / 4)]
    yield from fit("nlswork", "ln_wage ~ tenure + union | idcode", "nonadditive", wanted)
    premiums = {0.1: 0.1896, 0.5: 0.3266, 0.9: -0.1846}
    wanted = [("union[T.yes]", q, value, abs(value) / 100) for q, value in premiums.items()]
    yield from fit("men8385", UNIONS, "unconditional", wanted, weights="weights")
    slopes = {"age": -0.009, "tenure": 0.016, "ttl_exp": 0.031, "not_smsa": -0.088}
    wanted = [(term, 0.5, value, 0.0005) for term, value in slopes.items()]
    yield from fit(
        "nlswork",
        MEANS,
        "mundlak",
        wanted,
        lambda data: data[data.groupby("idcode")["year"].transform("size") >= 5],
    )
    wanted = [("treatment", 0.05, 0.5650124, 5e-8), ("treatment", 0.25, 0.7890144, 5e-8)]
    yield from fit(
        "grouped", "y ~ treatment + i_var + g_var", "minimum-distance", wanted, unit="group"
    )
    price, income = "log(price / cpi)", "log(ndi / cpi)"
    cigar = pd.read_csv(Path(folder) / "cigar.csv")
    for factors, by_quantile in MEAN_GROUPS.items():
        model = pfm.quantreg(CIGARETTES, cigar, estimator="mean-group", factors=factors)
        for q, (slopes, errors) in by_quantile.items():
            result = model.fit().least_squares() if q == "mean" else model.fit(q)
            for term, slope, error in zip((price, income), slopes, errors, strict=True):
                name = f"cigar, factors={factors}"
                yield "mean-group", name, term, q, result.params[term], slope, 5e-5
                yield "mean-group", name, f"s.e. of {term}", q, result.bse[term], error, 5e-5


if __name__ == "__main__":
    warnings.simplefilter("ignore", pfm.PanelFormulaWarning)
    rows = [
        [*keys, f"{ours:.7g}", theirs, "yes" if abs(ours - theirs) <= room else "NO"]
        for *keys, ours, theirs, room in figures(sys.argv[1])
    ]
    header = ["estimator", "data", "term", "q", "ours", "theirs", "met"]
    print(tabulate(rows, header, "pipe", disable_numparse=True))
