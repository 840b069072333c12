"""Rewrites fixest.csv, pyfixest's least squares on the tests' panel.

python -m tests.models.quantreg.postestimation.make_fixest
"""

from pathlib import Path

import numpy as np
import pandas as pd

from tests.support import make_panel

STORED = Path(__file__).with_name("fixest.csv")
# The formula, its clusters and its weights.
CASES = {
    "pooled": ("y ~ x + z", [], None),
    "pooled, clustered": ("y ~ x + z", ["region"], None),
    "one-way": ("y ~ x + z | id", ["id"], None),
    "two-way": ("y ~ x + z | id + year", ["id"], None),
    "coarse clusters": ("y ~ x + z | id + year", ["region"], "w"),
    "clusters by period": ("y ~ x + z | id", ["year"], None),
    "two sets of clusters": ("y ~ x + z | id + year", ["id", "year"], None),
    "three effects": ("y ~ x + z | id + year + shop", ["id"], None),
    "instruments": ("y ~ z | id + year | x ~ push", ["id"], "w"),
}


def sample():
    data, rng = make_panel(keep=0.85), np.random.default_rng(1)
    return data.assign(push=data["x"] + rng.normal(size=len(data)), shop=data.index % 7)


if __name__ == "__main__":
    import pyfixest

    tables = {}
    for name, (formula, clusters, weights) in CASES.items():
        vcov = {"CRV1": "+".join(clusters)} if clusters else "hetero"
        found = pyfixest.feols(formula, sample(), vcov=vcov, weights=weights)
        tables[name] = pd.DataFrame(
            {"params": found.coef(), "bse": found.se(), "pvalues": found.pvalue()}
        )
    pd.concat(tables, names=["case", "term"]).to_csv(STORED, float_format="%.10g")
