"""Published decompositions and growth-at-risk figures, beside ours.

    python -m tests.replication.distributions FOLDER

FOLDER holds nlsy00_gender.csv (the NLSY79 extract for 2000 in R's ddecompose, with the log wage as
lwage) and gar_panel.csv (from the replication files of Brownlees and Souza 2021). The script fails
if any figure is out of its tolerance.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import panelformula as pfm
from panelformula.models.quantreg.forecasting.skew_t import fit_skew_t


def decompositions(folder):
    """Each entry is gap, composition and structure at q = 0.1, and then at 0.5."""
    wages = pd.read_csv(folder / "nlsy00_gender.csv")

    def fit(**options):
        return pfm.decompose("lwage ~ .", wages, by="female", **options).fit([0.1, 0.5], n_boot=2)

    def parts(result):
        return result.params[:3].T

    table = [-0.192, -0.257, 0.065, -0.239, -0.198, -0.041]
    yield "conditional (Fortin, Lemieux and Firpo 2011, table 4B)", parts(fit()), table, 1e-3
    rif = fit(method="rif")
    yield "raw gap at 0.1", rif.raw_gap[0.1], [-0.170], 5e-4
    ddecompose = [-0.1474, -0.2838, 0.1364, -0.2547, -0.2093, -0.0453]
    yield "rif (ddecompose 1.0.0)", parts(rif), ddecompose, 1e-4
    experience = rif.detail.params.loc["composition: years_civilian"]
    yield "years_civilian's composition (ddecompose)", experience, [-0.1147, -0.0629], 1e-4
    # ddecompose interpolates the reweighted quantile, and so has -0.0296 for the last.
    ddecompose = [-0.1474, -0.2181, 0.1076, -0.2547, -0.1635, -0.0321]
    yield "reweighted (ddecompose)", parts(fit(method="rif", reweight=True)), ddecompose, 1e-4


def growth_at_risk(folder):
    """The skew t is that of Adrian, Boyarchenko and Giannone (2019) for the US in 2008Q4."""
    skew_t = fit_skew_t(np.array([[-5.8785, -1.2218, 2.2660, 5.0222]]), (0.05, 0.25, 0.75, 0.95))
    yield "skew t (Puig Codina's replication)", skew_t, [2.117, 2.614, -0.860, 3], 5e-4
    yield "5% quantile (R's sn)", skew_t.quantile(0.05), [-5.870], 5e-4
    yield "cdf and pdf at 0 (sn)", [skew_t.cdf(0.0), skew_t.pdf(0.0)], [0.3980, 0.1414], 5e-5
    yield "5% shortfall (sn)", skew_t.shortfall(0.05), [-10.62], 5e-3

    countries = pd.read_csv(folder / "gar_panel.csv")
    formula = "lead(growth) ~ growth + fci | country"
    model = pfm.quantreg(formula, countries, time="t", estimator="exact")
    yield "slopes at 0.05 (R's rq)", model.fit(0.05).params, [0.2200, -0.1043], 5e-5
    backtest = model.backtest(0.05, start=109)
    scores = backtest.tidy()
    yield "forecasts from 2000Q1", backtest.nobs, [737], 0
    yield "loss and benchmark (rq in a loop)", scores[["loss", "benchmark"]], [0.0849, 0.1122], 1e-4
    yield "skill and coverage (rq in a loop)", scores[["skill", "coverage"]], [0.243, 0.053], 5e-4


if __name__ == "__main__":
    warnings.simplefilter("ignore", pfm.PanelFormulaWarning)
    folder = Path(sys.argv[1])
    n_wrong = 0
    for name, ours, theirs, tolerance in (*decompositions(folder), *growth_at_risk(folder)):
        agrees = np.allclose(np.ravel(ours), theirs, rtol=0, atol=tolerance)
        n_wrong += not agrees
        print(f"{'ok' if agrees else 'DIFFERS'}: {name}")
        print(f"    ours {np.ravel(ours).round(4).tolist()}\n    theirs {theirs}")
    sys.exit(n_wrong)
