"""``sunab()`` with least squares on Callaway and Sant'Anna's county data, beside R's fixest.

    python -m tests.replication.sun_abraham FOLDER

FOLDER holds mpdta.csv, from R's did 2.5.1. The reference figures are those of fixest 0.14.2 for
``feols(lemp ~ sunab(first.treat, year) | countyreal + year, mpdta)``.
"""

import sys
from pathlib import Path

import pandas as pd

import panelformula as pfm

FIXEST = {
    "event time -2": 0.02446,
    "event time 0": -0.01993,
    "event time 1": -0.05096,
    "event time 2": -0.13726,
    "overall effect": -0.03995,
    "its standard error": 0.01180,
}

if __name__ == "__main__":
    data = pd.read_csv(Path(sys.argv[1]) / "mpdta.csv")
    model = pfm.quantreg("lemp ~ sunab(first_treat, year) | countyreal + year", data)
    mean = model.fit().least_squares()
    overall = mean.aggregate()
    ours = mean.aggregate("event").params.to_dict() | overall.params.to_dict()
    ours["its standard error"] = overall.bse.iloc[0]
    table = pd.DataFrame({"fixest": FIXEST, "ours": {name: ours[name] for name in FIXEST}})
    print(table.round(5))
    sys.exit(0 if (table["fixest"] - table["ours"]).abs().max() < 5e-6 else "They differ.")
