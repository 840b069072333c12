"""Published and peers' figures for `did`.

    python -m tests.replication.did_reference FOLDER

FOLDER holds injury_ky.csv (Meyer, Viscusi and Durbin 1995, Kentucky), lalonde_psid_panel.csv (from
R's qte) and mpdta.csv (from R's did). Each figure must agree to the digits given. "Separate" marks
one that comes from a plain separate implementation, because no peer follows the same conventions.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import panelformula as pfm
from tests.support import quietly

QUANTILES = [0.25, 0.5, 0.75]


def fit(formula, data, n_boot=2, **options):
    return pfm.did(formula, data, cohort="first_treat", **options).fit(
        QUANTILES, n_boot=n_boot, progress=False
    )


def effects(result):
    return [*result.params.iloc[0], result.att]


def injuries(data):
    source = "Stata's cic, on Athey and Imbens's application"
    for ties, levels, logs in [
        ("spread", "0 1 2 0.39203", "0.18263"),
        ("top", "0 1 1 0.06982", "0.13649"),
        ("bottom", "1 2 2 1.07611", "0.58361"),
    ]:
        result = fit("durat ~ 1 | period", data, ties=ties)
        yield f"injuries, {ties}", effects(result), levels, source
        result = fit("log(durat) ~ 1 | period", data, ties=ties)
        yield f"injuries in logs, {ties}", [result.att], logs, source


def training(data):
    for options, expected, source in [
        ({"method": "cic", "ties": "top"}, "485.23 4232.31 9643.00 5090.52", "qte 2.0.0"),
        ({"method": "cic"}, "485.23 4232.31 9643.00 5090.52", "qte 2.0.0"),
        ({"method": "qdid"}, "-773.68 1447.36 4630.54 2326.51", "separate"),
        ({"method": "copula"}, "-8441.02 -4693.94 716.75 2326.51", "separate"),
    ]:
        result = fit("re ~ 1 | id + year", data, **options)
        yield f"training, {', '.join(options.values())}", effects(result), expected, source


def minimum_wages(data):
    formula = "lemp ~ 1 | countyreal + year"
    last = data[data["first_treat"].isin([0, 2007])]
    result = fit(formula, last, ties="top")
    yield "wages, 2007, top", effects(result), "-0.03413 -0.11815 -0.07122 -0.01797", "qte 2.0.0"
    result = fit("lemp ~ lpop | countyreal + year", last)
    yield "wages, 2007, given lpop", effects(result), "0.0222 -0.1157 -0.0962 -0.0180", "separate"

    top = fit(formula, data, ties="top")
    yield "wages, top", effects(top), "-0.12405 -0.02513 -0.04734 -0.02760", "qte's cells, mixed"
    spread = fit(formula, data, n_boot=1999)
    yield "wages", effects(spread), "-0.12405 -0.02513 -0.04734 -0.02677", "separate"
    ratios = np.append(spread.bse, spread.att_bse) / [0.069, 0.051, 0.054, 0.013]
    # Both sets of standard errors come from random draws, so they may differ by a tenth.
    yield "wages, standard errors' ratios", ratios, "1.00 1.00 1.00 1.00", "separate", 0.1
    yield "wages, corrected", [spread.bias_corrected().att], "-0.0448", "separate"
    qdid = fit(formula, data, method="qdid")
    yield "wages, qdid", effects(qdid), "-0.13510 -0.07944 -0.02907 -0.039764", "ATT: did 2.5.1"

    never = fit(formula, data, method="qdid", control="never")
    yield "wages, qdid, never", [never.att], "-0.03995", "did 2.5.1 and fixest 0.14.2"
    for name, result, times, expected, source in [
        ("top", top, (0, 1, 2), "-0.0081 -0.0364 -0.1226", "qte"),
        ("qdid", qdid, (-2, 0, 1, 2), "0.02427 -0.01892 -0.05359 -0.13627", "did 2.5.1"),
        ("qdid, never", never, (-2, 0, 1, 2), "0.02446 -0.01993 -0.05096 -0.13726", "did 2.5.1"),
    ]:
        means = result.aggregate("event").att[[f"event[{time}]" for time in times]]
        yield f"wages by event time, {name}", means, expected, source


def main(folder):
    n_misses = 0
    for cases, name in [
        (injuries, "injury_ky"),
        (training, "lalonde_psid_panel"),
        (minimum_wages, "mpdta"),
    ]:
        data = pd.read_csv(Path(folder) / f"{name}.csv")
        for case, ours, expected, source, *room in cases(data):
            decimals = np.array([len(figure.partition(".")[2]) for figure in expected.split()])
            gaps = np.abs(np.array(ours) - np.array(expected.split(), dtype=float))
            agrees = np.all(gaps <= (room or 0.51 * 10.0**-decimals))
            n_misses += not agrees
            written = " ".join(f"{x:.{n}f}" for x, n in zip(ours, decimals, strict=True))
            verdict = "agrees" if agrees else f"DIFFERS from {expected}"
            print(f"{case:34} {written:40} {verdict} ({source})")
    return n_misses


if __name__ == "__main__":
    with quietly():
        sys.exit(main(sys.argv[1]))
